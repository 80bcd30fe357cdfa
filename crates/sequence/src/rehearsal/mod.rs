//! Running a script in virtual time.

mod brewery;

use std::{fmt, time::Duration};

use wirestack_core::duration;

use crate::{
    Delta, Engine, Fault, Instruction, Name, Setup, Status, Temperature, Timestamp, Value,
    Variables,
};
use brewery::Brewery;

/// A script that loops would otherwise fill the memory before it reached its time limit.
const MAX_STEPS: usize = 100_000;
const TICK: Duration = Duration::from_secs(1);

/// A dry run against a simple model of a brewery.
///
/// Each enabled setpoint draws its sensor toward its setting at a steady rate, and enabled profiles
/// move their setpoints. Other sequences run only if the script can reach them.
#[derive(Debug, Clone)]
pub struct Rehearsal {
    setup: Setup,
    variables: Variables,
    changes: Vec<(Duration, Name, Option<Value>)>,
    /// In °C a second.
    rate: f64,
    ambient: f64,
    start: Timestamp,
    limit: Duration,
}

/// What happened in a [`Rehearsal`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Timeline {
    /// What happened when, in order.
    pub steps: Vec<(Duration, Step)>,
    /// Why it stopped.
    pub ending: Ending,
    /// When it stopped.
    pub duration: Duration,
    /// The index of the instruction that it stopped at.
    pub index: usize,
    /// The sensors and setpoints that the script touched, by name, as corners of a line in °C. NaN is a gap.
    pub series: Vec<(String, Vec<(Duration, f64)>)>,
}

/// One thing in a [`Timeline`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Step {
    /// The instruction at this index began.
    Instruction(usize),
    /// A variable was set or removed.
    Variable(Name, Option<Value>),
    /// The active instruction met a fault.
    Fault(Fault),
}

/// Why a [`Rehearsal`] stopped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// The script ran to its end.
    Finished,
    /// It waits for something that nothing will bring about.
    Stuck,
    /// It met a fault that nothing will clear.
    Failed(Fault),
    /// It was still running at the time limit.
    TimeLimit(Duration),
    /// It was still running after 100,000 steps.
    StepLimit,
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Finished => f.write_str("the script has finished"),
            Self::Stuck => f.write_str("this wait can never end"),
            Self::Failed(fault) => write!(f, "error {fault}"),
            Self::TimeLimit(limit) => {
                write!(f, "still running at the time limit of {}", duration::display(*limit))
            }
            Self::StepLimit => write!(f, "still looping at the limit of {MAX_STEPS} steps"),
        }
    }
}

impl Rehearsal {
    /// A rehearsal against `setup` whose clock begins at `start`.
    pub fn new(setup: Setup, start: Timestamp) -> Self {
        let limit = Duration::from_secs(90 * 86_400);
        Self {
            setup,
            variables: Variables::default(),
            changes: Vec::new(),
            rate: 1.0 / 60.0,
            ambient: 20.0,
            start,
            limit,
        }
    }

    /// The variables that the script sees at first.
    #[must_use]
    pub fn with_variables(self, variables: Variables) -> Self {
        Self { variables, ..self }
    }

    /// Sets a variable, or removes it, so long after the start.
    #[must_use]
    pub fn with_change(mut self, at: Duration, name: Name, value: Option<Value>) -> Self {
        self.changes.push((at, name, value));
        self.changes.sort_by_key(|change| change.0);
        self
    }

    /// How far temperatures move in a minute. The default is 1 °C.
    #[must_use]
    pub fn with_rate(self, per_minute: Delta) -> Self {
        Self { rate: per_minute.celsius().abs() / 60.0, ..self }
    }

    /// Where sensors with no known reading start. The default is 20 °C.
    #[must_use]
    pub fn with_ambient(self, temperature: Temperature) -> Self {
        Self { ambient: temperature.celsius(), ..self }
    }

    /// When to give up. The default is 90 days.
    #[must_use]
    pub fn with_limit(self, limit: Duration) -> Self {
        Self { limit: limit.min(duration::MAX), ..self }
    }

    /// Runs a script from its first instruction.
    pub fn run(&self, script: &[Instruction]) -> Timeline {
        let mut brewery = Brewery::new(self, script);
        let mut engine = Engine::new(script.iter().cloned());
        engine.set_enabled(true);
        let (mut steps, mut changes) = (Vec::new(), self.changes.iter().peekable());
        let mut entered = None;
        let ending = loop {
            let time = brewery.time;
            while let Some((_, name, value)) = changes.next_if(|change| change.0 <= time) {
                brewery.variables.patch([(name.clone(), value.clone())]);
                steps.push((time, Step::Variable(name.clone(), value.clone())));
            }
            let (index, known_fault) = (engine.index(), engine.fault());
            if entered.replace(index) != Some(index) && index < script.len() {
                steps.push((time, Step::Instruction(index)));
            }
            let others_due = brewery.update_others();
            engine.update(brewery.now(), &mut brewery.view(None));
            steps.extend(
                engine
                    .fault()
                    .filter(|fault| known_fault != Some(*fault))
                    .map(|fault| (time, Step::Fault(fault))),
            );
            let own_due = match engine.status() {
                Status::End => break Ending::Finished,
                _ if steps.len() >= MAX_STEPS => break Ending::StepLimit,
                Status::Next => continue,
                Status::Restart => {
                    entered = None;
                    Some(TICK)
                }
                Status::Wait if script[index] == Instruction::Wait => break Ending::Stuck,
                _ => engine.remaining(),
            };
            let change_due = changes.peek().map(|change| change.0 - time);
            let is_timed = own_due.is_some();
            // A fault clears only through a variable or another sequence, never through a temperature.
            let plant_due = brewery.next_change().filter(|_| {
                engine.fault().is_none() || others_due.is_some() || change_due.is_some()
            });
            let Some(due) =
                [own_due, others_due, change_due, plant_due].into_iter().flatten().min()
            else {
                break engine.fault().map_or(Ending::Stuck, Ending::Failed);
            };
            if time >= self.limit {
                break engine
                    .fault()
                    .filter(|_| !is_timed)
                    .map_or(Ending::TimeLimit(self.limit), Ending::Failed);
            }
            brewery.advance(due.max(TICK).min(self.limit - time));
        };
        Timeline {
            steps,
            ending,
            duration: brewery.time,
            index: engine.index(),
            series: brewery.into_series(),
        }
    }
}
