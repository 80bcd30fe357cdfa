//! The values and the health of one device.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use tokio::time::Instant;
use wirestack_core::{Error, Result};
use wirestack_plugin::{Nameplate, Point, Reading};

/// How many polls a trend goes back.
const TREND: usize = 60;

#[derive(Default)]
pub(crate) struct Status {
    /// The slots are boxed, since the nodes of a tree stand about half empty.
    pub(crate) points: BTreeMap<String, Box<Slot>>,
    /// Whether `points` has every point. Until then, the lack of one does not mean that it is gone.
    pub(crate) is_complete: bool,
    /// It is `None` until the device has been asked.
    pub(crate) nameplate: Option<Nameplate>,
    /// It goes up when the nameplate or the description of a point changes.
    pub(crate) revision: u64,
    pub(crate) polls: u64,
    pub(crate) missed_polls: u64,
    pub(crate) last_error: Option<(Instant, String)>,
    /// What came of the last command, in a sentence.
    pub(crate) last_command: Option<(Instant, String)>,
}

#[derive(Default)]
pub(crate) struct Slot {
    /// Its place in the order of the configuration, or of the driver.
    pub(crate) rank: usize,
    pub(crate) described: Option<Arc<Point>>,
    /// Whether its description and the nameplate have been asked for since its first value.
    pub(crate) was_looked_up: bool,
    /// The outcome of the last try, with its time.
    last: Option<(Instant, Result<Reading>)>,
    /// The age past which a value is stale.
    pub(crate) shelf_life: Duration,
    /// The numbers of the last polls, oldest first. A poll that gave none is NaN.
    pub(crate) trend: VecDeque<f32>,
}

impl Slot {
    /// The reading with its time, unless the last try failed or it is too old.
    pub(crate) fn fresh(&self) -> Option<(Instant, &Reading)> {
        let (time, outcome) = self.last.as_ref()?;
        Some((*time, outcome.as_ref().ok()?)).filter(|_| time.elapsed() <= self.shelf_life)
    }

    pub(crate) fn error(&self) -> Option<&Error> {
        self.last.as_ref()?.1.as_ref().err()
    }

    pub(crate) fn record(&mut self, outcome: Result<Reading>) {
        let public = outcome.as_ref().ok().filter(|reading| !reading.is_secret());
        let number = public.and_then(Reading::number);
        if self.trend.len() == TREND {
            self.trend.pop_front();
        }
        // Text has no trend, and so takes no room for one.
        if number.is_some() || !self.trend.is_empty() {
            self.trend.push_back(number.map_or(f32::NAN, |number| number as f32));
        }
        self.last = Some((Instant::now(), outcome));
    }
}

impl Status {
    pub(crate) fn is_up(&self) -> bool {
        self.points.values().any(|slot| slot.fresh().is_some())
    }

    pub(crate) fn fail_all(&mut self, error: &Error) {
        self.points.values_mut().for_each(|slot| slot.record(Err(error.clone())));
    }

    pub(crate) fn describe(&mut self, name: &str, point: Arc<Point>) {
        let Some(slot) = self.points.get_mut(name) else { return };
        if slot.described.as_ref().is_some_and(|earlier| *earlier != point) {
            self.revision += 1;
        }
        slot.described = Some(point);
    }
}
