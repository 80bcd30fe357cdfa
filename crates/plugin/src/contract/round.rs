//! The points that a device is asked for at one time.

use std::collections::HashMap;

use crate::{Reading, Result};

/// The points that are wanted together, as [`Device::read_round`](crate::Device::read_round) gets them.
#[derive(Debug)]
pub struct Round<'a> {
    points: &'a [&'a str],
    pub(crate) answers: HashMap<String, Result<Reading>>,
}

impl<'a> Round<'a> {
    pub(crate) fn new(points: &'a [&'a str]) -> Self {
        Self { points, answers: HashMap::new() }
    }

    /// The names, as they would be given to [`Device::read`](crate::Device::read). Some may be wrong.
    pub fn points(&self) -> &'a [&'a str] {
        self.points
    }

    /// Gives the outcome of one point, which is then not read singly.
    pub fn answer(&mut self, point: &str, outcome: Result<Reading>) {
        self.answers.insert(point.into(), outcome);
    }
}
