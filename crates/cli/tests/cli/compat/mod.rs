//! What users made with a release still opens, and what their programs rely on is still there.
//!
//! Each folder in `tests/compat` belongs to one release. Its `*.txt` files list that release's flags,
//! JSON keys, metrics, topics and entities, one to a line. A later release may add lines and may
//! lose none. With `WIRESTACK_RECORD` set to a released binary, these tests write the lists instead.

mod gateway;

use std::{collections::BTreeSet, fs};

use serde_json::Value;

use crate::common::{Folder, RECORD, Server, feed, root, run, subcommands, value};

const RELEASE: &str = "tests/compat/0.1.0";

/// Commands that print JSON. `SPARK` stands for a running simulator, and `OUT` for a new file.
const JSON_COMMANDS: &[&str] = &[
    "drivers",
    "info rct+sim://",
    "info cbox+sim://",
    "info cdnet+sim://",
    "list rct+sim:// battery.soc",
    "read rct+sim:// prim_sm.state nothing",
    "read rct+sim:// battery.cells[0] battery.cells_stat[0] battery.cells_resist[0]",
    "read cbox+sim:// 'Heat PID' 'Ferment Sequence' 'Fridge Profile'",
    "write rct+sim:// power_mng.soc_max=0.9",
    "watch rct+sim:// battery.soc --count 1",
    "serve examples/gateway.toml --check",
    "conformance tests/compat/0.1.0/vectors",
    "rct history rct+sim:// logger.minutes_soc_log_ts --from 1h",
    "rct events rct+sim://",
    "cbox create SPARK TempSensorMock Probe",
    "cbox rename SPARK Probe Other",
    "cbox delete SPARK Other --yes",
    "cbox discover SPARK",
    "cbox logs SPARK --count 1",
    "cbox backup SPARK OUT",
    "sequence check examples/motor.hex",
    "sequence run examples/mash.seq --against examples/mash.json",
    "sequence status SPARK 'Ferment Sequence'",
    "sequence pull SPARK 'Ferment Sequence'",
    "sequence push SPARK 'Ferment Sequence' tests/compat/0.1.0/script.seq --yes",
    "sequence vars SPARK 'Ferment Sequence'",
    "cbox restore SPARK examples/mash.json --dry-run",
    "cbox clear-blocks SPARK --yes",
    "cdnet scan cdnet+sim:// --from 0d --to 0d",
    "cdnet send cdnet+sim:// 10 0102",
    "cdnet logs cdnet+sim:// --count 1",
    "cdnet set-address cdnet+sim://?node=00:00:0d 0e",
    "cdnet flash cdnet+sim:// examples/motor.hex --yes",
];

/// The lines of the release's list that `found` lacks. When recording, `found` becomes the list.
fn lost(list: &str, found: &BTreeSet<String>) -> Vec<String> {
    let path = root().join(RELEASE).join(list);
    if std::env::var_os(RECORD).is_some() {
        fs::write(&path, found.iter().map(|line| format!("{line}\n")).collect::<String>()).unwrap();
    }
    let released = fs::read_to_string(path).unwrap();
    assert!(!released.is_empty(), "{list} lists nothing");
    released.lines().filter(|line| !found.contains(*line)).map(String::from).collect()
}

/// Adds the path of every key in `value`, each behind `prefix`.
fn add_keys(value: &Value, prefix: &str, paths: &mut BTreeSet<String>) {
    for (key, inner) in value.as_object().into_iter().flatten() {
        let path = format!("{prefix}.{key}");
        add_keys(inner, &path, paths);
        paths.insert(path);
    }
    for item in value.as_array().into_iter().flatten() {
        add_keys(item, &format!("{prefix}[]"), paths);
    }
}

#[test]
fn every_json_key_is_still_there() {
    let spark = Server::start("sim cbox --listen 0");
    let folder = Folder::new();
    let mut found = BTreeSet::new();
    for line in JSON_COMMANDS {
        let filled = line.replace("SPARK", &spark.url).replace("OUT", &folder.path("out.json"));
        let outcome = run(&format!("{filled} --json"));
        assert!(!outcome.out.is_empty(), "{line}: {}", outcome.err);
        for record in outcome.json() {
            add_keys(&record, &format!("{line}: "), &mut found);
        }
    }
    for (driver, input) in [
        ("rct --hex", "ff 2b0508959930bf3e97b1919c86"),
        ("cdnet --hex", "00fe020100b5b8"),
        ("cbox", "<a log>CAIQKQ==\n"),
    ] {
        for record in feed(&format!("decode {driver} --json"), input).json() {
            add_keys(&record, &format!("decode {driver}: "), &mut found);
        }
    }
    assert_eq!(lost("json.txt", &found), [""; 0]);
}

#[test]
fn every_command_and_flag_is_still_there() {
    let mut found = BTreeSet::new();
    for (name, help) in subcommands() {
        let declared = help.lines().filter(|line| line.trim_start().starts_with('-'));
        let words = declared.flat_map(|line| line.split_whitespace().take(2));
        let flags = words.filter(|word| word.starts_with('-'));
        found
            .extend(flags.map(|flag| format!("wirestack{name} {}", flag.trim_matches([',', '.']))));
    }
    assert_eq!(lost("flags.txt", &found), [""; 0]);
}

#[test]
fn a_backup_restores_whole_and_a_script_is_pushed_unchanged() {
    let spark = Server::start("sim cbox --listen 0 -o preset=empty");
    let folder = Folder::new();
    fs::copy(root().join(RELEASE).join("backup.json"), folder.path("old.json")).unwrap();
    crate::common::command(&format!("cbox restore {} old.json --yes", spark.url))
        .current_dir(folder.path(""))
        .output()
        .map(crate::common::Outcome::from)
        .unwrap()
        .gives(0, "");
    run(&format!("cbox backup {} {}", spark.url, folder.path("new.json"))).gives(0, "");
    // The controller itself marks a block as claimed, which the release's simulator did not.
    let unclaimed = |name| folder.read(name).replace(r#""settingMode": 1"#, r#""settingMode": 0"#);
    let blocks = |name| serde_json::from_str::<Value>(&unclaimed(name)).unwrap()["blocks"].take();
    assert_eq!(blocks("new.json"), blocks("old.json"));

    let sequence = format!("{} 'Ferment Sequence'", spark.url);
    run(&format!("sequence push {sequence} {RELEASE}/script.seq --yes")).gives(0, "");
    let script = fs::read_to_string(root().join(RELEASE).join("script.seq")).unwrap();
    assert_eq!(run(&format!("sequence pull {sequence}")).out, script);
}

#[test]
fn vectors_and_object_tables_still_open() {
    let outcome = run(&format!("conformance {RELEASE}/vectors")).gives(0, "3 passed, 0 failed");
    assert!(!outcome.err.contains("warning"));
    let url = format!("rct+sim://?table={RELEASE}/objects.tsv");
    assert_eq!(value(&url, "own.state"), 13);
    run(&format!("write '{url}' own.charge=50%")).gives(0, "0.5 ratio");
}
