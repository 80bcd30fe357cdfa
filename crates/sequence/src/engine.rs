//! Running a script as the firmware does.

use std::{fmt, time::Duration};

use crate::{
    Action, Argument, Blocks, Instruction, Observation, Timestamp, Value, Variables, value::SCALE,
};

/// The pause before an unfinished instruction is tried again.
const WAIT_PAUSE: Duration = Duration::from_millis(10);
/// The pause after an error or a RESTART, and while there is nothing to run.
const IDLE_PAUSE: Duration = Duration::from_secs(1);

macro_rules! numbered {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $number:literal $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$variant_doc])* $variant = $number,)*
        }

        impl $name {
            /// The one with this number on the wire.
            pub fn from_number(number: i32) -> Option<Self> {
                match number {
                    $($number => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self {
                    $(Self::$variant => $text,)*
                })
            }
        }
    };
}

numbered! {
    /// What the last update did.
    #[derive(Default)]
    Status {
        /// There has been none.
        #[default]
        Unknown = 0 "UNKNOWN",
        /// Nothing: the sequence is disabled, and has not begun.
        Disabled = 1 "DISABLED",
        /// Nothing: the sequence is disabled part way.
        Paused = 2 "PAUSED",
        /// It finished an instruction.
        Next = 3 "NEXT",
        /// It found the instruction unfinished.
        Wait = 4 "WAIT",
        /// Nothing: there are no more instructions.
        End = 5 "END",
        /// It went back to the first instruction.
        Restart = 6 "RESTART",
        /// It met a [`Fault`].
        Error = 7 "ERROR",
    }
}

numbered! {
    /// Why an instruction cannot go on. None is fatal: the instruction is tried again.
    Fault {
        /// The opcode is unset or unknown.
        InvalidArgument = 1 "INVALID_ARGUMENT",
        /// The target is missing, or the wrong kind of block.
        InvalidTarget = 2 "INVALID_TARGET",
        /// The target has no value.
        InactiveTarget = 3 "INACTIVE_TARGET",
        /// The target is disabled.
        DisabledTarget = 4 "DISABLED_TARGET",
        /// The controller's clock is not set.
        SystemTimeNotAvailable = 5 "SYSTEM_TIME_NOT_AVAILABLE",
        /// The controller is a Spark 2 or 3.
        VariablesNotSupported = 6 "VARIABLES_NOT_SUPPORTED",
        /// No Variables block is linked, or it lacks the name.
        UndefinedVariable = 7 "UNDEFINED_VARIABLE",
        /// The variable is of another kind than the argument.
        InvalidVariable = 8 "INVALID_VARIABLE",
    }
}

numbered! {
    /// What a sequence does when its controller boots.
    #[derive(Default)]
    StoreMode {
        /// Keeps its place, and stays as enabled as it was.
        #[default]
        Restore = 0 "AT_RESTORE_INSTRUCTION_RESTORE_ENABLED",
        /// Keeps its place, and runs.
        RestoreEnabled = 1 "AT_RESTORE_INSTRUCTION_ALWAYS_ENABLED",
        /// Keeps its place, and pauses.
        RestoreDisabled = 2 "AT_RESTORE_INSTRUCTION_NEVER_ENABLED",
        /// Starts over, and stays as enabled as it was.
        First = 3 "AT_FIRST_INSTRUCTION_RESTORE_ENABLED",
        /// Starts over, and runs.
        FirstEnabled = 4 "AT_FIRST_INSTRUCTION_ALWAYS_ENABLED",
        /// Starts over, and waits to be enabled.
        FirstDisabled = 5 "AT_FIRST_INSTRUCTION_NEVER_ENABLED",
    }
}

/// The time of an update.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Now {
    uptime: Duration,
    utc: Option<Timestamp>,
}

impl Now {
    /// `uptime` is any steady clock, and `utc` is `None` while the controller's clock is unset.
    pub fn new(uptime: Duration, utc: Option<Timestamp>) -> Self {
        Self { uptime, utc }
    }
}

/// The state of one Sequence block.
#[derive(Debug, Clone, Default)]
pub struct Engine {
    /// `None` stands for an opcode that this crate does not know.
    instructions: Vec<Option<Instruction>>,
    is_enabled: bool,
    index: usize,
    status: Status,
    fault: Option<Fault>,
    elapsed: Duration,
    /// The uptime of the last update, if the timer was running then.
    last_update: Option<Duration>,
    /// The active instruction with its variables filled in, and their version.
    resolved: Option<(Option<u32>, Instruction)>,
    deadline: Option<Duration>,
}

impl Engine {
    /// A disabled sequence at its first instruction.
    pub fn new(instructions: impl IntoIterator<Item = Instruction>) -> Self {
        Self { instructions: instructions.into_iter().map(Some).collect(), ..Self::default() }
    }

