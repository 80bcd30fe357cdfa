//! The 24 instructions, typed, and their printed form.

use std::{convert::Infallible, fmt, str::FromStr};

use wirestack_core::{Error, Result, text};

use crate::{
    Analog, Delta, DigitalState, Kind, Link, Name, Role, Seconds, TempUnit, Temperature, Timestamp,
    Value, value::Typed,
};

/// A value, or the variable that will give it.
#[derive(Debug, Clone, PartialEq)]
pub enum Argument<T = Value> {
    /// Written out.
    Value(T),
    /// Written as `$name`.
    Variable(Name),
}

impl<T> Argument<T> {
    /// The value, unless it is a variable.
    pub fn value(&self) -> Option<&T> {
        match self {
            Self::Value(value) => Some(value),
            Self::Variable(_) => None,
        }
    }
}

fn untyped<T: Typed + Clone>(argument: &Argument<T>) -> Argument {
    match argument {
        Argument::Value(value) => Argument::Value(value.clone().into()),
        Argument::Variable(name) => Argument::Variable(name.clone()),
    }
}

fn typed<T: Typed>(argument: Argument) -> Option<Argument<T>> {
    match argument {
        Argument::Value(value) => T::from_value(value).map(Argument::Value),
        Argument::Variable(name) => Some(Argument::Variable(name)),
    }
}

macro_rules! instructions {
    ($($(#[$doc:meta])* $variant:ident $name:literal $(on $role:ident)? $({ $($key:ident: $type:ty),* })?;)*) => {
        /// One line of a script. `FromStr` reads it, and `Display` prints the official form.
        #[derive(Debug, Clone, PartialEq)]
        #[non_exhaustive]
        pub enum Instruction {
            $($(#[$doc])* $variant $({ $(#[doc = concat!("`", stringify!($key), "=`")] $key: Argument<$type>),* })?,)*
            /// The text after a `#`. It does nothing, but takes up an index.
            Comment(String),
        }

        /// An [`Instruction`] without its arguments.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Opcode {
            $($(#[$doc])* $variant,)*
            /// Does nothing.
            Comment,
        }

        impl Opcode {
            /// Every opcode.
            pub const ALL: &[Self] = &[$(Self::$variant,)* Self::Comment];

            /// Its name in a script and in protobuf.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                    Self::Comment => "COMMENT",
                }
            }

            /// The names and kinds of its arguments, in the order that they are printed.
            pub fn parameters(self) -> &'static [(&'static str, Kind)] {
                match self {
                    $(Self::$variant => &[$($((stringify!($key), <$type>::KIND)),*)?],)*
                    Self::Comment => &[],
                }
            }

            /// What its `target` must be, if it has one.
            pub fn role(self) -> Option<Role> {
                match self {
                    $($(Self::$variant => Some(Role::$role),)?)*
                    _ => None,
                }
            }

            /// The instruction with these arguments, unless they do not fit its [parameters](Self::parameters).
            pub fn with(self, arguments: impl IntoIterator<Item = Argument>) -> Option<Instruction> {
                let mut arguments = arguments.into_iter();
                let instruction = match self {
                    $(Self::$variant => Instruction::$variant $({ $($key: typed(arguments.next()?)?),* })?,)*
                    Self::Comment => Instruction::Comment(String::new()),
                };
                arguments.next().is_none().then_some(instruction)
            }
        }

        impl Instruction {
            /// Its opcode.
            pub fn opcode(&self) -> Opcode {
                match self {
                    $(Self::$variant { .. } => Opcode::$variant,)*
                    Self::Comment(_) => Opcode::Comment,
                }
            }

            /// Its arguments, in the order of [`Opcode::parameters`].
            pub fn arguments(&self) -> Vec<Argument> {
                match self {
                    $(Self::$variant $({ $($key),* })? => vec![$($(untyped($key)),*)?],)*
                    Self::Comment(_) => Vec::new(),
                }
            }
        }
    };
}

instructions! {
    /// Goes back to the first instruction.
    Restart "RESTART";
    /// Enables a block.
    Enable "ENABLE" on Enabler { target: Link };
    /// Disables a block.
    Disable "DISABLE" on Enabler { target: Link };
    /// Waits until someone skips it.
    Wait "WAIT";
    /// Waits for a length of time, not counting pauses.
    WaitDuration "WAIT_DURATION" { duration: Seconds };
    /// Waits for a point in time.
    WaitUntil "WAIT_UNTIL" { time: Timestamp };
    /// Waits until a sensor is within the bounds, both included.
    WaitTempBetween "WAIT_TEMP_BETWEEN" on Sensor { target: Link, lower: Temperature, upper: Temperature };
    /// Waits until a sensor is outside the bounds.
    WaitTempNotBetween "WAIT_TEMP_NOT_BETWEEN" on Sensor { target: Link, lower: Temperature, upper: Temperature };
    /// Waits until a sensor is outside the bounds, or has no reading.
    WaitTempUnexpected "WAIT_TEMP_UNEXPECTED" on Sensor { target: Link, lower: Temperature, upper: Temperature };
    /// Waits until a sensor is at or above a value.
    WaitTempAbove "WAIT_TEMP_ABOVE" on Sensor { target: Link, value: Temperature };
    /// Waits until a sensor is at or below a value.
    WaitTempBelow "WAIT_TEMP_BELOW" on Sensor { target: Link, value: Temperature };
    /// Changes a setpoint, without enabling it.
    SetSetpoint "SET_SETPOINT" on Setpoint { target: Link, setting: Temperature };
    /// Waits until a setpoint's value is within `precision` of its setting.
    WaitSetpoint "WAIT_SETPOINT" on Setpoint { target: Link, precision: Delta };
    /// Waits until a setpoint's value is `precision` or more above its setting.
    WaitSetpointAbove "WAIT_SETPOINT_ABOVE" on Setpoint { target: Link, precision: Delta };
    /// Waits until a setpoint's value is `precision` or more below its setting.
    WaitSetpointBelow "WAIT_SETPOINT_BELOW" on Setpoint { target: Link, precision: Delta };
    /// Sets the desired state of a digital actuator.
    SetDigital "SET_DIGITAL" on DigitalActuator { target: Link, setting: DigitalState };
    /// Waits until a digital actuator is in its desired state.
    WaitDigital "WAIT_DIGITAL" on DigitalActuator { target: Link };
    /// Waits until a digital actuator or input is in a state.
    WaitDigitalEquals "WAIT_DIGITAL_EQUALS" on Digital { target: Link, state: DigitalState };
    /// Sets an analog actuator.
    SetPwm "SET_PWM" on AnalogActuator { target: Link, setting: Analog };
    /// Makes a profile start now, without enabling it.
    StartProfile "START_PROFILE" on Profile { target: Link };
    /// Waits until a profile is past its last point.
    WaitProfile "WAIT_PROFILE" on Profile { target: Link };
    /// Puts a sequence back to its first instruction, without enabling it.
    StartSequence "START_SEQUENCE" on Sequence { target: Link };
    /// Waits until a sequence has ended.
    WaitSequence "WAIT_SEQUENCE" on Sequence { target: Link };
}

impl FromStr for Opcode {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = Self::ALL.iter().find(|opcode| opcode.name().eq_ignore_ascii_case(name));
        found.copied().ok_or_else(|| {
            text::unknown("instruction", name, Self::ALL.iter().map(|opcode| opcode.name()))
        })
    }
}

