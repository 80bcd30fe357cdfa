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
    let url = "cbox+sim://?proto=cf919b79&proto-date=2026-03-30";
    assert_eq!(
        run(&format!("read {url} Mutex Pins"))
            .gives(0, "?rules=masked")
            .err
            .matches("warning")
            .count(),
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
    restore(&good, "--dry-run").gives(0, "delete 14 blocks, create 5, rename 1 and write 1");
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

#[test]
fn a_difference_is_shown_applied_and_gone_and_no_backup_is_lost() {
    let server = Server::start("sim cbox --listen 127.0.0.1:0");
    let url = &server.url;
    let folder = Folder::new();
    let file = folder.path("spark.json");
    let backup =
        || run(&format!("cbox backup {url} {file} --json")).json().remove(0)["earlier"].take();
    assert_eq!([backup(), backup()], [json!(null), json!(null)]);

    run(&format!("write {url} 'Heat PID/kp=25' 'Cool PID/kp=-25'")).gives(0, "25");
    run(&format!("cbox diff {url} {file}"))
        .gives(1, "Heat PID  kp: 25.0 1 / degC -> 20.0 1 / degC");
    let apply = format!("cbox apply {url} {file} --only 'Heat*' --save {}", folder.path("before"));
    run(&apply).gives(2, "--yes");
    run(&format!("{apply} --yes")).gives(0, "verified 1 changes");
    run(&format!("cbox diff {url} {file} --only 'Heat*'")).gives(0, "no differences");

    let earlier = backup();
    let rows = run(&format!("cbox diff {earlier} {file} --json")).gives(1, "Cool PID").json();
    assert_eq!((rows.len(), &rows[0]["to"]["value"]), (1, &json!(-25.0)));
}

#[cfg(unix)]
#[test]
fn ctrl_c_rolls_a_restore_back() {
    use std::io::{BufRead, BufReader, Read};
    let server = Server::start("sim cbox --listen 127.0.0.1:0");
    let folder = Folder::new();
    let slow = format!("{}?pace=100ms", server.url);
    let line =
        format!("cbox restore '{slow}' examples/mash.json --yes --save {}", folder.path("before"));
    let mut child =
        crate::common::command(&line).stderr(std::process::Stdio::piped()).spawn().unwrap();
    let mut messages = BufReader::new(child.stderr.take().unwrap());
    messages
        .by_ref()
        .lines()
        .find(|line| line.as_ref().unwrap().starts_with("saved"))
        .unwrap()
        .unwrap();
    std::process::Command::new("kill").args(["-TERM", &child.id().to_string()]).status().unwrap();
    let mut rest = String::new();
    messages.read_to_string(&mut rest).unwrap();
    assert!(child.wait().unwrap().code() == Some(1) && rest.contains("rolled back"), "{rest}");
    run(&format!("cbox diff {} {}", server.url, folder.path("before"))).gives(0, "no differences");
}

#[test]
fn warnings_also_come_from_creates_json_and_lists() {
    run("cbox create cbox+sim:// Hot SetpointSensorPair storedSetting=152C sensorId=Mutex")
        .gives(0, "far above boiling")
        .gives(0, "where a TempSensorInterface");
    run(r#"write cbox+sim:// 'Fridge Profile/points=[{"time": 0, "temperature": 152}]'"#)
        .gives(0, "`points/0/temperature`: 152.0C is far above");
    run(r#"write cbox+sim:// 'Beer Setting={"enabled": true, "setting": 4}'"#)
        .gives(0, "not written: `setting`");
    run("write cbox+sim:// 'Heat PWM/storedSetting=50'").gives(0, "`Heat PID` drives this block");
}

#[test]
fn status_shows_the_brew_and_an_unset_clock() {
    let server = Server::start("sim cbox --listen 127.0.0.1:0 -o clock=false");
    let url = &server.url;
    run(&format!("sequence start {url} 'Ferment Sequence'")).gives(0, "$rest = 3d");
    run(&format!("cbox status {url}"))
        .gives(0, "Beer Sensor    20.25 degC")
        .gives(0, "left: WAIT_DURATION")
        .gives(0, "set-clock");
    assert_eq!(run(&format!("info {url} --json")).json()[0]["clock"], "unset");
    run(&format!("cbox set-clock {url}")).gives(0, "clock is at");
    assert_eq!(run(&format!("info {url}")).gives(0, "clock").err, "");
}
