//! Reading the same points again and again.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use tokio::time::Instant;
use wirestack_middleware::Settings;

use crate::{Device, Error, Outcomes, Reading, Result, Selector};

/// So many timeouts, with no answer before them, mean that the device is gone.
const SILENCES: usize = 2;
/// A point that keeps timing out is asked half as often each time, down to once in 2⁵ rounds.
const MAX_DOUBLINGS: u32 = 5;

/// Reads points in rounds, so that neither a dead device nor one absent point takes up all the time.
#[derive(Debug)]
pub struct Poller {
    /// Globs are expanded once, when the device first allows it.
    patterns: Vec<String>,
    points: Vec<Polled>,
    settings: Settings,
    /// How long the last round took in which something was read.
    took: Duration,
}

#[derive(Debug, Default)]
struct Polled {
    name: String,
    /// Where the user put it.
    rank: usize,
    /// Rounds in a row in which it got no answer.
    silences: u32,
    /// The rounds in which it is still to be skipped, with the error to repeat meanwhile.
    skips: Option<(u32, Error)>,
}

impl Poller {
    /// Polls names and globs, on a device that was opened with `settings`.
    pub fn new(patterns: impl IntoIterator<Item = impl Into<String>>, settings: &Settings) -> Self {
        Self {
            patterns: patterns.into_iter().map(Into::into).collect(),
            points: Vec::new(),
            settings: settings.clone(),
            took: Duration::ZERO,
        }
    }

    /// Polls exactly these points from now on. They are names, never globs. A point that was
    /// already being polled keeps its record of timeouts.
    pub fn set_points(&mut self, names: impl IntoIterator<Item = impl Into<String>>) {
        let mut earlier: HashMap<_, _> =
            self.points.drain(..).map(|point| (point.name.clone(), point)).collect();
        self.patterns.clear();
        for (rank, name) in names.into_iter().map(Into::into).enumerate() {
            let point = earlier.remove(&name).unwrap_or_default();
            self.points.push(Polled { name, rank, ..point });
        }
    }

    /// The age past which a value is stale, if a round begins `every` so often.
    pub fn shelf_life(&self, every: Duration) -> Duration {
        every.max(self.took).saturating_mul(2).saturating_add(self.settings.timeout())
    }

    /// Hands `sink` one outcome for each point, and for each glob that could not be expanded.
    pub async fn round(
        &mut self,
        device: &dyn Device,
        mut sink: impl FnMut(&str, Result<Reading>),
    ) {
        let start = Instant::now();
        let gone = self.expand(device, &mut sink).await;
        // Those that failed go last, so that they cannot hide a device that answers the others.
        self.points.sort_by_key(|point| (point.silences, point.rank));
        let due: Vec<_> = self
            .points
            .iter()
            .filter(|point| point.skips.is_none())
            .map(|point| point.name.clone())
            .collect();
        let due: Vec<_> = due.iter().map(String::as_str).collect();
        let mut outcomes = match gone {
            Some(error) => Outcomes::failed(&due, error),
            None => Outcomes::read(device, &due, &self.settings).await,
        };
        let mut has_answered = false;
        let mut silences = 0;
        for point in &mut self.points {
            if let Some((rounds, error)) = point.skips.take() {
                sink(&point.name, Err(error.clone()));
                point.skips = (rounds > 1 && has_answered).then_some((rounds - 1, error));
                continue;
            }
            // Only a request of its own can make a point cost time.
            let is_asked = outcomes.will_ask_for(&point.name);
            let Some((_, outcome)) = outcomes.next().await else { break };
            match &outcome {
                Ok(_) => {
                    has_answered = true;
                    point.silences = 0;
                    silences = 0;
                }
                Err(error @ Error::Timeout(_)) if is_asked => {
                    let rounds = (1 << point.silences.min(MAX_DOUBLINGS)) - 1;
                    point.skips = (has_answered && rounds > 0).then(|| (rounds, error.clone()));
                    point.silences = point.silences.saturating_add(1);
                    silences += 1;
                    if silences >= SILENCES {
                        outcomes.give_up(error.clone());
                    }
                }
                Err(_) => {}
            }
            sink(&point.name, outcome);
        }
        if has_answered {
            self.took = start.elapsed();
        }
    }

    /// Returns the error that shows the device to be out of reach, if there is one.
    async fn expand(
        &mut self,
        device: &dyn Device,
        sink: &mut impl FnMut(&str, Result<Reading>),
    ) -> Option<Error> {
        if self.patterns.is_empty() {
            return None;
        }
        let mut gone: Option<Error> = None;
        let mut selector = Selector::new(device);
        let mut known: HashSet<_> = self.points.iter().map(|point| point.name.clone()).collect();
        for pattern in std::mem::take(&mut self.patterns) {
            let names = match &gone {
                Some(error) => Err(error.clone()),
                None => selector.select(&pattern).await,
            };
            match names {
                Ok(names) => {
                    for name in names {
                        if known.insert(name.clone()) {
                            self.points.push(Polled {
                                name,
                                rank: self.points.len(),
                                ..Polled::default()
                            });
                        }
                    }
                }
                Err(error) => {
                    gone = error.is_transient().then(|| error.clone());
                    sink(&pattern, Err(error));
                    self.patterns.push(pattern);
                }
            }
        }
        gone
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering};

    use super::*;
    use crate::{Point, async_trait};

    /// It answers while it is on, except for points named `absent…`.
    struct Switched(AtomicBool);

    #[async_trait]
    impl Device for Switched {
        async fn list(&self) -> Result<Vec<Point>> {
            Ok(["absent1", "absent2", "absent3", "a", "b"]
                .map(|name| Point::new(name, "u8"))
                .into())
        }

        async fn read(&self, point: &str) -> Result<Reading> {
            if self.0.load(Ordering::Relaxed) && !point.starts_with("absent") {
                return Ok(Reading::new(1));
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
            Err(Error::Timeout(Duration::from_secs(1)))
        }
    }

    /// The points that were read, and the seconds that the round took.
    async fn round(poller: &mut Poller, device: &Switched) -> (String, u64) {
        let (start, mut read, mut count) = (Instant::now(), String::new(), 0);
        let note = |name: &str, outcome: Result<Reading>| {
            count += 1;
            read.extend(outcome.map(|_| name));
        };
        poller.round(device, note).await;
        assert_eq!(count, 5);
        (read, start.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn absent_points_neither_hide_nor_slow_the_rest_and_a_dead_device_is_cut_short() {
        let (mut poller, device) =
            (Poller::new(["*", "a"], &Settings::default()), Switched(true.into()));
        assert_eq!(round(&mut poller, &device).await, (String::new(), 2));
        round(&mut poller, &device).await;
        let mut seconds = 0;
        for _ in 0..60 {
            let (read, took) = round(&mut poller, &device).await;
            assert_eq!(read, "ab");
            seconds += took;
        }
        assert!(seconds <= 18, "{seconds}");

        device.0.store(false, Ordering::Relaxed);
        assert_eq!(round(&mut poller, &device).await, (String::new(), 2));
        device.0.store(true, Ordering::Relaxed);
        assert_eq!(round(&mut poller, &device).await.0, "ab");
    }
}
