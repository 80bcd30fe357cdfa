//! A recording of any length, in as much memory as a picture of it needs.

use wirestack_cdnet::Sample;

/// A few to each pixel of a plot's width.
const MAX_BUCKETS: usize = 4096;

/// Keeps the lowest and the highest value of each channel for runs of samples, so that no spike is
/// lost. Whenever there are too many runs, neighbours are joined.
pub(super) struct Envelope {
    buckets: Vec<Bucket>,
    samples_per_bucket: u64,
}

/// A counter and a value.
type Point = (i64, f64);

#[derive(Clone)]
struct Bucket {
    samples: u64,
    /// Whether samples are missing just before it or inside it.
    has_gap: bool,
    /// For each channel, its lowest point and its highest.
    extremes: Vec<[Point; 2]>,
}

impl Bucket {
    fn join(&mut self, later: &Self) {
        self.samples += later.samples;
        self.has_gap |= later.has_gap;
        for ([low, high], [other_low, other_high]) in self.extremes.iter_mut().zip(&later.extremes)
        {
            if other_low.1 < low.1 || low.1.is_nan() {
                *low = *other_low;
            }
            if other_high.1 >= high.1 || high.1.is_nan() {
                *high = *other_high;
            }
        }
    }
}

impl Envelope {
    pub(super) fn new() -> Self {
        Self { buckets: Vec::new(), samples_per_bucket: 1 }
    }

    pub(super) fn add(&mut self, sample: &Sample) {
        let values = sample.values.iter();
        let extremes = values.map(|value| [(sample.counter as i64, value.as_f64()); 2]).collect();
        let new = Bucket { samples: 1, has_gap: sample.lost_before > 0, extremes };
        match self.buckets.last_mut() {
            // A gap begins a bucket, so that no line is drawn across it.
            Some(last) if last.samples < self.samples_per_bucket && !new.has_gap => last.join(&new),
            _ => self.buckets.push(new),
        }
        if self.buckets.len() > MAX_BUCKETS {
            self.halve();
        }
    }

    /// Joins neighbours, across gaps only if there are too many of those.
    fn halve(&mut self) {
        let gaps = self.buckets.iter().filter(|bucket| bucket.has_gap).count();
        let keeps_gaps = gaps < MAX_BUCKETS / 4;
        let mut is_single = false;
        for bucket in std::mem::take(&mut self.buckets) {
            match self.buckets.last_mut() {
                Some(last) if is_single && !(keeps_gaps && bucket.has_gap) => {
                    last.join(&bucket);
                    is_single = false;
                }
                _ => {
                    self.buckets.push(bucket);
                    is_single = true;
                }
            }
        }
        self.samples_per_bucket = self.samples_per_bucket.saturating_mul(2);
    }

    /// The points of a channel in order, with NaN for each gap.
    pub(super) fn line(&self, channel: usize) -> Vec<Point> {
        let mut points = Vec::new();
        for bucket in &self.buckets {
            let mut extremes = bucket.extremes[channel];
            extremes.sort_by_key(|point| point.0);
            points.extend(bucket.has_gap.then_some((extremes[0].0, f64::NAN)));
            points.extend(&extremes[..if extremes[0].0 == extremes[1].0 { 1 } else { 2 }]);
        }
        points
    }
}

#[test]
fn a_long_recording_stays_small_and_keeps_its_spike_and_its_gap() {
    let mut envelope = Envelope::new();
    let mut sample = Sample::default();
    for counter in (0..50_000).chain(60_001..100_000) {
        sample.counter = counter;
        sample.lost_before = if counter == 60_001 { 10_001 } else { 0 };
        sample.values = vec![wirestack_cdnet::Number::Unsigned((counter == 777).into())];
        envelope.add(&sample);
    }
    let line = envelope.line(0);
    assert!(line.len() <= 2 * MAX_BUCKETS + 1 && line.contains(&(777, 1.0)));
    let gap = line.iter().position(|point| point.1.is_nan()).unwrap();
    assert_eq!((line[gap - 1].0, line[gap + 1].0), (49_999, 60_001));
}