impl Instruction {
    /// Replaces each argument. One that comes back as another kind is a `None`.
    pub(crate) fn try_map<E>(
        &self,
        mut change: impl FnMut(Argument) -> Result<Argument, E>,
    ) -> Result<Option<Self>, E> {
        if let Self::Comment(_) = self {
            return Ok(Some(self.clone()));
        }
        let arguments: Result<Vec<_>, E> = self.arguments().into_iter().map(&mut change).collect();
        Ok(self.opcode().with(arguments?))
    }

    /// The instruction with each value [as the official service shows it](Value::rounded).
    #[must_use]
    pub fn rounded(&self, unit: TempUnit) -> Self {
        self.map_values(|value| value.rounded(unit))
    }

    /// `change` must keep the kind of each value.
    pub(crate) fn map_values(&self, change: impl Fn(Value) -> Value) -> Self {
        let Ok(changed) = self.try_map::<Infallible>(|argument| match argument {
            Argument::Value(value) => Ok(Argument::Value(change(value))),
            variable => Ok(variable),
        });
        changed.unwrap_or_else(|| self.clone())
    }
}

impl fmt::Display for Instruction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Self::Comment(text) = self {
            return write!(f, "#{text}");
        }
        f.write_str(self.opcode().name())?;
        for (index, ((key, _), argument)) in
            self.opcode().parameters().iter().zip(self.arguments()).enumerate()
        {
            write!(f, "{} {key}=", if index == 0 { "" } else { "," })?;
            match argument {
                Argument::Variable(name) => write!(f, "${name}")?,
                Argument::Value(Value::Link(Link::Name(name))) if name.contains('\'') => {
                    write!(f, "\"{name}\"")?
                }
                Argument::Value(Value::Link(Link::Name(name)))
                    if name.contains(|c: char| c.is_whitespace() || ",=#\"".contains(c)) =>
                {
                    write!(f, "'{name}'")?
                }
                Argument::Value(value) => value.fmt(f)?,
            }
        }
        Ok(())
    }
}

impl FromStr for Instruction {
    type Err = Error;

    fn from_str(line: &str) -> Result<Self> {
        crate::line::parse(line).map(|parsed| parsed.instruction).map_err(|problems| {
            Error::Input(
                problems.into_iter().map(|problem| problem.message).collect::<Vec<_>>().join("; "),
            )
        })
    }
}