    /// Pauses or resumes. Time spent paused does not count.
    pub fn set_enabled(&mut self, is_enabled: bool) {
        self.is_enabled = is_enabled;
        self.last_update = self.last_update.filter(|_| is_enabled);
    }

    /// Goes to an instruction and clears the timer, as `overrideState` does.
    pub fn skip_to(&mut self, index: usize) {
        (self.index, self.status, self.fault) = (index, Status::Unknown, None);
        (self.elapsed, self.last_update, self.resolved) = (Duration::ZERO, None, None);
    }

    /// Whether [`replace`](Self::replace) would keep the position: the sequence has not ended, and
    /// the opcodes before the active instruction stay the same.
    pub fn keeps_position(&self, new: &[Option<Instruction>]) -> bool {
        let opcodes = |list: &[Option<Instruction>]| -> Option<Vec<_>> {
            Some(
                list.get(..self.index)?
                    .iter()
                    .map(|entry| entry.as_ref().map(Instruction::opcode))
                    .collect(),
            )
        };
        self.index < self.instructions.len() && opcodes(&self.instructions) == opcodes(new)
    }

    /// Takes a new script, in which `None` is an unknown opcode. It starts over unless it
    /// [keeps its position](Self::keeps_position).
    pub fn replace(&mut self, new: Vec<Option<Instruction>>) {
        if !self.keeps_position(&new) {
            self.skip_to(0);
        }
        self.instructions = new;
        self.reload();
    }

    /// Makes the next update look its variables up again, as after a change of Variables block.
    pub fn reload(&mut self) {
        self.resolved = None;
    }

    /// Does what a boot does. The timer is never kept.
    pub fn reboot(&mut self, mode: StoreMode) {
        use StoreMode::*;
        self.skip_to(if matches!(mode, First | FirstEnabled | FirstDisabled) {
            0
        } else {
            self.index
        });
        self.is_enabled = match mode {
            Restore | First => self.is_enabled,
            RestoreEnabled | FirstEnabled => true,
            RestoreDisabled | FirstDisabled => false,
        };
    }

    /// Runs one instruction at most, and returns how long until the next update is due.
    pub fn update(&mut self, now: Now, blocks: &mut impl Blocks) -> Duration {
        (self.fault, self.deadline) = (None, None);
        if !self.is_enabled {
            self.status = if self.index == 0 && self.elapsed.is_zero() {
                Status::Disabled
            } else {
                Status::Paused
            };
            return IDLE_PAUSE;
        }
        if self.index >= self.instructions.len() {
            self.status = Status::End;
            return IDLE_PAUSE;
        }
        self.elapsed += self
            .last_update
            .replace(now.uptime)
            .map_or(Duration::ZERO, |last| now.uptime.saturating_sub(last));
        let (status, pause) = match self
            .resolve(blocks)
            .and_then(|instruction| self.execute(&instruction, now, blocks))
        {
            Ok(Status::Next) => {
                self.skip_to(self.index + 1);
                self.last_update = self.is_enabled.then_some(now.uptime);
                (Status::Next, Duration::ZERO)
            }
            Ok(Status::Restart) => {
                self.skip_to(0);
                (Status::Restart, IDLE_PAUSE)
            }
            Ok(status) => (status, WAIT_PAUSE),
            Err(fault) => {
                self.fault = Some(fault);
                (Status::Error, IDLE_PAUSE)
            }
        };
        self.status = status;
        pause
    }

    fn resolve(&mut self, blocks: &impl Blocks) -> Result<Instruction, Fault> {
        let variables = blocks.variables();
        let version = variables.ok().map(Variables::version);
        if let Some((_, instruction)) = self.resolved.as_ref().filter(|(seen, _)| *seen == version)
        {
            return Ok(instruction.clone());
        }
        self.resolved = None;
        let written = self.instructions[self.index].as_ref().ok_or(Fault::InvalidArgument)?;
        let instruction = written.try_map(|argument| match argument {
            Argument::Variable(name) => {
                variables?.get(&name).cloned().map(Argument::Value).ok_or(Fault::UndefinedVariable)
            }
            value => Ok(value),
        })?;
        let instruction = instruction.ok_or(Fault::InvalidVariable)?;
        self.resolved = Some((version, instruction.clone()));
        Ok(instruction)
    }

