//! `watch` and `serve`. The broker's side is checked by `cargo xtask interop`.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    time::Duration,
};

use crate::common::{Folder, Server, run, windows};

#[test]
fn watch_prints_rows_json_or_csv() {
    let watch =
        |rest: &str| run(&format!("watch rct+sim:// battery.cycles --every 1ms --count 2 {rest}"));
    assert_eq!(watch("").gives(0, "battery.cycles  412").out.lines().count(), 2);
    assert_eq!(watch("--json").json()[1]["value"], 412);
    watch("--csv").gives(0, "time,point,value,unit,error\n2").gives(0, "Z,battery.cycles,412,,\n");
    watch("battery.sock").gives(2, "did you mean `battery.soc`");
}

#[test]
fn watch_rides_out_disconnects_and_repeats_no_old_value() {
    let rows = run("watch 'rct+sim://?faults=disconnect=0.3,seed=2&retries=0' battery.cycles --every 1ms --count 20 --json").json();
    let first_failure = rows.iter().position(|row| row["error"].is_object()).unwrap();
    assert!(rows.iter().all(|row| row["error"].is_object() != (row["value"] == 412)));
    assert!(rows.len() == 20 && rows[first_failure..].iter().any(|row| row["value"] == 412));
}

#[test]
fn mistakes_in_a_config_are_named_with_line_and_key_and_no_password() {
    let (folder, good) = (
        Folder::new(),
        "[[device]]\nname = 'roof'\nurl = 'rct://127.0.0.1:1'\npoints = [\n  'battery.soc',\n]\n",
    );
    run(&format!("serve {} --check", folder.file("a.toml", windows(good)))).gives(0, "valid");
    for (config, cause) in [
        (good.replace("soc", "sock"), "a.toml: line 5, key `points`: unknown object"),
        (good.replace("'battery.soc'", "3"), "line 5, key `points`: invalid type"),
        (good.replace("rct:", "rtc:"), "line 3, key `url`: unknown driver"),
        (format!("{good}evry = '1s'"), "line 7, key `evry`: unknown field"),
        (format!("{good}every = '0s'"), "line 7, key `every`"),
        (format!("{good}writable = ['battery.soc']"), "line 7, key `writable`"),
        (format!("{good}writable = ['power_mng.*']"), "is a glob"),
        (good.repeat(2), "line 8, key `name`: another device"),
        (good.replace("'roof'", "“roof”"), "curly"),
        (good.replace("= 'roof'", "=\u{a0}'roof'"), "no-break space"),
        (format!("{good}[mqtt]\nurl = 'mqtt://u:hunter2@127.0.0.1'"), "line 8, key `url`"),
        (format!("{good}[mqtt]\npassword = hunter2"), "line 8, key `password`"),
        (
            format!(
                "{good}[mqtt]\nurl = 'mqtt://127.0.0.1'\nusername = 'u'\npassword_env = 'hunter2'"
            ),
            "key `password_env`",
        ),
        (format!("{good}[mqtt]\npassword: 'hunter2='"), "line 8: a password does not belong"),
        (format!("{good}[mqtt]\nhunter2=="), "line 8"),
        (
            ["", "&timeout=1s"].map(|tuning| format!("[[device]]\nname = 'n{}'\nurl = 'cdnet+serial:///dev/absent?node=00:00:01{tuning}'\npoints = ['0:u8']\n", tuning.len())).concat(),
            "line 7, key `url`: another device is on this port",
        ),
        (format!("x = {}", "[".repeat(100_000)), "line 1"),
    ] {
        assert!(
            !run(&format!("serve {} --check", folder.file("a.toml", config)))
                .gives(2, cause)
                .err
                .contains("hunter2")
        );
    }
}

/// Fetches the page until `is_ready` likes it.
pub(crate) fn scrape(url: &str, is_ready: impl Fn(&str) -> bool) -> String {
    let mut page = String::new();
    for _ in 0..1200 {
        let mut stream = TcpStream::connect(url.split('/').nth(2).unwrap()).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        page.clear();
        stream.read_to_string(&mut page).unwrap();
        if is_ready(&page) {
            return page;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    panic!("{page}");
}

#[test]
fn a_value_that_cannot_be_read_is_absent_and_a_dead_device_delays_no_other() {
    let (folder, inverter, silent) = (
        Folder::new(),
        Server::start("sim rct --listen 0"),
        TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let bus = Server::start(if cfg!(unix) { "sim cdnet --pty" } else { "sim cdnet --listen 0" });
    let devices = [
        ("silent", format!("rct://{}?timeout=1h", silent.local_addr().unwrap()), "battery.cycles"),
        ("roof", inverter.url.clone(), "battery.cycles"),
        ("left", bus.url.clone(), "0x0c:u8"),
        ("right", bus.url.replace("00:fe", "00:0d"), "0x0c:u8"),
    ];
    let tables = devices.map(|(name, url, point)| {
        format!(
            "[[device]]\nname = '{name}'\nurl = '{url}'\nevery = '50ms'\npoints = ['{point}']\n"
        )
    });
    let gateway = Server::start(&format!(
        "serve {}",
        folder.file("a.toml", format!("[http]\nlisten = '0'\n{}", tables.concat()))
    ));
    let values = [
        r#"{device="roof",point="battery.cycles",unit=""} 412"#,
        r#""left",point="0x0c:u8",unit=""} 254"#,
        r#""right",point="0x0c:u8",unit=""} 13"#,
    ];
    assert!(
        scrape(&gateway.url, |page| values.iter().all(|value| page.contains(value)))
            .contains(r#"wirestack_up{device="silent"} 0"#)
    );
    drop(inverter);
    assert!(
        !scrape(&gateway.url, |page| page.contains(r#"wirestack_up{device="roof"} 0"#))
            .contains("battery.cycles")
    );
}
