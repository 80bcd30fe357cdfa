//! The inverter's idea of time.

use std::{fmt, str::FromStr};

use jiff::{Timestamp, civil::DateTime, tz::Offset};
use wirestack_core::{Error, Result, text::quoted};

/// What a clock on the wall beside the inverter shows, in seconds since 1970-01-01 00:00.
///
/// The inverter counts local time as if it were UTC. So this is no instant: it has no zone, and it
/// jumps with daylight saving time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct WallTime(pub u32);

impl fmt::Display for WallTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let instant = Timestamp::from_second(self.0.into()).map_err(|_| fmt::Error)?;
        Offset::UTC.to_datetime(instant).fmt(f)
    }
}

/// Reads `2026-06-21`, `2026-06-21 14:30` or `2026-06-21T14:30:00`.
impl FromStr for WallTime {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let invalid = |why: &str| Error::input(format!("{} {why}", quoted(text)));
        if text.trim().parse::<Timestamp>().is_ok() {
            return Err(invalid(
                "has a time zone; the inverter keeps wall-clock time, so leave it out",
            ));
        }
        let civil: DateTime = text
            .trim()
            .parse()
            .map_err(|_| invalid("is not a time like 2026-06-21 or 2026-06-21T14:30"))?;
        let seconds = Offset::UTC
            .to_timestamp(civil)
            .ok()
            .and_then(|instant| instant.as_second().try_into().ok());
        seconds.map(Self).ok_or_else(|| invalid("is outside the years 1970 to 2105"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn has_no_zone_either_way() {
        assert_eq!("1970-01-02 00:01".parse(), Ok(WallTime(86_460)));
        assert_eq!(WallTime(86_460).to_string(), "1970-01-02T00:01:00");
        assert!("2026-06-21T14:30:00+02:00".parse::<WallTime>().is_err());
    }
}
