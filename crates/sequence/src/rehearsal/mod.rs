//! Running a script in virtual time.

mod brewery;
mod reach;
mod view;

use std::{fmt, time::Duration};

use wirestack_core::duration;

use crate::{
    Delta, DigitalState, Engine, Fault, Instruction, Link, Name, Setup, Status, Temperature,
    Timestamp, Value, Variables,
};
use brewery::Brewery;

/// A script that loops would otherwise fill the memory before it reached its time limit.
const MAX_STEPS: usize = 100_000;
const TICK: Duration = Duration::from_secs(1);

/// A dry run against a simple model of a brewery.
///
/// Each enabled setpoint draws its sensor toward its setting at a steady rate, unless all its PIDs are
/// off. Enabled profiles move their setpoints, and a block that its claimer lets go of stays off until
/// it is set. Other sequences run only if the script can reach them, or they share its variables.
#[derive(Debug, Clone)]
pub struct Rehearsal {
    setup: Setup,
    variables: Variables,
    /// The block that `variables` stand for, and the one that the script is for.
    variables_block: Option<Link>,
    own_block: Option<Link>,
    /// What is done from outside, in order of time.
    events: Vec<(Duration, Event)>,
    fed_sensors: Vec<Link>,
    passes_waits: bool,
    /// In °C a second.
    rate: f64,
    ambient: f64,
    start: Timestamp,
    limit: Duration,
}

#[derive(Debug, Clone)]
enum Event {
    Variable(Name, Option<Value>),
    Reading(Link, Temperature),
    Skip,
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
    /// The switch of this name changed its state.
    Switch(String, DigitalState),
    /// Something that explains what follows, in words.
    Note(String),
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
            variables_block: None,
            own_block: None,
            events: Vec::new(),
            fed_sensors: Vec::new(),
            passes_waits: false,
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

    /// Says which block [the variables](Self::with_variables) stand for. Every sequence that links to
    /// it sees them, and their changes.
    #[must_use]
    pub fn with_variables_block(self, block: Link) -> Self {
        Self { variables_block: Some(block), ..self }
    }

    /// Says which Sequence block the script is for. It takes the place of that block's script.
    #[must_use]
    pub fn with_own_block(self, block: Link) -> Self {
        Self { own_block: Some(block), ..self }
    }

    /// Sets a variable, or removes it, so long after the start.
    #[must_use]
    pub fn with_change(self, at: Duration, name: Name, value: Option<Value>) -> Self {
        self.with_event(at, Event::Variable(name, value))
    }

    /// Gives a sensor a reading so long after the start, as a boil or a free rise would.
    #[must_use]
    pub fn with_reading(self, at: Duration, sensor: Link, reading: Temperature) -> Self {
        self.with_event(at, Event::Reading(sensor, reading))
    }

    /// Skips the instruction that is active so long after the start.
    #[must_use]
    pub fn with_skip(self, at: Duration) -> Self {
        self.with_event(at, Event::Skip)
    }

    fn with_event(mut self, at: Duration, event: Event) -> Self {
        self.events.push((at, event));
        self.events.sort_by_key(|(at, _)| *at);
        self
    }

    /// Takes it that something keeps writing this external sensor, so that it never times out.
    #[must_use]
    pub fn with_fed_sensor(mut self, sensor: Link) -> Self {
        self.fed_sensors.push(sensor);
        self
    }

    /// Says whether a manual `WAIT` is passed, with a note, if no [skip](Self::with_skip) is to come.
    /// By default the rehearsal is stuck there.
    #[must_use]
    pub fn passing_waits(self, passes_waits: bool) -> Self {
        Self { passes_waits, ..self }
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
        let mut events = &self.events[..];
        let mut entered = None;
        let ending = loop {
            let time = brewery.time;
            while let Some((_, event)) = events.first().filter(|(at, _)| *at <= time) {
                happen(event, &mut brewery, &mut engine);
                events = &events[1..];
            }
            let others_due = brewery.update_others(&mut engine);
            let index = engine.index();
            let known_fault = engine.fault();
            if engine.is_enabled() && entered.replace(index) != Some(index) && index < script.len()
            {
                brewery.record(Step::Instruction(index));
            }
            engine.update(brewery.now(), &mut brewery.view(None));
            if let Some(fault) = engine.fault().filter(|fault| known_fault != Some(*fault)) {
                brewery.record(Step::Fault(fault));
            }
            let own_due = match engine.status() {
                // A script that ends by disabling its own block shows PAUSED.
                Status::End | Status::Paused if index >= script.len() => break Ending::Finished,
                _ if brewery.steps.len() >= MAX_STEPS => break Ending::StepLimit,
                Status::Next => continue,
                Status::Restart => {
                    entered = None;
                    Some(TICK)
                }
                Status::Wait
                    if script[index] == Instruction::Wait
                        && !events.iter().any(|(_, event)| matches!(event, Event::Skip)) =>
                {
                    if !self.passes_waits {
                        break Ending::Stuck;
                    }
                    brewery.note("this waits until someone skips it; taken as skipped at once");
                    engine.skip_to(index + 1);
                    continue;
                }
                _ => engine.remaining(),
            };
            let event_due = events.first().map(|(at, _)| *at - time);
            let is_timed = own_due.is_some();
            // A fault clears only through an event or another sequence, never through a temperature.
            let plant_due = brewery.next_change().filter(|_| {
                engine.fault().is_none() || others_due.is_some() || event_due.is_some()
            });
            let Some(due) = [own_due, others_due, event_due, plant_due].into_iter().flatten().min()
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
        brewery.explain();
        Timeline {
            steps: std::mem::take(&mut brewery.steps),
            ending,
            duration: brewery.time,
            index: engine.index(),
            series: brewery.into_series(),
        }
    }
}

fn happen(event: &Event, brewery: &mut Brewery, engine: &mut Engine) {
    match event {
        Event::Variable(name, value) => {
            brewery.variables.patch([(name.clone(), value.clone())]);
            brewery.record(Step::Variable(name.clone(), value.clone()));
        }
        Event::Reading(sensor, reading) => {
            brewery.note(format_args!("{sensor} reads {reading}"));
            brewery.set_reading(sensor, reading.celsius());
        }
        Event::Skip => {
            brewery.note("the active instruction is skipped");
            engine.skip_to(engine.index() + 1);
        }
    }
}
