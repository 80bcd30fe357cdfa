//! Endless input and peers that misbehave, under a cap on memory.

use std::{io::Write, net::TcpListener, process::Command};

use crate::common::{Folder, Outcome, Server, feed, root, run};

/// Runs a shell command in which `wirestack` has 256 MiB of address space.
fn capped(line: &str) -> Outcome {
    let script = format!("wirestack() (ulimit -v 262144; exec \"$0\" \"$@\"); {line}");
    Command::new("sh")
        .args(["-c", &script, env!("CARGO_BIN_EXE_wirestack")])
        .env("MALLOC_ARENA_MAX", "1")
        .current_dir(root())
        .output()
        .unwrap()
        .into()
}

#[test]
fn an_endless_file_is_refused() {
    for command in [
        "sequence check -",
        "serve - --check",
        "encode rct",
        "cbox restore cbox+sim:// - --dry-run",
        "list 'cdnet+sim://?map=-'",
        "cdnet flash cdnet+sim:// -",
    ] {
        capped(&format!("wirestack {command} </dev/zero")).gives(2, "over the limit of 64 MiB");
    }
    capped("head -c 300000000 /dev/zero | tr '\\0' A | wirestack decode cbox | head -n 1")
        .gives(0, "over the limit of 4194304 bytes");
}

#[test]
fn endless_nesting_is_refused() {
    let folder = Folder::new();
    let file = folder.file("deep", "[".repeat(1 << 20));
    for (command, cause) in [
        (format!("cbox restore cbox+sim:// {file} --dry-run"), "recursion limit"),
        (format!("list 'cdnet+sim://?map={file}'"), "nested more than 32 deep"),
        (format!("serve {file} --check"), "line 1"),
    ] {
        capped(&format!("wirestack {command}")).gives(2, cause);
    }
    capped(&format!("wirestack decode cbox {}", folder.file("notes", "<".repeat(1 << 20))))
        .gives(0, "nested more than 32 deep");
}

#[test]
fn a_peer_that_floods_and_never_reads_gets_a_timeout() {
    let floods: [(_, _, &[u8]); 3] = [
        ("rct", "battery.cycles", b"\x2b\x05\x08\x95\x99\x30\xbf\x3e\x97\xb1\x91\x9c\x86"),
        ("cbox", "Heat", b"<a log>"),
        ("cdnet", "0x0c:u8", b"\xfe\x00\xfd"),
    ];
    for (driver, point, event) in floods {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let peer = std::thread::spawn(move || {
            let mut stream = listener.accept().unwrap().0;
            while stream.write_all(&event.repeat(1000)).is_ok() {}
        });
        capped(&format!("wirestack read '{driver}://{address}?timeout=300ms&retries=0' {point}"))
            .gives(1, "no answer within");
        peer.join().unwrap();
    }
}

#[test]
fn text_from_a_device_stays_text() {
    let inverter = Server::start("sim rct --listen 0");
    let url = &inverter.url;
    run(&format!("write {url} 'android_description==1+1,\"\x1b[2J' --force"))
        .gives(0, "=1+1,\"\\u{1b}[2J");
    run(&format!("watch {url} android_description --count 1 --csv"))
        .gives(0, ",\"'=1+1,\"\"\\u{1b}[2J\",");
    for outcome in [
        run(&format!("info {url} -vv")),
        run(&format!("watch {url} android_description --count 1")),
        feed("decode cbox", "<\x1b[2J>"),
    ] {
        let outcome = outcome.gives(0, "[2J");
        assert!(!outcome.out.contains('\x1b') && !outcome.err.contains('\x1b'));
    }
}
