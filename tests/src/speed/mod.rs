//! Our work beside its baseline. `cargo xtask bench` holds the ratios against their targets.

mod cbox;
mod cdnet;
mod rct;
mod scaling;

use std::time::{Duration, Instant};

/// A stream of this size is too long for the branch predictor to learn.
const SIZE: usize = 1 << 20;
/// What one read of a busy socket gives.
const CHUNK: usize = 4096;

/// Short runs are repeated until they take this long, so that the clock's own cost does not count.
const SHORTEST_RUN: Duration = Duration::from_millis(2);
/// Pairs are run for this long, and at least so many of them.
const BUDGET: Duration = Duration::from_secs(3);
const FEWEST_PAIRS: usize = 15;

/// The medians of many pairs of runs.
#[derive(Debug, Clone, Copy)]
pub struct Comparison {
    /// How many times as long ours takes as the baseline.
    pub ratio: f64,
    /// How long ours takes.
    pub seconds: f64,
}

/// Runs the comparisons whose names begin with the prefix, and reports each.
struct Bench<'a> {
    prefix: &'a str,
    report: &'a mut dyn FnMut(&str, Comparison),
}

/// Runs every comparison whose name begins with `prefix`.
pub fn run(prefix: &str, mut report: impl FnMut(&str, Comparison)) {
    let mut bench = Bench { prefix, report: &mut report };
    cdnet::packets(&mut bench);
    cdnet::waveform(&mut bench);
    rct::answers(&mut bench);
    rct::round_trip(&mut bench);
    cbox::read_alls(&mut bench);
    scaling::decoders(&mut bench);
}

fn seconds_each(count: u32, work: &mut dyn FnMut()) -> f64 {
    let start = Instant::now();
    (0..count).for_each(|_| work());
    start.elapsed().as_secs_f64() / f64::from(count)
}

fn median(mut numbers: Vec<f64>) -> f64 {
    numbers.sort_by(f64::total_cmp);
    numbers[numbers.len() / 2]
}

impl Bench<'_> {
    /// The two take turns, so whatever else the machine does slows both alike.
    fn compare(&mut self, name: &str, mut ours: impl FnMut(), mut baseline: impl FnMut()) {
        if !name.starts_with(self.prefix) {
            return;
        }
        let mut count = 1;
        ours();
        while seconds_each(count, &mut baseline) * f64::from(count) < SHORTEST_RUN.as_secs_f64() {
            count *= 2;
        }
        let mut ratios = Vec::new();
        let mut times = Vec::new();
        let start = Instant::now();
        while ratios.len() < FEWEST_PAIRS || start.elapsed() < BUDGET {
            let time = seconds_each(count, &mut ours);
            ratios.push(time / seconds_each(count, &mut baseline));
            times.push(time);
        }
        (self.report)(name, Comparison { ratio: median(ratios), seconds: median(times) });
    }
}
