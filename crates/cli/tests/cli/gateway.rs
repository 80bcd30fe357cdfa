//! `watch` and `serve`. Real brokers are tried by `cargo xtask interop`.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    process::Stdio,
    time::Duration,
};

use serde_json::{Value, json};

use crate::{
    broker::Broker,
    common::{Folder, Server, command, run, windows},
};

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
        (format!("{good}[[device.point]]\nname = 'battery.sock'"), "line 8, key `name`: unknown object"),
        (format!("{good}[[device.point]]\nname = 'battery.soc'\nscale = 0"), "line 9, key `scale`"),
        (format!("{good}[[device.point]]\nname = 'battery.soc'\nclass = 'powr'"), "did you mean `power`"),
        (format!("{good}every = 60"), "such as \"60s\""),
        (format!("{good}[device.point]\nname = 'battery.soc'"), "write [[device.point]]"),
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

/// Fetches the metrics until `is_ready` likes them.
pub(crate) fn scrape(url: &str, is_ready: impl Fn(&str) -> bool) -> String {
    fetch(url, "/metrics", is_ready)
}

/// Fetches `path` from the server of `url`, until `is_ready` likes the body.
fn fetch(url: &str, path: &str, is_ready: impl Fn(&str) -> bool) -> String {
    let mut response = String::new();
    for _ in 0..1200 {
        let mut stream = TcpStream::connect(url.split('/').nth(2).unwrap()).unwrap();
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        response.clear();
        stream.read_to_string(&mut response).unwrap();
        let body = response.split_once("\r\n\r\n").unwrap().1;
        if is_ready(body) {
            return body.into();
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    panic!("{response}");
}

/// A device's JSON, once its nameplate is known.
pub(crate) fn device(gateway: &Server, name: &str) -> Value {
    let has_model = |body: &str| body.contains(r#""model":""#);
    serde_json::from_str(&fetch(&gateway.url, &format!("/api/devices/{name}"), has_model)).unwrap()
}

#[test]
fn urls_alone_give_the_default_sets_and_nothing_writable() {
    let gateway = Server::start(
        "serve rct+sim:// 'a/b <i>=cbox+sim://' 'cdnet+sim://?map=examples/motor.json5' --listen 0",
    );
    for (name, least, title) in
        [("rct", 50, "Grid export"), ("a%2Fb%20%3Ci%3E", 20, "Beer Sensor"), ("cdnet", 20, "speed")]
    {
        let device = device(&gateway, name);
        let points = device["points"].as_array().unwrap();
        assert!(points.len() >= least && device["failing_count"] == 0, "{device}");
        assert!(points.iter().any(|point| point["title"] == title && point["value"].is_number()));
        assert!(points.iter().all(|point| point["writable"] == false));
    }
    fetch(&gateway.url, "/api/devices/absent", |body| body.contains("no device has this name"));
    run("serve rct+sim:// gateway.toml").gives(2, "give one file, or else only URLs");
    run("serve rtc://127.0.0.1").gives(2, "error: `url`: unknown driver");
    run("serve 'rct://${WIRESTACK_UNSET}'").gives(2, "`WIRESTACK_UNSET` is not set");
}

#[test]
fn init_writes_a_config_whose_comments_work_too() {
    let folder = Folder::new();
    let path = folder.path("gateway.toml");
    let init = format!("init 'ro\"of=rct+sim://' cbox+sim:// cbox://127.0.0.1:1 -o {path}");
    run(&init).gives(0, "cbox-127.0.0.1-1: its points are left out");
    run(&format!("serve {path} --check")).gives(0, "devices: 3");
    run(&init).gives(2, "--yes");

    let printed = run("init rct+sim://").out;
    let is_setting = |line: &&str| line.starts_with(['[', '"']) || line.contains(" = ");
    let uncommented: Vec<_> = printed
        .lines()
        .map(|line| line.trim().strip_prefix("# ").filter(is_setting).unwrap_or(line))
        .collect();
    assert!(uncommented.iter().any(|line| line.starts_with("\"home.battery_mode\",")));
    folder.file("mqtt-password", "x");
    run(&format!("serve {} --check", folder.file("all.toml", uncommented.join("\n"))))
        .gives(0, "valid");
}

#[test]
fn a_point_has_its_own_title_unit_and_scale_and_a_password_is_not_shown() {
    let config = "[http]\nlisten = '0'\n[[device]]\nname = 'roof'\nurl = 'rct+sim://'\n\
        points = ['wifi.password']\n\
        [[device.point]]\nname = 'battery.cycles'\ntitle = 'Wear'\nunit = '%'\nscale = 0.02\n";
    let folder = Folder::new();
    let gateway = Server::start(&format!("serve {}", folder.file("a.toml", config)));
    let points = &device(&gateway, "roof")["points"];
    assert_eq!([&points[0]["value"], &points[0]["text"]], [&json!(null), &json!("********")]);
    assert_eq!([&points[1]["title"], &points[1]["text"]], ["Wear", "8.24 %"]);
    scrape(&gateway.url, |page| page.contains(r#"point="battery.cycles",unit="%"} 8.24"#));
}

#[cfg(unix)]
#[test]
fn sighup_changes_the_options_of_a_serial_port() {
    let folder = Folder::new();
    let bus = Server::start("sim cdnet --pty");
    let config = |options: &str, point: &str| {
        let device = format!("name = 'motor'\nurl = '{}{options}'\npoints = ['{point}']", bus.url);
        folder.file("a.toml", format!("[http]\nlisten = '0'\n[[device]]\n{device}"))
    };
    let gateway = Server::start(&format!("serve {}", config("", "0x0c:u8")));
    scrape(&gateway.url, |page| page.contains("0x0c:u8"));
    config("&timeout=1s", "0x404:f32");
    gateway.signal("HUP");
    assert!(!scrape(&gateway.url, |page| page.contains("0x404:f32")).contains("0x0c:u8"));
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

#[tokio::test]
async fn a_value_is_not_published_before_the_config_that_gives_its_unit() {
    let broker = Broker::start().await;
    let url = "rct+sim://?faults=delay=1,max-delay=100ms";
    let config = format!(
        "[http]\nlisten = '0'\n[mqtt]\nurl = 'mqtt://{}'\n\
        [[device]]\nname = 'roof'\nurl = '{url}'\npoints = ['battery.soc']",
        broker.address()
    );
    let folder = Folder::new();
    let _gateway = Server::start(&format!("serve {}", folder.file("a.toml", config)));
    let mut line = broker.accept().await;
    let first =
        line.wait_for(|topic| topic.contains("/state/") || topic.ends_with("/config")).await;
    assert!(first.topic.ends_with(b"/config"));
    line.wait_for(|topic| topic.contains("/state/")).await;
}

#[cfg(unix)]
#[tokio::test]
async fn an_entity_is_removed_by_a_reload_that_also_changes_the_default_client_id() {
    let broker = Broker::start().await;
    let folder = Folder::new();
    let config = |devices: &[(&str, &str)]| {
        let mut config =
            format!("[http]\nlisten = '0'\n[mqtt]\nurl = 'mqtt://{}'", broker.address());
        for (name, glob) in devices {
            config +=
                &format!("\n[[device]]\nname = '{name}'\nurl = 'rct+sim://'\npoints = ['{glob}']");
        }
        folder.file("a.toml", config)
    };
    let gateway = Server::start(&format!("serve {}", config(&[("roof", "battery.cycle*")])));
    let mut old_line = broker.accept().await;
    let retained = old_line.wait_for(|topic| topic.ends_with("/config")).await;

    config(&[("attic", "battery.soc"), ("roof", "battery.so*")]);
    gateway.signal("HUP");
    let mut line = broker.accept().await;
    line.send(retained.clone()).await;
    let removal = line.wait_for(|topic| topic.as_bytes() == retained.topic).await;
    assert!(removal.payload.is_empty());
}

#[cfg(target_os = "linux")]
#[test]
fn wrong_names_are_logged_once_a_device_that_was_away_answers() {
    // No other test uses this loopback address, so none can take the port meanwhile.
    let address = TcpListener::bind("127.0.0.2:0").unwrap().local_addr().unwrap();
    let config = format!(
        "[http]\nlisten = '0'\n[[device]]\nname = 'cellar'\nurl = 'cbox://{address}'\n\
        every = '100ms'\npoints = ['Fridge Sensor/value', 'Nope*/value', 'Gone/enabled']"
    );
    let folder = Folder::new();
    let mut serve = command(&format!("serve {}", folder.file("a.toml", config)));
    let mut gateway = Server::spawn(serve.stderr(Stdio::piped()));
    let mut log = BufReader::new(gateway.take_stderr()).lines().map(Result::unwrap);
    assert!(log.any(|line| line.contains("cannot connect")));

    let _spark = Server::start(&format!("sim cbox --listen {address}"));
    let lines: Vec<_> = log.take_while(|line| !line.contains("answers again")).collect();
    for name in ["Nope*", "Gone"] {
        assert!(lines.iter().any(|line| line.contains(name)), "{name}: {lines:?}");
    }
}
