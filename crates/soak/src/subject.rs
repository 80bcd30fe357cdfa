//! What the soak test has to know about a driver.

use std::time::Duration;

use wirestack_transport::sim::{Simulator, Wire};

use crate::Incident;

/// A numeric point that the test reads, and perhaps writes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cell {
    pub(crate) url: String,
    pub(crate) point: String,
    pub(crate) max: Option<u32>,
}

impl Cell {
    /// A point of the device at `url`, which is only read. The driver must be registered. The test
    /// supplies the line and the tuning, so the URL's target is never used.
    pub fn new(url: impl Into<String>, point: impl Into<String>) -> Self {
        Self { url: url.into(), point: point.into(), max: None }
    }

    /// Has the test write whole numbers up to `max` to it, with force. No two cells get the same
    /// number, so `max` should be several thousand at least.
    #[must_use]
    pub fn writable_up_to(self, max: u32) -> Self {
        Self { max: Some(max), ..self }
    }
}

/// A driver with its simulator. The test has one task for each cell.
pub trait Subject: Send + Sync + 'static {
    /// The device.
    type Simulator: Simulator;

    /// A device in its first state.
    fn simulator(&self) -> Self::Simulator;

    /// The points under test. About eight keep a line busy.
    fn cells(&self) -> Vec<Cell>;

    /// What the cell with this index holds now, as a correct read would give it.
    fn held(&self, simulator: &mut Self::Simulator, wire: &mut Wire, cell: usize) -> Option<f64>;

    /// A write that must not be carried out twice, as its point and its value. `done` is
    /// [`actions_done`](Self::actions_done) so far.
    fn action(&self, _done: u64) -> Option<(Cell, String)> {
        None
    }

    /// How many actions the device has carried out, across reboots.
    fn actions_done(&self, _simulator: &mut Self::Simulator) -> u64 {
        0
    }

    /// Cuts the device's power and gives it back.
    fn reboot(&self, _simulator: &mut Self::Simulator, wire: &mut Wire) {
        wire.hang_up();
    }

    /// Whether another program keeps reading the cells, over a sound line of its own.
    fn has_other_client(&self) -> bool {
        false
    }

    /// How old a value may be that a read gives. It is zero unless the device pushes its values.
    fn allowed_age(&self) -> Duration {
        Duration::ZERO
    }

    /// How long the line may hold a write, each way, for a client with this timeout. Lower it for a
    /// protocol that cannot tell a very late reply from the right one.
    fn longest_delay(&self, timeout: Duration) -> Duration {
        timeout.mul_f64(1.5)
    }

    /// The limit of the protocol that explains an incident, if one does. Such incidents are counted
    /// apart and do not fail the test, so tie each excuse to what the line really did.
    fn excuse(&self, _incident: &Incident) -> Option<&'static str> {
        None
    }
}
