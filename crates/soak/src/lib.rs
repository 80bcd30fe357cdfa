//! A soak test for any wirestack driver that has a simulator.
//!
//! Several tasks use the driver at once, over a line that drops, delays, splits, flips, repeats and
//! reorders what is sent, while the device reboots and calls are cancelled. Every outcome is judged
//! by what the simulator really held. Describe your driver with a [`Subject`], and run it:
//!
//! ```no_run
//! # fn test(subject: impl wirestack_soak::Subject) {
//! let report = wirestack_soak::Soak::new(subject).run(20_000);
//! assert!(report.passed(), "{report}");
//! # }
//! ```
//!
//! `examples/modbus/tests` and `examples/nmea/tests` in the repository show whole subjects.

mod episode;
mod line;
mod observed;
mod report;
mod subject;

use std::{fmt, sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::runtime::Builder;

use episode::{Episode, Tempo};
pub use report::{Fault, Incident, Report};
pub use subject::{Cell, Subject};
pub use wirestack_transport::{FaultKind, Injected};

/// The usual timeout of a client, in time that costs nothing.
const VIRTUAL: Tempo = Tempo { timeout: Duration::from_secs(2), calls_per_task: 250 };
/// Short waits, and short episodes that run side by side.
const REAL: Tempo = Tempo { timeout: Duration::from_millis(200), calls_per_task: 25 };
const THREADS: usize = 4;
const EPISODES_AT_ONCE: u64 = 16;

/// Runs episodes, each with a new simulator, client and line that come from one seed.
pub struct Soak<S> {
    subject: Arc<S>,
    first_seed: u64,
}

impl<S: Subject> Soak<S> {
    /// Prepares a test of `subject`.
    pub fn new(subject: S) -> Self {
        Self { subject: Arc::new(subject), first_seed: 0 }
    }

    /// Sets the seed of the first episode. The default is 0.
    #[must_use]
    pub fn with_seed(self, first_seed: u64) -> Self {
        Self { first_seed, ..self }
    }

    /// Makes at least `calls` calls in virtual time. A seed always gives the same report.
    ///
    /// # Panics
    /// Inside a tokio runtime, or if the subject has no cells or one that cannot be opened.
    pub fn run(&self, calls: u64) -> Report {
        let mut report = Report::default();
        for seed in self.first_seed.. {
            let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
            let episode = Episode::play(self.subject.clone(), seed, VIRTUAL);
            report.add(runtime.expect("a runtime").block_on(episode));
            if report.calls() >= calls {
                break;
            }
        }
        report
    }

    /// Makes at least `calls` calls on several threads, to find races. That needs real time, so it
    /// manages a few hundred calls a second, and a seed does not replay it exactly.
    ///
    /// # Panics
    /// As [`run`](Self::run) does.
    pub fn run_on_threads(&self, calls: u64) -> Report {
        let runtime = Builder::new_multi_thread().worker_threads(THREADS).enable_time().build();
        let runtime = runtime.expect("a runtime");
        let mut report = Report::default();
        for first in (self.first_seed..).step_by(EPISODES_AT_ONCE as usize) {
            let episodes = (first..first + EPISODES_AT_ONCE)
                .map(|seed| Episode::play(self.subject.clone(), seed, REAL));
            for found in runtime.block_on(join_all(episodes)) {
                report.add(found);
            }
            if report.calls() >= calls {
                break;
            }
        }
        report
    }
}

impl<S> fmt::Debug for Soak<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Soak").field("first_seed", &self.first_seed).finish_non_exhaustive()
    }
}
