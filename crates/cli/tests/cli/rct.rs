//! RCT from the command line.

use serde_json::json;

use crate::common::{Folder, Server, feed, run, value, windows};

#[test]
fn one_bad_point_does_not_lose_the_others() {
    let lines =
        run("read rct+sim:// battery.sco battery.cycles --json").gives(2, "battery.soc").json();
    assert_eq!((&lines[0]["error"]["kind"], &lines[1]["value"]), (&json!("input"), &json!(412)));
}

#[test]
fn a_glob_never_reads_the_password() {
    assert!(!run("read rct+sim:// wifi.*").gives(0, "wifi.").out.contains("wifi.password"));
}

#[test]
fn a_mistake_in_a_later_write_stops_the_first() {
    let sim = Server::start("sim rct --listen 127.0.0.1:0");
    let before = value(&sim.url, "power_mng.soc_max");
    run(&format!("write {} power_mng.soc_max=0.5 power_mng.soc_min=x", sim.url))
        .gives(2, "not a finite number");
    run(&format!("write {} power_mng.soc_max=50", sim.url)).gives(2, "--force");
    assert_eq!(value(&sim.url, "power_mng.soc_max"), before);
    run(&format!("write {} power_mng.soc_max=0.5", sim.url)).gives(0, "0.5");
    assert_eq!(value(&sim.url, "power_mng.soc_max"), 0.5);
}

#[test]
fn a_lost_write_is_not_called_written() {
    let outcome = run("write rct+sim://?lose-writes=1&retries=0 power_mng.soc_max=0.5 --json");
    assert_eq!(outcome.gives(1, "holds").json()[0]["error"]["kind"], "different");
}

#[cfg(unix)]
#[test]
fn it_reads_over_a_pty() {
    assert_eq!(value(&Server::start("sim rct --pty").url, "battery.cycles"), 412);
}

#[test]
fn a_table_of_ones_own_names_an_object() {
    let folder = Folder::new();
    let table = folder.file("own.tsv", windows("OID\tName\tType\n\n0x959930BF\tcharge\tf32\n"));
    feed(&format!("decode rct --hex -o table={table}"), "2b0508959930bf3e97b1919c86")
        .gives(0, "name=charge");
}

#[test]
fn history_comes_as_csv_or_as_a_plot() {
    let line = "rct history rct+sim://?time=2026-06-21T12:00 logger.minutes_soc_log_ts --from 2026-06-20 --to 2026-06-21";
    let csv = run(line).gives(0, "time,value\n2026-06-20T00:00:00,").out;
    assert_eq!(csv.lines().count(), 1 + 24 * 12 + 1);
    let folder = Folder::new();
    run(&format!("{line} --plot {}", folder.path("soc.svg"))).gives(0, "289 points");
    assert!(folder.read("soc.svg").contains("2026-06-20 12:00"));
}

#[test]
fn the_energy_dashboard_gets_six_positive_counters() {
    let lines = run("read rct+sim:// home.*_energy --json").gives(0, "home.").json();
    assert_eq!(lines.iter().filter(|line| line["value"].as_f64() > Some(0.0)).count(), 6);
    assert!(value("rct+sim://", "energy.e_grid_feed_total").as_f64() < Some(0.0));
}

#[test]
fn towers_followers_and_several_series_are_listed() {
    assert_eq!(
        run("rct cells rct+sim://?towers=2 --json").gives(0, "millivolts").json().len(),
        240
    );
    run("rct followers rct+sim://").gives(0, "?plant=2");
    run("rct history rct+sim:// logger.day_ea_log_ts logger.day_eload_log_ts")
        .gives(0, "time,logger.day_ea_log_ts (Wh),logger.day_eload_log_ts (Wh)");
    run("write rct+sim:// com_service=0 com_service=5 --force").gives(0, "Flash");
}

#[test]
fn taking_the_battery_needs_consent() {
    run("rct battery rct+sim:// charge --to 80%").gives(2, "--yes");
    run("rct battery rct+sim:// hold --power 2kW --yes").gives(2, "only a charge");
}
