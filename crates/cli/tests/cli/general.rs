//! What holds for every driver.

use std::net::TcpListener;

use crate::common::{Folder, feed, run, windows};

#[test]
fn our_own_vectors_pass() {
    run("conformance tests/conformance").gives(0, " 0 failed");
}

#[test]
fn a_wrong_vector_fails() {
    let folder = Folder::new();
    std::fs::create_dir(folder.path("rct")).unwrap();
    folder.file("rct/wrong.jsonl", r#"{"name":"off","hex":"2b3ce1","records":[{"payload":"e2"}]}"#);
    run(&format!("conformance {}", folder.path("rct"))).gives(1, "0 passed, 1 failed");
}

#[test]
fn a_bad_endpoint_is_explained() {
    for (url, cause) in [
        ("localhost", "DRIVER://HOST"),
        ("rtc://localhost", "rct"),
        ("rct+usb://x", "unknown transport"),
        ("rct://localhost:99999", "1 to 65535"),
        ("rct://::1", "brackets"),
        ("rct+sim://?timout=1s", "did you mean `timeout`"),
        ("rct+sim://?timeout=soon", "option `timeout`"),
    ] {
        run(&format!("read {url} battery.soc")).gives(2, cause);
    }
}

#[test]
fn a_silent_device_and_a_refused_connection_are_told_apart() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let line = format!(
        "read rct://{}?timeout=50ms&retries=0 battery.soc --json",
        listener.local_addr().unwrap()
    );
    assert_eq!(run(&line).gives(1, "no answer").json()[0]["error"]["kind"], "timeout");
    let refused = run("read rct://127.0.0.1:1?retries=0 battery.soc --json");
    assert_eq!(refused.gives(1, "refused").json()[0]["error"]["kind"], "link");
}

#[test]
fn hex_is_read_however_it_is_written() {
    let clean = feed("decode rct --hex --json", "2b0104959930bf0d65").gives(0, "battery.soc").out;
    for input in [
        b"0x2B, 0x01, 0x04,\n0x95 0x99 0x30 0xBF 0x0D 0x65\n".to_vec(),
        b"2b:01:04:95:99:30:bf:0d:65".to_vec(),
        windows("2b 01 04\n959930bf0d65\n"),
    ] {
        assert_eq!(feed("decode rct --hex --json", input).out, clean);
    }
    feed("decode rct --hex", "2b01\n0g").gives(2, "line 2, column 2");
}

#[test]
fn encode_prints_nothing_unless_every_record_is_sound() {
    let good = r#"{"command":"READ","name":"battery.soc"}"#;
    feed("encode rct --hex", good).gives(0, "2b0104959930bf0d65\n");
    assert_eq!(feed("encode rct --hex", format!("{good}\n{{}}")).gives(2, "line 2").out, "");
}