    /// Gives `Next`, `Wait` or `Restart`.
    fn execute(
        &mut self,
        instruction: &Instruction,
        now: Now,
        blocks: &mut impl Blocks,
    ) -> Result<Status, Fault> {
        use Instruction::*;
        let arguments = instruction.arguments();
        let target = match (instruction.opcode().role(), arguments.first()) {
            (Some(role), Some(Argument::Value(Value::Link(link)))) => {
                Some((link, blocks.observe(link, role).ok_or(Fault::InvalidTarget)?))
            }
            _ => None,
        };
        let seen = target.as_ref().map(|(_, seen)| seen.clone()).unwrap_or_default();
        let utc = now.utc.ok_or(Fault::SystemTimeNotAvailable);
        let reading = seen.value.map(fixed).ok_or(Fault::InactiveTarget);
        let celsius = |argument: &Argument<crate::Temperature>| {
            known(argument).map(|value| fixed(value.celsius()))
        };
        let margin =
            |argument: &Argument<crate::Delta>| known(argument).map(|value| fixed(value.celsius()));
        let mut act = |engine: &mut Self, action| {
            match (&target, action) {
                (Some((link, _)), Action::Enable(on)) if blocks.is_self(link) => {
                    engine.set_enabled(on)
                }
                (Some((link, _)), Action::StartSequence) if blocks.is_self(link) => {
                    engine.index = 0
                }
                (Some((link, _)), _) => blocks.act(link, action),
                (None, _) => {}
            }
            true
        };
        let is_done = match instruction {
            Restart => return Ok(Status::Restart),
            Comment(_) => true,
            Wait => false,
            Enable { .. } => act(self, Action::Enable(true)),
            Disable { .. } => act(self, Action::Enable(false)),
            SetSetpoint { setting, .. } => act(self, Action::Set(known(setting)?.celsius())),
            SetPwm { setting, .. } => act(self, Action::Set(known(setting)?.0)),
            SetDigital { setting, .. } => act(self, Action::Switch(known(setting)?)),
            StartProfile { .. } => act(self, Action::StartProfile(utc?)),
            StartSequence { .. } => act(self, Action::StartSequence),
            WaitDuration { duration } => {
                self.wait(Duration::from(known(duration)?).saturating_sub(self.elapsed))
            }
            WaitUntil { time } => self.wait_until(known(time)?, utc?),
            WaitProfile { .. } => {
                let utc = utc?;
                enabled(&seen)?.end.is_none_or(|end| self.wait_until(end, utc))
            }
            WaitTempBetween { lower, upper, .. } => {
                (celsius(lower)?..=celsius(upper)?).contains(&reading?)
            }
            WaitTempUnexpected { .. } if reading.is_err() => true,
            WaitTempNotBetween { lower, upper, .. } | WaitTempUnexpected { lower, upper, .. } => {
                !(celsius(lower)?..=celsius(upper)?).contains(&reading?)
            }
            WaitTempAbove { value, .. } => reading? >= celsius(value)?,
            WaitTempBelow { value, .. } => reading? <= celsius(value)?,
            WaitSetpoint { precision, .. } => excess(&seen)?.abs() <= margin(precision)?,
            WaitSetpointAbove { precision, .. } => excess(&seen)? >= margin(precision)?,
            WaitSetpointBelow { precision, .. } => -excess(&seen)? >= margin(precision)?,
            WaitDigital { .. } => seen.state == seen.desired_state,
            WaitDigitalEquals { state, .. } => seen.state == known(state)?,
            WaitSequence { .. } => match enabled(&seen)?.status {
                Status::Error => return Err(Fault::InactiveTarget),
                status => status == Status::End,
            },
        };
        Ok(if is_done { Status::Next } else { Status::Wait })
    }

    fn wait(&mut self, left: Duration) -> bool {
        self.deadline = Some(left).filter(|left| !left.is_zero());
        left.is_zero()
    }

    fn wait_until(&mut self, time: Timestamp, now: Timestamp) -> bool {
        self.wait(Duration::from_secs(time.0.saturating_sub(now.0).into()))
    }

    /// Whether it is enabled.
    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    /// The index of the active instruction, from 0.
    pub fn index(&self) -> usize {
        self.index
    }

    /// What the last update did.
    pub fn status(&self) -> Status {
        self.status
    }

    /// Why the last update failed, if it did.
    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    /// The time spent enabled on the active instruction.
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    /// How long after the last update the active wait will end, if it waits only for time.
    pub fn remaining(&self) -> Option<Duration> {
        self.deadline
    }

    /// The script, in which `None` is an unknown opcode.
    pub fn instructions(&self) -> &[Option<Instruction>] {
        &self.instructions
    }
}

/// The firmware compares in fixed point, which decides the cases on a boundary.
fn fixed(celsius: f64) -> i64 {
    ((celsius * SCALE).round_ties_even() as i32).into()
}

fn known<T: Copy>(argument: &Argument<T>) -> Result<T, Fault> {
    argument.value().copied().ok_or(Fault::UndefinedVariable)
}

fn enabled(seen: &Observation) -> Result<&Observation, Fault> {
    if seen.is_enabled { Ok(seen) } else { Err(Fault::DisabledTarget) }
}

/// How far a setpoint's value is above its setting.
fn excess(seen: &Observation) -> Result<i64, Fault> {
    let (value, setting) = enabled(seen)?.value.zip(seen.setting).ok_or(Fault::InactiveTarget)?;
    Ok(fixed(value) - fixed(setting))
}
