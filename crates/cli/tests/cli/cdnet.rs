use crate::common::{Folder, Server, feed, root, run, value, windows};

#[cfg(unix)]
#[test]
fn everything_works_over_a_pty_through_each_kind_of_adapter() {
    for option in ["bridge=transparent", "bridge=wrapped", "echo=true"] {
        let server = Server::start(&format!("sim cdnet --pty -o {option}"));
        let url = &server.url;
        let nodes = run(&format!("cdnet scan '{url}' --from 20 --to 30 --json")).json();
        assert_eq!(
            nodes.iter().map(|node| node["dialect"].as_str().unwrap()).collect::<Vec<_>>(),
            ["v1", "v0"],
            "{option}"
        );
        run(&format!("write '{url}&map=examples/motor.json5' target=-7 gains=1,0.5,0"))
            .gives(0, "[1.0,0.5,0.0]");
        assert_eq!(value(url, "0x400:i32"), -7);
        run(&format!("cdnet flash '{url}' examples/motor.hex --yes"))
            .gives(0, "wrote and verified");
        if option.starts_with("bridge") {
            run(&format!("info '{}'", url.replace("node=00:00:fe", "config=true")))
                .gives(0, "cdbus bridge");
        }
    }
}

#[test]
fn firmware_is_checked_whole_before_the_node_is_touched() {
    let (folder, good) =
        (Folder::new(), std::fs::read_to_string(root().join("examples/motor.hex")).unwrap());
    let flash = |content: &[u8], flags: &str| {
        run(&format!("cdnet flash cdnet+sim:// {} {flags}", folder.file("a.hex", content)))
    };
    flash(good.as_bytes(), "").gives(2, "--yes");
    flash(good.replace(":00000001FF", "").as_bytes(), "--yes").gives(2, "cut short");
    flash(good.as_bytes(), "--yes --force --app-start 0x08008000").gives(2, "bootloader");
    flash(&windows(&good.to_lowercase()), "--yes").gives(0, "verified");
}

#[test]
fn raw_packets_logs_and_addresses() {
    run("cdnet send 'cdnet+sim://?node=00:00:0d' 5 00 0000 02").gives(0, "80cdcd");
    run("cdnet send 'cdnet+sim://?node=88:00:0d' 10 0102").gives(0, "delivered 2 bytes");
    run("cdnet send 'cdnet+sim://?node=00:00:ff' 10 01").gives(2, "dialect");
    run("cdnet logs cdnet+sim:// --count 1").gives(0, "fe  I: up for");
    run("cdnet set-address 'cdnet+sim://?node=00:00:0d' 00:00:0e").gives(0, "0d -> 0e");
    run("cdnet set-baud cdnet+sim:// 9600").gives(2, "registers");
    run("write cdnet+sim:// 0x404:f32=1").gives(1, "read-only");
}

#[test]
fn encoding_drops_no_field_in_silence() {
    feed("encode cdnet --hex", r#"{"src_mac":0,"dst_mac":254,"level":0,"dst_port":1,"data":"00"}"#)
        .gives(0, "00fe020100b5b8");
    feed("encode cdnet --hex", r#"{"src_mac":0,"dst_mac":254,"level":0,"dst_port":1,"seq":3}"#)
        .gives(2, "no `seq`");
}
