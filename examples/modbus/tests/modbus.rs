//! The plugin through the registry. `cargo xtask interop` runs it against pymodbus.

use std::time::Duration;

use wirestack_modbus::sim::Bus;
use wirestack_plugin::{Endpoint, Outcomes, Safety, conformance, transport::sim::Wire};
use wirestack_soak::{Cell, Fault, FaultKind, Incident, Soak, Subject};

#[test]
fn the_vectors_pass() {
    let report = conformance::run(concat!(env!("CARGO_MANIFEST_DIR"), "/vectors")).unwrap();
    assert!(report.failures.is_empty(), "{report}");
}

#[tokio::test]
async fn a_bad_write_is_refused_without_a_device() {
    let device = "modbus+serial:///nowhere".parse::<Endpoint>().unwrap().open().unwrap();
    for (point, value) in [("0", "65536"), ("0:f32", "1e39"), ("0:u8", "1"), ("65536", "1")] {
        assert!(device.write(point, value, Safety::Checked).await.unwrap_err().is_input());
    }
}

#[tokio::test(start_paused = true)]
async fn neighbours_are_read_together_and_a_bad_one_loses_no_other() {
    let endpoint: Endpoint = "modbus+sim://?unit=2".parse().unwrap();
    let device = endpoint.open().unwrap();
    let points = ["3", "0:u32", "2", "1", "50", "99", "100", "x"];
    let mut outcomes = Outcomes::read(&*device, &points, endpoint.settings()).await;
    let mut texts = Vec::new();
    while let Some((_, outcome)) = outcomes.next().await {
        texts.push(outcome.map_or_else(|error| error.kind().into(), |reading| reading.text()));
    }
    assert_eq!(texts, ["203", "13107401", "202", "201", "250", "299", "refused", "input"]);
    // One for 0 to 3, one for 50, and three for the last two.
    assert_eq!(device.stats().requests, 5);
}

/// Four registers on each of the two units.
struct TwoUnits;

fn register(cell: usize, address: usize) -> Cell {
    Cell::new(format!("modbus://soak:502?unit={}", 1 + cell / 4), address.to_string())
}

impl Subject for TwoUnits {
    type Simulator = Bus;

    fn simulator(&self) -> Bus {
        Bus::default()
    }

    fn cells(&self) -> Vec<Cell> {
        (0..8).map(|cell| register(cell, cell % 4).writable_up_to(u16::MAX.into())).collect()
    }

    fn held(&self, bus: &mut Bus, _: &mut Wire, cell: usize) -> Option<f64> {
        Some(bus.units[cell / 4][cell % 4].into())
    }

    fn action(&self, done: u64) -> Option<(Cell, String)> {
        Some((register(0, 99), done.to_string()))
    }

    fn actions_done(&self, bus: &mut Bus) -> u64 {
        bus.actions
    }

    /// A reply names no register, so it must come within the timeout and the pause after that.
    fn longest_delay(&self, timeout: Duration) -> Duration {
        timeout.mul_f64(0.9)
    }

    fn excuse(&self, incident: &Incident) -> Option<&'static str> {
        let is_misread =
            matches!(incident.fault, Fault::OldValue | Fault::OtherValue | Fault::FalseDifference);
        (is_misread && incident.had(FaultKind::Duplicate))
            .then_some("a repeated reply, which names no register")
    }
}

#[test]
fn the_soak_test_passes() {
    let report = Soak::new(TwoUnits).run(30_000);
    println!("{report}");
    assert!(report.passed());
}
