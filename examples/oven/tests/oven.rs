//! Steps 6 and 7: the vectors and the soak test.

use wirestack_oven::sim::SimulatedOven;
use wirestack_plugin::{conformance, transport::sim::Wire};
use wirestack_soak::{Cell, Soak, Subject};

#[test]
fn the_vectors_pass() {
    let report = conformance::run(concat!(env!("CARGO_MANIFEST_DIR"), "/vectors")).unwrap();
    assert!(report.failures.is_empty(), "{report}");
}

struct OneOven;

impl Subject for OneOven {
    type Simulator = SimulatedOven;

    fn simulator(&self) -> SimulatedOven {
        SimulatedOven::default()
    }

    fn cells(&self) -> Vec<Cell> {
        let cell = |point| Cell::new("oven://soak", point);
        vec![
            cell("air"),
            cell("target").writable_up_to(60_000),
            cell("timer").writable_up_to(60_000),
        ]
    }

    fn held(&self, oven: &mut SimulatedOven, _: &mut Wire, cell: usize) -> Option<f64> {
        Some(oven.registers[cell].into())
    }
}

#[test]
fn the_soak_test_passes() {
    let report = Soak::new(OneOven).run(10_000);
    assert!(report.passed(), "{report}");
}
