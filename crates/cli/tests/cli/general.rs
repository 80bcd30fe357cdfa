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

#[test]
fn adjacent_damage_is_one_record_in_every_decoder() {
    for (driver, input) in [
        ("rct", [&[0x2b; 500][..], b"\x2b\x01\x04\x95\x99\x30\xbf\x0d\x66\xff"].concat()),
        ("cbox", b"?!\n".repeat(50)),
        ("cdnet", (0..500).map(|index| (index % 7) as u8).collect()),
    ] {
        let records = feed(&format!("decode {driver} --json"), &input).json();
        assert_eq!(records.len(), 1, "{driver}");
        assert_eq!(
            (&records[0]["offset"], &records[0]["length"]),
            (&0.into(), &input.len().into())
        );
    }
}

#[test]
fn a_misspelt_key_of_a_vector_is_named_and_clean_demands_no_errors() {
    let folder = Folder::new();
    std::fs::create_dir(folder.path("rct")).unwrap();
    let check = |key: &str| {
        let vector = format!(r#"{{"hex":"ff","records":[],"{key}":true}}"#);
        run(&format!("conformance {}", folder.file("rct/a.jsonl", vector)))
    };
    check("claen").gives(0, "a.jsonl:1: unknown key `claen`; did you mean `clean`?");
    check("clean").gives(1, "it should be clean");
}

#[test]
fn a_list_says_what_points_mean_and_can_be_searched() {
    let state = &run("list rct+sim:// --search 'FEED in' prim_sm.* --json").json()[0];
    assert_eq!(state["point"], "prim_sm.state");
    assert_eq!(state["choices"][13], serde_json::json!({"value": 13, "label": "Feed in"}));
    let today = &run("list rct+sim:// energy.e_ac_day --json").json()[0];
    assert_eq!([&today["kind"], &today["restarts"]], ["counter", "daily"]);
    let sensor = &run("list cbox+sim:// 'Beer Sensor/value' --json").json()[0];
    assert_eq!(
        (&sensor["kind"], &sensor["resolution"]),
        (&"measurement".into(), &(1.0 / 4096.0).into())
    );
    run("list rct+sim:// --search xyzzy").gives(2, "no point mentions `xyzzy`");
}

#[test]
fn a_secret_reaches_neither_an_error_nor_the_log() {
    let folder = Folder::new();
    let table =
        folder.file("own.tsv", "oid\tname\ttype\taccess\n0xEBC62737\tpin\tstring\tsecret\n");
    for line in [
        "'rct+sim://?lose-writes=1&retries=1' wifi.password=hunter2".into(),
        format!("'rct+sim://?lose-writes=1&retries=0&table={table}' pin=hunter2"),
        r#"cbox+sim://?platform=p1 'WiFiSettings={"password":["hunter2"]}'"#.into(),
        r#"cbox+sim://?platform=p1 'WiFiSettings=[{"password":"hunter2"}]'"#.into(),
    ] {
        let outcome = run(&format!("write {line} --force -vv"));
        assert!(outcome.err.contains("error: "), "{line}");
        for secret in ["hunter2", "simulated"] {
            let hex = wirestack_core::hex::encode(secret.as_bytes());
            assert!(
                !outcome.err.contains(secret) && !outcome.err.contains(&hex),
                "{}",
                outcome.err
            );
        }
    }
}
