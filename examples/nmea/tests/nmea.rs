//! The plugin through the registry. `cargo xtask interop` runs it against pynmea2.

use std::time::Duration;

use wirestack_nmea::sim::Receiver;
use wirestack_plugin::{Endpoint, Error, conformance, transport::sim::Wire};
use wirestack_soak::{Cell, Soak, Subject};

#[test]
fn the_vectors_pass() {
    let report = conformance::run(concat!(env!("CARGO_MANIFEST_DIR"), "/vectors")).unwrap();
    assert!(report.failures.is_empty() && report.warnings.is_empty(), "{report}");
}

#[tokio::test(start_paused = true)]
async fn a_receiver_is_read_and_a_silent_one_times_out() {
    let open = |url: &str| url.parse::<Endpoint>().unwrap().open().unwrap();
    assert_eq!(open("nmea+sim://").read("fix").await.unwrap().to_string(), "1 (GPS)");
    let silent = open("nmea+sim://?faults=drop=1&max-age=3s");
    assert_eq!(silent.read("fix").await, Err(Error::Timeout(Duration::from_secs(3))));
}

struct Balloon;

impl Subject for Balloon {
    type Simulator = Receiver;

    fn simulator(&self) -> Receiver {
        Receiver::default()
    }

    fn cells(&self) -> Vec<Cell> {
        ["latitude", "altitude", "speed"].map(|point| Cell::new("nmea://soak", point)).into()
    }

    fn held(&self, receiver: &mut Receiver, _: &mut Wire, cell: usize) -> Option<f64> {
        Some([48.0 + receiver.minutes() / 60.0, receiver.altitude(), receiver.speed()][cell])
    }

    /// The driver's 5 s count from when a sentence arrives, and the line can hold one up twice.
    fn allowed_age(&self) -> Duration {
        Duration::from_secs(5 + 2 * 3)
    }
}

#[test]
fn the_soak_test_passes() {
    let report = Soak::new(Balloon).run(30_000);
    println!("{report}");
    assert!(report.passed());
}
