//! What a battery is asked to do.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};
use wirestack_core::{Error, Result, duration, text};

use crate::guards;

const USUAL_TIME: Duration = Duration::from_secs(3600);
const MAX_TIME: Duration = Duration::from_secs(7 * 86_400);

/// A way to take over a battery.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Mode {
    /// It does not discharge. The sun still charges it.
    Hold,
    /// It charges, from the grid if need be.
    Charge,
    /// It supplies the house down to a target. It exports nothing.
    Discharge,
}

impl Mode {
    pub(super) const ALL: [Self; 3] = [Self::Hold, Self::Charge, Self::Discharge];

    /// `hold`, `charge` or `discharge`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Hold => "hold",
            Self::Charge => "charge",
            Self::Discharge => "discharge",
        }
    }
}

/// A mode with its limits. As text it is written like `charge for=2h to=80% power=2kW`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Order {
    pub(super) mode: Mode,
    pub(super) time: Duration,
    /// From 0 to 1.
    pub(super) target: Option<f64>,
    pub(super) watts: Option<f32>,
}

impl Order {
    /// An order for one hour.
    pub fn new(mode: Mode) -> Self {
        Self { mode, time: USUAL_TIME, target: None, watts: None }
    }

    /// Sets the time after which the battery is handed back: from a second to a week.
    #[must_use]
    pub fn lasting(self, time: Duration) -> Self {
        Self { time, ..self }
    }

    /// Sets the charge at which to hand back. The default is the owner's `soc_max` or `soc_min`.
    #[must_use]
    pub fn to_percent(self, percent: f64) -> Self {
        Self { target: Some(percent / 100.0), ..self }
    }

    /// Sets the power of charging. The default is the model's limit.
    #[must_use]
    pub fn at_watts(self, watts: f32) -> Self {
        Self { watts: Some(watts), ..self }
    }

    /// Makes the checks that need no inverter.
    pub(crate) fn checked(self) -> Result<Self> {
        let fault = if !(Duration::from_secs(1)..=MAX_TIME).contains(&self.time) {
            "the time must be from a second to a week"
        } else if self.target.is_some() && self.mode == Mode::Hold {
            "a hold keeps the present charge, and takes no target"
        } else if self.target.is_some_and(|target| !(0.0..=1.0).contains(&target)) {
            "the target must be from 0% to 100%"
        } else if self.watts.is_some() && self.mode != Mode::Charge {
            "only a charge takes a power; a battery discharges as fast as the house needs"
        } else if self.watts.is_some_and(|watts| watts.is_nan() || watts <= 0.0) {
            "the power must be above zero"
        } else {
            return Ok(self);
        };
        Err(Error::input(fault))
    }
}

/// Reads `80%` or `0.8` as 80.
pub(crate) fn percent(typed: &str) -> Result<f64> {
    match typed.trim().strip_suffix('%') {
        Some(percent) => text::number(percent),
        None => match text::number(typed)? {
            ratio @ ..=1.0 => Ok(ratio * 100.0),
            percent => Err(Error::input(format!("per cent is written {percent}%"))),
        },
    }
}

impl FromStr for Order {
    type Err = Error;

    fn from_str(typed: &str) -> Result<Self> {
        let typed = typed.to_ascii_lowercase();
        let mut words = typed.split_whitespace();
        let name = words.next().unwrap_or_default();
        let mode = Mode::ALL.into_iter().find(|mode| mode.name() == name);
        let mut order =
            Self::new(mode.ok_or_else(|| text::unknown("mode", name, Mode::ALL.map(Mode::name)))?);
        for word in words {
            order = match word.split_once('=') {
                Some(("for", time)) => order.lasting(duration::parse(time)?),
                Some(("to", target)) => order.to_percent(percent(target)?),
                Some(("power", power)) => order.at_watts(guards::power_limit(power)?),
                _ => {
                    return Err(Error::input(format!(
                        "{} should be like for=2h, to=80% or power=2kW",
                        text::quoted(word)
                    )));
                }
            };
        }
        order.checked()
    }
}

/// What it would do, such as "charge the battery from the grid to 80% for up to 1h".
impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} the battery", self.mode.name())?;
        if self.mode == Mode::Charge {
            f.write_str(" from the grid")?;
            match self.watts {
                Some(watts) => write!(f, " at {watts} W")?,
                None => f.write_str(" at full power")?,
            }
        }
        if let Some(target) = self.target {
            write!(f, " to {:.0}%", target * 100.0)?;
        }
        write!(f, " for up to {}", duration::display(self.time))
    }
}
