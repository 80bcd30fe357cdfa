//! The units of quantities.

use wirestack_core::{Error, Result, duration, text};
use wirestack_sequence::{Delta, TempUnit, Temperature};

use crate::proto::brewblox::UnitType;

/// The unit that a field has on the wire.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Unit {
    Temperature,
    Delta,
    PerDegree,
    /// With its name, and its length in seconds.
    Time(&'static str, f64),
    /// One that is never converted.
    Other(&'static str),
}

impl Unit {
    pub(crate) fn from_number(number: i32) -> Option<Self> {
        Some(match UnitType::try_from(number).ok()? {
            UnitType::NotSet => return None,
            UnitType::Celsius => Self::Temperature,
            UnitType::DeltaCelsius => Self::Delta,
            UnitType::InverseCelsius => Self::PerDegree,
            UnitType::Second => Self::Time("second", 1.0),
            UnitType::Minute => Self::Time("minute", 60.0),
            UnitType::Hour => Self::Time("hour", 3600.0),
            UnitType::DeltaCelsiusPerSecond => Self::Other("delta_degC / second"),
            UnitType::DeltaCelsiusPerMinute => Self::Other("delta_degC / minute"),
            UnitType::DeltaCelsiusPerHour => Self::Other("delta_degC / hour"),
            UnitType::DeltaCelsiusMultSecond => Self::Other("delta_degC * second"),
            UnitType::DeltaCelsiusMultMinute => Self::Other("delta_degC * minute"),
            UnitType::DeltaCelsiusMultHour => Self::Other("delta_degC * hour"),
            UnitType::MilliBar => Self::Other("millibar"),
            UnitType::Volt => Self::Other("volt"),
            UnitType::Ohm => Self::Other("ohm"),
            UnitType::MilliLiter => Self::Other("milliliter"),
            UnitType::MilliLiterPerSecond => Self::Other("milliliter / second"),
            UnitType::Millisecond => Self::Time("millisecond", 0.001),
        })
    }

    #[inline]
    pub(crate) fn name(self, user: TempUnit) -> &'static str {
        let pick =
            |celsius, fahrenheit| if user == TempUnit::Celsius { celsius } else { fahrenheit };
        match self {
            Self::Temperature => pick("degC", "degF"),
            Self::Delta => pick("delta_degC", "delta_degF"),
            Self::PerDegree => pick("1 / degC", "1 / degF"),
            Self::Time(name, _) | Self::Other(name) => name,
        }
    }

    pub(crate) fn convert(self, value: f64, from: TempUnit, to: TempUnit) -> f64 {
        match self {
            Self::Temperature => Temperature::new(value, from).degrees(to),
            Self::Delta => Delta::new(value, from).degrees(to),
            Self::PerDegree => Delta::new(value, to).degrees(from),
            Self::Time(..) | Self::Other(_) => value,
        }
    }

    /// Converts `value` of the unit `name` to the wire's unit. With no name, it is in the user's.
    pub(crate) fn accept(self, value: f64, name: Option<&str>, user: TempUnit) -> Result<f64> {
        let Some(name) = name else { return Ok(self.convert(value, user, TempUnit::Celsius)) };
        let tidy = |name: &str| name.replace(' ', "").replace('°', "deg").to_ascii_lowercase();
        let is_named = |scale: &TempUnit| tidy(self.name(*scale)) == tidy(name);
        if let Some(scale) = [TempUnit::Celsius, TempUnit::Fahrenheit].into_iter().find(is_named) {
            return Ok(self.convert(value, scale, TempUnit::Celsius));
        }
        let length = match name.trim() {
            "millisecond" | "milliseconds" => Some(0.001),
            unit if unit.starts_with(char::is_alphabetic) => {
                duration::parse(&format!("1{unit}")).ok().map(|one| one.as_secs_f64())
            }
            _ => None,
        };
        match (self, length) {
            (Self::Time(_, own), Some(length)) => Ok(value * length / own),
            _ => Err(Error::input(format!(
                "the unit {} does not fit a field in {}",
                text::quoted(name),
                self.name(user)
            ))),
        }
    }

    /// Reads what a person types, such as `18.5C`, `2dF`, `1h30m` or a bare number.
    pub(crate) fn parse(self, typed: &str, user: TempUnit) -> Result<f64> {
        if let Ok(number) = text::number(typed) {
            return self.accept(number, None, user);
        }
        match self {
            Self::Temperature => typed.parse().map(Temperature::celsius),
            Self::Delta => typed.parse().map(Delta::celsius),
            Self::Time(_, own) => Ok(duration::parse(typed)?.as_secs_f64() / own),
            Self::PerDegree => match typed.split_once('/') {
                Some((number, scale)) => {
                    let number = number.trim_end();
                    Ok(self.convert(
                        text::number(number.strip_suffix(" 1").unwrap_or(number))?,
                        scale.parse()?,
                        TempUnit::Celsius,
                    ))
                }
                None => text::number(typed),
            },
            Self::Other(name) => text::number(typed.trim().trim_end_matches(name)),
        }
    }
}
