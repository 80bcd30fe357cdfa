//! The simulator, with every value that each cell has held.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;
use wirestack_transport::sim::{Peer, Simulator, Wire};

use crate::{Fault, Subject};

pub(crate) struct Observed<S: Subject> {
    pub(crate) simulator: S::Simulator,
    subject: Arc<S>,
    /// For each cell, each value with the time at which the cell took it.
    history: Vec<Vec<(Instant, Option<f64>)>>,
}

/// Allows for the last digits of a conversion, and for nothing that a wrong bit would do.
fn is_same(held: Option<f64>, value: f64) -> bool {
    held.is_some_and(|held| (held - value).abs() <= 1e-9 * value.abs().max(1.0))
}

impl<S: Subject> Observed<S> {
    pub(crate) fn new(subject: Arc<S>, cells: usize) -> Self {
        Self { simulator: subject.simulator(), subject, history: vec![Vec::new(); cells] }
    }

    /// Notes what has changed.
    pub(crate) fn look(&mut self, wire: &mut Wire) {
        for (cell, history) in self.history.iter_mut().enumerate() {
            let value = self.subject.held(&mut self.simulator, wire, cell);
            if history.last().is_none_or(|last| last.1 != value) {
                history.push((Instant::now(), value));
            }
        }
    }

    /// When the cell last took this value, if it ever did.
    pub(crate) fn took(&self, cell: usize, value: f64) -> Option<Instant> {
        self.history[cell].iter().rfind(|(_, held)| is_same(*held, value)).map(|(time, _)| *time)
    }

    /// Whether the cell has held this value, and no other, since before `time`.
    pub(crate) fn has_kept(&self, cell: usize, value: f64, time: Instant) -> bool {
        self.history[cell]
            .last()
            .is_some_and(|(since, held)| *since < time && is_same(*held, value))
    }

    /// What is wrong with `value`, unless the cell held it at some time from `age` before `start` on.
    pub(crate) fn judge(
        &self,
        cell: usize,
        value: f64,
        start: Instant,
        age: Duration,
    ) -> Option<Fault> {
        let history = &self.history[cell];
        let first = history.partition_point(|(time, _)| *time + age < start).saturating_sub(1);
        if history[first..].iter().any(|(_, held)| is_same(*held, value)) {
            None
        } else if self.took(cell, value).is_some() {
            Some(Fault::OldValue)
        } else if (0..self.history.len()).any(|other| self.took(other, value).is_some()) {
            Some(Fault::OtherValue)
        } else {
            Some(Fault::AlteredValue)
        }
    }
}

impl<S: Subject> Simulator for Observed<S> {
    fn connect(&mut self, peer: Peer, wire: &mut Wire) {
        self.simulator.connect(peer, wire);
        self.look(wire);
    }

    fn receive(&mut self, peer: Peer, bytes: &[u8], wire: &mut Wire) {
        self.simulator.receive(peer, bytes, wire);
        self.look(wire);
    }

    fn disconnect(&mut self, peer: Peer) {
        self.simulator.disconnect(peer);
    }

    fn wake(&mut self, wire: &mut Wire) {
        self.simulator.wake(wire);
        self.look(wire);
    }
}
