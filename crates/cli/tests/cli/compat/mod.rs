//! What users made with a release still opens, and what their programs rely on is still there.
//!
//! Each folder in `tests/compat` belongs to one release. Its `*.txt` files list that release's flags,
//! JSON keys, metrics, topics and entities, one to a line. A later release may add lines and may
//! lose none. With `WIRESTACK_RECORD` set to the newest release's binary, these tests write its lists.

mod files;
mod gateway;

use std::{collections::BTreeSet, fs};

use serde_json::Value;

use crate::common::{Folder, RECORD, Server, feed, root, run, subcommands};

/// Their folders, oldest first.
const RELEASES: [&str; 2] = ["tests/compat/0.1.0", "tests/compat/0.1.1"];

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
    "rct cells rct+sim://",
    "rct save rct+sim://?journal=OUT.journal",
    "rct battery rct+sim:// status --journal OUT.journal",
    "rct battery rct+sim://?time=2026-06-21T01:00 hold --for 1s --journal OUT.journal --yes",
    "cbox status SPARK",
    "cbox diff SPARK examples/mash.json",
    "cbox create SPARK Probe TempSensorMock",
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
    "cbox apply SPARK examples/mash.json --dry-run",
    "cbox clear-blocks SPARK --yes",
    "cdnet scan cdnet+sim:// --from 0d --to 0d",
    "cdnet send cdnet+sim:// 10 0102",
    "cdnet logs cdnet+sim:// --count 1",
    "cdnet set-address cdnet+sim://?node=00:00:0d 0e",
    "cdnet flash cdnet+sim:// examples/motor.hex --yes",
    "cdnet export cdnet+sim://?map=examples/motor.json5 OUT.mpk",
    "cdnet import cdnet+sim://?map=examples/motor.json5 examples/motor-settings.json --dry-run",
];

fn is_recorded(release: &str) -> bool {
    std::env::var_os(RECORD).is_some() && RELEASES.last() == Some(&release)
}

/// The lines of a release's list that `found` lacks. When recording, `found` becomes the list.
fn lost_since(release: &str, list: &str, found: &BTreeSet<String>) -> Vec<String> {
    let path = root().join(release).join(list);
    if is_recorded(release) {
        fs::write(&path, found.iter().map(|line| format!("{line}\n")).collect::<String>()).unwrap();
    }
    let released = fs::read_to_string(path).unwrap();
    assert!(!released.is_empty(), "{list} lists nothing");
    released.lines().filter(|line| !found.contains(*line)).map(String::from).collect()
}

/// The same for the lists of all releases.
fn lost(list: &str, found: &BTreeSet<String>) -> Vec<String> {
    RELEASES.iter().flat_map(|release| lost_since(release, list, found)).collect()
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
