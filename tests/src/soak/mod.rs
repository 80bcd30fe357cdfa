//! The soak test of the built-in drivers.

mod subjects;

use wirestack_soak::{Report, Soak, Subject};

/// A driver under test.
#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub enum Driver {
    /// RCT, alone with its inverter.
    Rct,
    /// RCT, with another client whose answers the inverter copies to it.
    RctShared,
    /// Cbox.
    Cbox,
    /// Cbox, with the firmware of 2026.
    Cbox2026,
    /// CDNET, with nodes of every dialect.
    Cdnet,
}

/// How much to run.
#[derive(Debug, Clone, Copy)]
pub struct Plan {
    /// The seed of the first episode.
    pub seed: u64,
    /// The least number of calls.
    pub calls: u64,
    /// Whether to use several threads and real time, rather than virtual time.
    pub on_threads: bool,
}

impl Plan {
    fn run(self, subject: impl Subject) -> Report {
        let soak = Soak::new(subject).with_seed(self.seed);
        if self.on_threads { soak.run_on_threads(self.calls) } else { soak.run(self.calls) }
    }
}

impl Driver {
    /// Runs the test.
    pub fn soak(self, plan: Plan) -> Report {
        match self {
            Self::Rct => plan.run(subjects::Rct { is_shared: false }),
            Self::RctShared => plan.run(subjects::Rct { is_shared: true }),
            Self::Cbox => plan.run(subjects::Cbox { proto: "proto=a58d8532" }),
            Self::Cbox2026 => plan.run(subjects::Cbox { proto: "proto=5bab8b2d" }),
            Self::Cdnet => plan.run(subjects::Cdnet),
        }
    }
}
