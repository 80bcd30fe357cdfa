//! Cbox from the command line.

use serde_json::json;

use crate::common::{Folder, Server, run, value, windows};

#[test]
fn fields_are_written_and_read_in_the_users_unit() {
    let Server { url, .. } = &Server::start("sim cbox --listen 127.0.0.1:0");
    run(&format!("write {url} 'Fridge Setting/storedSetting=18.5C' 'Heat PID/enabled=false'"))
        .gives(0, "18.5 degC");
    run(&format!("write {url} 'Heat PID/enabled=true' 'Fridge Setting/value=1C'"))
        .gives(2, "read-only");
    assert_eq!(value(url, "Heat PID/enabled"), false);
    let line =
        run(&format!("read {url}?units=F 'Fridge Setting/storedSetting' --json")).json().remove(0);
    assert!(line["unit"] == "degF" && (line["value"].as_f64().unwrap() - 65.3).abs() < 1e-9);
    assert_eq!(value(url, "Heat PID")["data"]["inputId"]["id"], "Fridge Setting");
    run(&format!("write {url} 'Beer Sensor/connected=false'")).gives(0, "false");
    assert_eq!(value(url, "Beer Setting/value"), json!(null));
}

#[test]
fn a_destructive_command_needs_consent() {
    let Server { url, .. } = &Server::start("sim cbox --listen 127.0.0.1:0");
    run(&format!("cbox create {url} Kettle TempSensorMock connected=true setting=99C"))
        .gives(0, "created");
    for command in ["delete {} Kettle", "clear-blocks {}", "clear-wifi {}", "factory-reset {}"] {
        run(&format!("cbox {}", command.replace("{}", url))).gives(2, "--yes");
    }
    run(&format!("cbox rename {url} Kettle Boil")).gives(0, "renamed");
    assert_eq!(value(url, "Boil/value"), 99.0);
    run(&format!("cbox delete {url} Boil --yes")).gives(0, "deleted");
    run(&format!("read {url} Boil")).gives(2, "unknown block");
}

#[test]
fn other_firmware_gets_one_warning_and_newer_firmware_no_write() {
    let url = "cbox+sim://?proto=0ed3826e&proto-date=2026-01-01";
    assert_eq!(
        run(&format!("read {url} Mutex Pins")).gives(0, "0ed3826e").err.matches("warning").count(),
        1
    );
    run(&format!("write {url} 'Heat PID/enabled=false'")).gives(2, "--force");
    run(&format!("write {url} 'Heat PID/enabled=false' --force")).gives(0, "false");
}

#[test]
fn a_restore_checks_first_and_saves_first() {
    let (Server { url, .. }, folder) =
        (&Server::start("sim cbox --listen 127.0.0.1:0"), Folder::new());
    let mash = std::fs::read_to_string(crate::common::root().join("examples/mash.json")).unwrap();
    let restore = |file: &str, flags| {
        run(&format!("cbox restore {url} {file} --save {} {flags}", folder.path("before.json")))
    };
    restore(&folder.file("cut.json", &mash[..mash.len() / 2]), "--yes").gives(2, "cut short");
    restore(&folder.file("bad.json", mash.replace("\"channel\": 1", "\"channel\": 300")), "--yes")
        .gives(2, "block `Pump`: field `channel`");
    let good = folder.file("mash.json", windows(&mash));
    restore(&good, "--dry-run").gives(0, "delete 15 blocks, create 6");
    assert_eq!(value(url, "Heat PID/enabled"), true);
    restore(&good, "--yes").gives(0, "verified 6 blocks");
    restore(&good, "--yes").gives(2, "exists");
    assert!(folder.read("before.json").contains("Heat PID"));
}

#[cfg(unix)]
#[test]
fn a_spark_3_is_flashed_over_a_pty() {
    let (Server { url, .. }, folder) =
        (&Server::start("sim cbox --pty -o platform=p1"), Folder::new());
    run(&format!("cbox flash {url} {} --yes", folder.file("brewblox-photon.bin", [1])))
        .gives(2, "named for photon");
    run(&format!("cbox flash {url} {} --yes --json", folder.file("p1.bin", [7; 5000])))
        .gives(0, "FIRMWARE_UPDATE_SUCCESS");
}

#[test]
fn what_is_legal_but_hardly_meant_gets_a_warning() {
    let write = |field: &str| run(&format!("write cbox+sim:// 'Fridge Setting/{field}'"));
    write("storedSetting=152C").gives(0, "far above boiling");
    write("sensorId=Heat PID").gives(0, "where a TempSensorInterface is needed");
    write("sensorId=999").gives(0, "there is no block");
    for sound in ["storedSetting=152F", "sensorId=Beer Sensor", "sensorId=null"] {
        assert_eq!(write(sound).gives(0, "").err, "");
    }
    run("cbox delete cbox+sim:// 'Fridge Sensor'").gives(2, "`Fridge Setting` uses it");
}
