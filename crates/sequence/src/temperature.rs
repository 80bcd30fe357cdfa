//! Temperatures and their differences, which keep the unit that they were written in.

use std::{fmt, str::FromStr};

use wirestack_core::{Error, Result, text::quoted};

use crate::value::{Decimal, within_range};

/// A temperature scale.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum TempUnit {
    /// `C`
    #[default]
    Celsius,
    /// `F`
    Fahrenheit,
}

impl TempUnit {
    /// How many of its degrees make one degree Celsius, and where it puts 0 °C.
    fn slope_and_zero(self) -> (f64, f64) {
        match self {
            Self::Celsius => (1.0, 0.0),
            Self::Fahrenheit => (1.8, 32.0),
        }
    }
}

impl FromStr for TempUnit {
    type Err = Error;

    fn from_str(unit: &str) -> Result<Self> {
        match unit.trim().trim_start_matches(DEGREE_SIGNS).to_ascii_lowercase().as_str() {
            "c" | "degc" | "celsius" => Ok(Self::Celsius),
            "f" | "degf" | "fahrenheit" => Ok(Self::Fahrenheit),
            _ => Err(Error::input(format!("{} is not C or F", quoted(unit)))),
        }
    }
}

impl fmt::Display for TempUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Celsius { "C" } else { "F" })
    }
}

/// The real one, and the two that keyboards offer in its place.
const DEGREE_SIGNS: [char; 3] = ['°', 'º', '˚'];

macro_rules! degrees {
    ($(#[$doc:meta])* $name:ident, $is_delta:literal, $prefix:literal) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
        pub struct $name {
            degrees: f64,
            unit: TempUnit,
        }

        impl $name {
            /// So many degrees of `unit`.
            pub fn new(degrees: f64, unit: TempUnit) -> Self {
                Self { degrees, unit }
            }

            /// So many degrees Celsius.
            pub fn from_celsius(degrees: f64) -> Self {
                Self::new(degrees, TempUnit::Celsius)
            }

            /// The unit that it was given in.
            pub fn unit(self) -> TempUnit {
                self.unit
            }

            /// Its size in degrees Celsius.
            pub fn celsius(self) -> f64 {
                self.degrees(TempUnit::Celsius)
            }

            /// Its size in degrees of `unit`.
            pub fn degrees(self, unit: TempUnit) -> f64 {
                if unit == self.unit {
                    return self.degrees;
                }
                let ((from, from_zero), (to, to_zero)) = (self.unit.slope_and_zero(), unit.slope_and_zero());
                if $is_delta { self.degrees / from * to } else { (self.degrees - from_zero) / from * to + to_zero }
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                let (degrees, unit) = parse(text, $is_delta)?;
                let parsed = Self::new(degrees, unit);
                within_range(parsed.celsius(), text).map(|()| parsed)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}{}{}", Decimal(self.degrees), $prefix, self.unit)
            }
        }
    };
}

degrees!(
    /// A temperature, written like `65C` or `-4 °F`.
    Temperature, false, ""
);
degrees!(
    /// A difference between temperatures, written like `0.5dC` or `1dF`.
    Delta, true, "d"
);

/// Whether `unit` marks a difference, and its scale.
pub(crate) fn unit_of(unit: &str) -> Option<(bool, TempUnit)> {
    let unit =
        unit.replace(DEGREE_SIGNS, "").replace('℃', "C").replace('℉', "F").to_ascii_lowercase();
    let delta =
        || unit.strip_prefix("delta_").or_else(|| unit.strip_prefix(['d', 'Δ']))?.parse().ok();
    unit.parse().ok().map(|scale| (false, scale)).or_else(|| Some((true, delta()?)))
}

fn parse(text: &str, wants_delta: bool) -> Result<(f64, TempUnit)> {
    let (what, prefix) = if wants_delta {
        ("a temperature difference", "d")
    } else {
        ("an absolute temperature", "")
    };
    let (Decimal(degrees), unit) = Decimal::split(text)?.ok_or_else(|| {
        Error::input(format!(
            "{} is not {what}; write it like `2.5{prefix}C` or `40{prefix}F`",
            quoted(text)
        ))
    })?;
    let either = format!("write `{degrees}{prefix}C` or `{degrees}{prefix}F`");
    Err(Error::Input(match unit_of(unit) {
        Some((is_delta, scale)) if is_delta == wants_delta => return Ok((degrees, scale)),
        Some((is_delta, scale)) => {
            let found = if is_delta { "a delta" } else { "an absolute temperature" };
            let wanted = if is_delta { what } else { "a delta" };
            format!(
                "{} is {found}, but {wanted} belongs here; write `{degrees}{prefix}{scale}`",
                quoted(text)
            )
        }
        None if unit.trim_matches(DEGREE_SIGNS).is_empty() => {
            format!("{} is missing its unit; {either}", quoted(text))
        }
        None => format!(
            "{} is not a unit of temperature here; use `{prefix}C` or `{prefix}F`",
            quoted(unit)
        ),
    }))
}
