//! The layers' counters, as plain data.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use crate::lock;

const BOUNDS_MS: [u64; 10] = [1, 5, 10, 25, 50, 100, 250, 1000, 2500, 10_000];

/// What the layers have counted so far.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Trace: calls that have ended.
    pub requests: u64,
    /// Trace: calls that ended in an error.
    pub failures: u64,
    /// Trace: how long the calls took, retries included.
    pub latency: Latency,
    /// Retry: attempts after the first.
    pub retries: u64,
    /// Retry: calls that could not be repeated, and so ended with an unknown outcome.
    pub unknown_outcomes: u64,
    /// Window: slots that are taken now.
    pub in_flight: u64,
    /// Window: attempts that were held back to keep the pace.
    pub paced: u64,
    /// Timeout: attempts that got no answer in time.
    pub timeouts: u64,
    /// Validate: replies with a wrong checksum.
    pub damaged: u64,
    /// Correlate: connections made.
    pub connects: u64,
    /// Correlate: connections lost.
    pub disconnects: u64,
    /// Correlate: replies that no caller was waiting for.
    pub strays: u64,
    /// Correlate: bytes that made no sound frame.
    pub skipped_bytes: u64,
}

/// A histogram of durations.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Latency {
    counts: [u64; BOUNDS_MS.len()],
    total: Duration,
}

impl Latency {
    pub(crate) fn record(&mut self, took: Duration) {
        if let Some(bucket) =
            BOUNDS_MS.iter().position(|&bound| took <= Duration::from_millis(bound))
        {
            self.counts[bucket] += 1;
        }
        self.total += took;
    }

    /// Rising bounds, each with the number of calls that took no longer.
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> {
        BOUNDS_MS.into_iter().zip(self.counts).scan(0, |sum, (bound, count)| {
            *sum += count;
            Some((Duration::from_millis(bound), *sum))
        })
    }

    /// The time of all calls together.
    pub fn total(&self) -> Duration {
        self.total
    }
}

/// Where layers count. Clones share the same [`Stats`].
#[derive(Debug, Clone, Default)]
pub struct Counters(Arc<Mutex<Stats>>);

impl Counters {
    /// The counts as they stand.
    pub fn stats(&self) -> Stats {
        lock(&self.0).clone()
    }

    pub(crate) fn count(&self, change: impl FnOnce(&mut Stats)) {
        change(&mut lock(&self.0));
    }
}
