//! Durations as people write them: `250ms`, `1.5h`, `1h 30m`.

use std::time::Duration;

use crate::{Error, Result, text::quoted};

/// The longest duration that [`parse`] takes. Any clock can add it without overflow.
pub const MAX: Duration = Duration::from_secs(u32::MAX as u64);

/// Reads numbers with the units `d`, `h`, `m`, `s` and `ms`, or those spelt out. A lone number is
/// seconds.
pub fn parse(text: &str) -> Result<Duration> {
    let invalid = |why: &str| Error::input(format!("{} is not a duration: {why}", quoted(text)));
    if text.contains(',') {
        return Err(invalid("write a decimal point, not a decimal comma"));
    }
    let lower = text.trim().to_ascii_lowercase();
    let (mut rest, mut seconds, mut last_unit) = (lower.as_str(), 0.0, f64::INFINITY);
    loop {
        let (number, tail) = split_while(rest, |c| c.is_ascii_digit() || c == '.');
        let (unit, tail) = split_while(tail.trim_start(), |c| c.is_ascii_alphabetic());
        let number: f64 =
            number.parse().map_err(|_| invalid("write it like 500ms, 90s or 1h30m"))?;
        let unit = match unit {
            "d" | "day" | "days" => 86_400.0,
            "h" | "hour" | "hours" => 3600.0,
            "m" | "min" | "minute" | "minutes" => 60.0,
            "s" | "sec" | "second" | "seconds" => 1.0,
            "ms" => 0.001,
            "" if last_unit.is_infinite() && tail.is_empty() => 1.0,
            "" => return Err(invalid("a number is missing its unit")),
            _ => return Err(invalid("the units are d, h, m, s and ms")),
        };
        if unit >= last_unit {
            return Err(invalid("give each unit once, largest first"));
        }
        (rest, seconds, last_unit) = (tail.trim_start(), seconds + number * unit, unit);
        if rest.is_empty() {
            break;
        }
    }
    if seconds > MAX.as_secs_f64() {
        return Err(invalid("the limit is 136 years"));
    }
    Ok(Duration::from_micros((seconds * 1e6).round() as u64))
}

fn split_while(text: &str, wanted: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !wanted(c)).unwrap_or(text.len()))
}

/// Writes a duration to the millisecond, as in `1d2h`, `1m30s` or `250ms`.
pub fn display(duration: Duration) -> String {
    let mut left = duration.as_millis();
    let mut text = String::new();
    for (unit, size) in [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)]
    {
        if left >= size {
            text += &format!("{}{unit}", left / size);
            left %= size;
        }
    }
    if text.is_empty() { "0s".into() } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_every_spelling() {
        for (text, millis) in [
            ("1h10m5s", 4_205_000),
            ("1h 30m", 5_400_000),
            ("1.5H", 5_400_000),
            ("2d", 172_800_000),
            ("90", 90_000),
            (" 250 ms", 250),
        ] {
            assert_eq!(parse(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        assert_eq!(display(Duration::from_millis(90_061_001)), "1d1h1m1s1ms");
    }

    #[test]
    fn names_the_cause_of_a_refusal() {
        for (text, cause) in [
            ("1,5h", "comma"),
            ("1h30", "unit"),
            ("5x", "units"),
            ("-1s", "like"),
            ("", "like"),
            ("1m1m", "once"),
            ("99999d", "limit"),
        ] {
            assert!(parse(text).unwrap_err().to_string().contains(cause), "{text}");
        }
    }
}
