//! What an engine needs from the blocks that it drives.

use std::fmt;

use crate::{DigitalState, Fault, Link, Status, Timestamp, Variables};

/// The other blocks of a controller, as one sequence sees them.
pub trait Blocks {
    /// The state of a block, or `None` if it is missing or cannot take the role.
    fn observe(&self, target: &Link, role: Role) -> Option<Observation>;

    /// Changes a block, which [`observe`](Self::observe) has just found.
    fn act(&mut self, target: &Link, action: Action);

    /// The linked Variables block. The default is that there is none.
    fn variables(&self) -> Result<&Variables, Fault> {
        Err(Fault::UndefinedVariable)
    }

    /// Whether `target` is the running sequence itself, which the engine then handles.
    fn is_self(&self, _target: &Link) -> bool {
        false
    }
}

/// What an instruction needs its target to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// A block that can be enabled.
    Enabler,
    /// A temperature sensor.
    Sensor,
    /// A setpoint.
    Setpoint,
    /// A digital actuator or a valve.
    DigitalActuator,
    /// One of those, or a digital input.
    Digital,
    /// An analog actuator.
    AnalogActuator,
    /// A setpoint profile.
    Profile,
    /// A sequence.
    Sequence,
}

impl Role {
    /// The interfaces and block types that can take the role.
    pub fn interfaces(self) -> &'static [&'static str] {
        match self {
            Self::Enabler => &["EnablerInterface"],
            Self::Sensor => &["TempSensorInterface"],
            Self::Setpoint => &["SetpointSensorPairInterface"],
            Self::DigitalActuator => &["ActuatorDigitalInterface"],
            Self::Digital => &["DigitalInterface", "ActuatorDigitalInterface"],
            Self::AnalogActuator => &["ActuatorAnalogInterface"],
            Self::Profile => &["SetpointProfile"],
            Self::Sequence => &["Sequence"],
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Enabler => "a block that can be enabled",
            Self::Sensor => "a temperature sensor",
            Self::Setpoint => "a setpoint",
            Self::DigitalActuator => "a digital actuator",
            Self::Digital => "a digital actuator or input",
            Self::AnalogActuator => "an analog actuator",
            Self::Profile => "a setpoint profile",
            Self::Sequence => "a sequence",
        })
    }
}

/// The state of a block. Start from the default, and fill in what the block has.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Observation {
    /// Whether it is enabled.
    pub is_enabled: bool,
    /// What a sensor or a setpoint measures, in °C.
    pub value: Option<f64>,
    /// What a setpoint aims for, in °C.
    pub setting: Option<f64>,
    /// The state of a digital block.
    pub state: DigitalState,
    /// The state that a digital actuator is meant to have.
    pub desired_state: DigitalState,
    /// The time of a profile's last point.
    pub end: Option<Timestamp>,
    /// The status of a sequence.
    pub status: Status,
}

/// A change that an instruction makes.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Action {
    /// Enable or disable it.
    Enable(bool),
    /// Store this setting: °C for a setpoint, a plain number for an analog actuator.
    Set(f64),
    /// Store this state.
    Switch(DigitalState),
    /// Make this the profile's start.
    StartProfile(Timestamp),
    /// Put the sequence back to its first instruction.
    StartSequence,
}
