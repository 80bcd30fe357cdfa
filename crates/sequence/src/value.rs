//! The seven types of value, as text.

use std::{fmt, str::FromStr, time::Duration};

use wirestack_core::{
    Error, Result, duration,
    text::{self, quoted},
};

use crate::{Delta, TempUnit, Temperature, temperature::unit_of};

/// Controllers count in 4096ths, in 32 bits.
pub(crate) const SCALE: f64 = 4096.0;

pub(crate) fn within_range(number: f64, text: &str) -> Result<()> {
    match (number * SCALE).round().abs() <= f64::from(i32::MAX) {
        true => Ok(()),
        false => Err(Error::input(format!(
            "{} is out of range; a controller holds up to ±524287",
            quoted(text)
        ))),
    }
}

/// A number with no exponent, printed with at least one decimal.
pub(crate) struct Decimal(pub(crate) f64);

impl Decimal {
    /// The number that `text` starts with, and the rest.
    pub(crate) fn split(text: &str) -> Result<Option<(Self, &str)>> {
        let text = text.trim();
        let (number, rest) = text.split_at(
            text.find(|c: char| !c.is_ascii_digit() && !"+-.".contains(c)).unwrap_or(text.len()),
        );
        if rest.strip_prefix(',').is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
        {
            let mended = quoted(&text.replacen(',', ".", 1));
            return Err(Error::input(format!(
                "{} has a decimal comma; write {mended}",
                quoted(text)
            )));
        }
        Ok(number.parse().ok().map(|number| (Self(number), rest.trim_start())))
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.fract() == 0.0 { write!(f, "{:.1}", self.0) } else { write!(f, "{}", self.0) }
    }
}

/// A plain number, such as a duty cycle in percent.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Analog(pub f64);

impl FromStr for Analog {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match Decimal::split(text)? {
            Some((Decimal(number), "" | "%")) => within_range(number, text).map(|()| Self(number)),
            _ => Err(Error::input(format!(
                "{} is not a plain number; write it like `37.5`",
                quoted(text)
            ))),
        }
    }
}

impl fmt::Display for Analog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Decimal(self.0).fmt(f)
    }
}

/// The state of a switch. Numbers that newer firmware may add are kept.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct DigitalState(pub u32);

impl DigitalState {
    /// Off.
    pub const INACTIVE: Self = Self(0);
    /// On.
    pub const ACTIVE: Self = Self(1);
    /// Not known, as when the pin is out of reach.
    pub const UNKNOWN: Self = Self(2);
    /// On, with the polarity reversed.
    pub const REVERSE: Self = Self(3);

    const NAMES: [&str; 4] = ["STATE_INACTIVE", "STATE_ACTIVE", "STATE_UNKNOWN", "STATE_REVERSE"];
}

impl FromStr for DigitalState {
    type Err = Error;

    fn from_str(state: &str) -> Result<Self> {
        let upper = state.trim().to_ascii_uppercase();
        let is_meant = |(number, name): &(u32, &str)| {
            [name, &name["STATE_".len()..], &number.to_string()].contains(&upper.as_str())
        };
        match (0..).zip(Self::NAMES).find(is_meant) {
            Some((number, _)) => Ok(Self(number)),
            None if upper == "ON" => Ok(Self::ACTIVE),
            None if upper == "OFF" => Ok(Self::INACTIVE),
            None => Err(text::unknown("state", state, Self::NAMES)),
        }
    }
}

impl fmt::Display for DigitalState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::NAMES.get(self.0 as usize) {
            Some(name) => f.write_str(name),
            None => self.0.fmt(f),
        }
    }
}

/// A duration in whole seconds, written like `1h30m`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seconds(pub u32);

impl From<Seconds> for Duration {
    fn from(seconds: Seconds) -> Self {
        Self::from_secs(seconds.0.into())
    }
}

impl FromStr for Seconds {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parsed = duration::parse(text)?;
        let whole = Self(parsed.as_secs_f64().round() as u32);
        match parsed.subsec_nanos() {
            0 => Ok(whole),
            _ => Err(Error::input(format!(
                "{} is not a whole number of seconds; write `{whole}`",
                quoted(text)
            ))),
        }
    }
}

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&duration::display((*self).into()))
    }
}

/// Seconds since 1970 in UTC, written like `2026-06-21T14:30:00Z`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Timestamp(pub u32);

impl FromStr for Timestamp {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let invalid = |why: &str| Error::input(format!("{} {why}", quoted(text)));
        let seconds = match (text.parse::<jiff::Timestamp>(), text.parse::<i64>()) {
            (Ok(time), _) => time.as_second(),
            // A smaller number is more likely a year or a date than a time before 2001. 0 is no time.
            (_, Ok(seconds @ (0 | 1_000_000_000..))) => seconds,
            _ if text.parse::<jiff::civil::DateTime>().is_ok() => {
                return Err(invalid(
                    "has no time zone; write it like `2026-06-21T14:30:00Z` or `2026-06-21T16:30:00+02:00`",
                ));
            }
            _ => return Err(invalid("is not a time; write it like `2026-06-21T14:30:00Z`")),
        };
        seconds
            .try_into()
            .map(Self)
            .map_err(|_| invalid("is out of range; a controller counts from 1970 to 2106"))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        jiff::Timestamp::from_second(self.0.into()).map_err(|_| fmt::Error)?.fmt(f)
    }
}

