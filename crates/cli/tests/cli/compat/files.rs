//! The files that users made with a release still open.

use std::fs;

use serde_json::Value;

use super::RELEASES;
use crate::common::{Folder, Outcome, Server, command, root, run, value};

const V0_1_0: &str = RELEASES[0];
const V0_1_1: &str = RELEASES[1];

#[test]
fn a_backup_restores_whole_and_a_script_is_pushed_unchanged() {
    let spark = Server::start("sim cbox --listen 0 -o preset=empty");
    let folder = Folder::new();
    fs::copy(root().join(V0_1_0).join("backup.json"), folder.path("old.json")).unwrap();
    command(&format!("cbox restore {} old.json --yes", spark.url))
        .current_dir(folder.path(""))
        .output()
        .map(Outcome::from)
        .unwrap()
        .gives(0, "");
    run(&format!("cbox backup {} {}", spark.url, folder.path("new.json"))).gives(0, "");
    // The controller itself marks a block as claimed, which the release's simulator did not.
    let unclaimed = |name| folder.read(name).replace(r#""settingMode": 1"#, r#""settingMode": 0"#);
    let blocks = |name| serde_json::from_str::<Value>(&unclaimed(name)).unwrap()["blocks"].take();
    assert_eq!(blocks("new.json"), blocks("old.json"));

    let sequence = format!("{} 'Ferment Sequence'", spark.url);
    run(&format!("sequence push {sequence} {V0_1_0}/script.seq --yes")).gives(0, "");
    let script = fs::read_to_string(root().join(V0_1_0).join("script.seq")).unwrap();
    assert_eq!(run(&format!("sequence pull {sequence}")).out, script);
}

#[test]
fn vectors_and_object_tables_still_open() {
    let outcome = run(&format!("conformance {V0_1_0}/vectors")).gives(0, "3 passed, 0 failed");
    assert!(!outcome.err.contains("warning"));
    let url = format!("rct+sim://?table={V0_1_0}/objects.tsv");
    assert_eq!(value(&url, "own.state"), 13);
    run(&format!("write '{url}' own.charge=50%")).gives(0, "0.5 ratio");
}

#[test]
fn a_backup_of_2026_firmware_restores_whole() {
    let spark = Server::start("sim cbox --listen 0 -o preset=empty -o proto=5bab8b2d");
    let folder = Folder::new();
    let backup = format!("{V0_1_1}/backup.json");
    let diff = format!("cbox diff {} {backup}", spark.url);
    run(&diff).gives(1, "Heat PID");
    run(&format!(
        "cbox restore {} {backup} --save {} --yes",
        spark.url,
        folder.path("before.json")
    ))
    .gives(0, "");
    run(&diff).gives(0, "");
}

#[test]
fn a_journal_still_hands_a_battery_back() {
    let inverter = Server::start("sim rct --listen 0");
    let folder = Folder::new();
    let journal = fs::read(root().join(V0_1_1).join("journal.json")).unwrap();
    let journal = folder.file("journal.json", journal);
    run(&format!("rct battery {} auto --journal {journal}", inverter.url)).gives(0, "handed back");
    assert_eq!(value(&inverter.url, "power_mng.soc_max"), 0.85);
}

#[test]
fn a_motors_settings_are_still_imported() {
    let node = Server::start("sim cdnet --listen 0");
    let url = format!("{}&map={V0_1_1}/motor.json5", node.url);
    run(&format!("cdnet import '{url}' {V0_1_1}/motor.mpk --yes")).gives(0, "");
    assert_eq!(value(&url, "speed"), 1234.5);
}