/// A block. Text that is all digits is an id, and id 0 is no block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Link {
    /// By its number.
    Id(u32),
    /// By its name.
    Name(String),
}

impl Link {
    /// The link to a block as a script should show it: by its name, if a line can hold that name.
    pub fn to(id: u32, name: Option<&str>) -> Self {
        let is_special = |c: char| matches!(c, '\'' | '"' | '$' | '‘' | '’' | '“' | '”' | '„');
        let fits = |name: &&str| !name.contains(|c: char| c.is_control() || is_special(c));
        match name.filter(fits).map(str::parse) {
            Some(Ok(name @ Self::Name(_))) => name,
            _ => Self::Id(id),
        }
    }
}

impl FromStr for Link {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.trim().is_empty() {
            Err(Error::input("the block's name is empty"))
        } else if text.bytes().all(|byte| byte.is_ascii_digit()) {
            text::integer(text).map(Self::Id)
        } else {
            Ok(Self::Name(text.into()))
        }
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Id(id) => id.fmt(f),
            Self::Name(name) => f.write_str(name),
        }
    }
}

/// A type that is one of the kinds of [`Value`].
pub(crate) trait Typed: Sized + Into<Value> {
    const KIND: Kind;

    fn from_value(value: Value) -> Option<Self>;
}

macro_rules! values {
    ($($(#[$doc:meta])* $variant:ident($type:ty) $name:literal,)*) => {
        /// What an argument or a variable holds.
        #[derive(Debug, Clone, PartialEq)]
        #[non_exhaustive]
        pub enum Value {
            $($(#[$doc])* $variant($type),)*
        }

        /// The type of a [`Value`].
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Kind {
            $($(#[$doc])* $variant,)*
        }

        impl Kind {
            /// Every kind.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// Its name in a Variables block, such as `deltaTemp`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// Reads text as a value of this kind.
            pub fn parse(self, text: &str) -> Result<Value> {
                match self {
                    $(Self::$variant => text.parse().map(Value::$variant),)*
                }
            }
        }

        impl Value {
            /// Its type.
            pub fn kind(&self) -> Kind {
                match self {
                    $(Self::$variant(_) => Kind::$variant,)*
                }
            }
        }

        impl fmt::Display for Value {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    $(Self::$variant(value) => value.fmt(f),)*
                }
            }
        }

        $(impl From<$type> for Value {
            fn from(value: $type) -> Self {
                Self::$variant(value)
            }
        }

        impl Typed for $type {
            const KIND: Kind = Kind::$variant;

            fn from_value(value: Value) -> Option<Self> {
                if let Value::$variant(value) = value { Some(value) } else { None }
            }
        })*
    };
}

values! {
    /// The state of a switch.
    Digital(DigitalState) "digital",
    /// A plain number.
    Analog(Analog) "analog",
    /// A temperature.
    Temperature(Temperature) "temp",
    /// A difference between temperatures.
    Delta(Delta) "deltaTemp",
    /// A point in time.
    Timestamp(Timestamp) "timestamp",
    /// A length of time.
    Duration(Seconds) "duration",
    /// A block.
    Link(Link) "link",
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Value {
    /// Reads a value whose kind shows in how it is written, or is given as in `duration:90`.
    ///
    /// A bare number is of the `expected` kind, or else analog.
    pub fn infer(text: &str, expected: Option<Kind>) -> Result<Self> {
        let text = text.trim();
        let stated = text.split_once(':').and_then(|(name, rest)| {
            Some((Kind::ALL.iter().find(|kind| kind.name().eq_ignore_ascii_case(name))?, rest))
        });
        if let Some((kind, rest)) = stated {
            return kind.parse(rest);
        }
        if let Some(name) = text.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')) {
            return Kind::Link.parse(name);
        }
        let kind = match Decimal::split(text)? {
            Some((_, "")) => expected.unwrap_or(Kind::Analog),
            Some((_, "%")) => Kind::Analog,
            Some((_, unit)) => match unit_of(unit) {
                Some((true, _)) => Kind::Delta,
                Some((false, _)) => Kind::Temperature,
                None if duration::parse(text).is_ok() => Kind::Duration,
                None => expected.unwrap_or(Kind::Duration),
            },
            None if text.starts_with(|c: char| c.is_ascii_digit()) => Kind::Timestamp,
            None if expected != Some(Kind::Link) && text.parse::<DigitalState>().is_ok() => {
                Kind::Digital
            }
            None if expected == Some(Kind::Digital) => Kind::Digital,
            None => Kind::Link,
        };
        kind.parse(text)
    }

    pub(crate) fn unit(&self) -> Option<TempUnit> {
        match self {
            Self::Temperature(value) => Some(value.unit()),
            Self::Delta(value) => Some(value.unit()),
            _ => None,
        }
    }

    /// The value as the official service shows it: in `unit`, and to two decimals.
    #[must_use]
    pub fn rounded(self, unit: TempUnit) -> Self {
        // By way of text, since multiplying by 100 would round twice.
        let round = |number: f64| match (number * 4.0).fract() == 0.0 {
            // Quarters have two decimals at most, and most numbers in a script are such.
            true => number,
            false => format!("{number:.2}").parse().unwrap_or(number),
        };
        match self {
            Self::Analog(Analog(number)) => Analog(round(number)).into(),
            Self::Temperature(value) => Temperature::new(round(value.degrees(unit)), unit).into(),
            Self::Delta(value) => Delta::new(round(value.degrees(unit)), unit).into(),
            other => other,
        }
    }
}
