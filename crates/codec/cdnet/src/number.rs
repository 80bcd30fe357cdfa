//! The numbers in registers and waveforms.

use std::fmt;

use serde_json::Value;
use wirestack_core::{
    Error, Result,
    text::{self, quoted},
};

/// A number as a node holds it. Its `Display` form has the fewest digits that tell it apart.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Number {
    /// A signed integer of any width.
    Signed(i64),
    /// An unsigned integer of any width.
    Unsigned(u64),
    /// An `f32`.
    Float(f32),
    /// An `f64`.
    Double(f64),
}

impl Number {
    /// The nearest `f64`.
    pub fn as_f64(self) -> f64 {
        match self {
            Self::Signed(number) => number as f64,
            Self::Unsigned(number) => number as f64,
            Self::Float(number) => number.into(),
            Self::Double(number) => number,
        }
    }

    /// Appends the `Display` form to `out`, several times faster than `write!` does.
    #[inline]
    pub fn write_to(self, out: &mut String) {
        match self {
            Self::Signed(number) => out.push_str(itoa::Buffer::new().format(number)),
            Self::Unsigned(number) => out.push_str(itoa::Buffer::new().format(number)),
            Self::Float(number) => out.push_str(ryu::Buffer::new().format(number)),
            Self::Double(number) => out.push_str(ryu::Buffer::new().format(number)),
        }
    }

    /// As cdbus_gui shows hex: a sign, the magnitude in the digits of `size` bytes, and any fraction.
    pub(crate) fn hex(self, size: usize) -> String {
        let (magnitude, mut fraction) = match self {
            Self::Signed(number) => (number.unsigned_abs().into(), 0.0),
            Self::Unsigned(number) => (number.into(), 0.0),
            _ if self.as_f64().abs() < u128::MAX as f64 => {
                (self.as_f64().abs() as u128, self.as_f64().abs().fract())
            }
            _ => return self.to_string(),
        };
        let sign = if self.as_f64() < 0.0 { "-" } else { "" };
        let point = if fraction > 0.0 { "." } else { "" };
        let mut text = format!("{sign}0x{magnitude:0digits$x}{point}", digits = 2 * size);
        // A binary fraction always ends in hex too.
        while fraction > 0.0 {
            fraction *= 16.0;
            text.extend(char::from_digit(fraction as u32, 16));
            fraction = fraction.fract();
        }
        text
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        self.write_to(&mut text);
        f.write_str(&text)
    }
}

/// NaN and infinity become null.
impl From<Number> for Value {
    fn from(number: Number) -> Self {
        match number {
            Number::Signed(number) => number.into(),
            Number::Unsigned(number) => number.into(),
            Number::Float(number) => text::widen(number).into(),
            Number::Double(number) => number.into(),
        }
    }
}

/// A number, with its letter in a map and its name on the command line.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Scalar {
    letter: char,
    pub(crate) name: &'static str,
    pub(crate) size: usize,
}

pub(crate) const SCALARS: [Scalar; 10] = {
    const fn scalar(letter: char, name: &'static str, size: usize) -> Scalar {
        Scalar { letter, name, size }
    }
    [
        scalar('B', "u8", 1),
        scalar('b', "i8", 1),
        scalar('H', "u16", 2),
        scalar('h', "i16", 2),
        scalar('I', "u32", 4),
        scalar('i', "i32", 4),
        scalar('Q', "u64", 8),
        scalar('q', "i64", 8),
        scalar('f', "f32", 4),
        scalar('d', "f64", 8),
    ]
};

impl Scalar {
    pub(crate) fn range(self) -> Option<(i128, i128)> {
        let bits = 8 * self.size;
        match self.name.as_bytes()[0] {
            b'u' => Some((0, (1 << bits) - 1)),
            b'i' => Some((-(1 << (bits - 1)), (1 << (bits - 1)) - 1)),
            _ => None,
        }
    }

    pub(crate) fn from_letter(letter: char) -> Option<Self> {
        let letter = if letter == 'c' { 'B' } else { letter };
        SCALARS.into_iter().find(|scalar| scalar.letter == letter)
    }

    /// Reads the start of `bytes`, which must be long enough.
    #[inline]
    pub(crate) fn decode(self, bytes: &[u8]) -> Number {
        let raw = bytes[..self.size].iter().rev().fold(0, |raw, &byte| raw << 8 | u64::from(byte));
        let unused_bits = 64 - 8 * self.size;
        match self.letter {
            'f' => Number::Float(f32::from_bits(raw as u32)),
            'd' => Number::Double(f64::from_bits(raw)),
            'B' | 'H' | 'I' | 'Q' => Number::Unsigned(raw),
            _ => Number::Signed((raw << unused_bits).cast_signed() >> unused_bits),
        }
    }

    pub(crate) fn encode(self, typed: &str) -> Result<Vec<u8>> {
        let beyond =
            || Error::input(format!("{} is out of range for {}", quoted(typed), self.name));
        let raw = match self.range() {
            Some((low, high)) => Some(integer(typed)?)
                .filter(|number| (low..=high).contains(number))
                .ok_or_else(beyond)? as u64,
            None if self.size == 8 => float(typed)?.to_bits(),
            None => Some(float(typed)? as f32)
                .filter(|number| number.is_finite())
                .ok_or_else(beyond)?
                .to_bits()
                .into(),
        };
        Ok(raw.to_le_bytes()[..self.size].into())
    }
}

/// Whether a number in hex is negative, and its digits.
fn split_hex(typed: &str) -> Option<(bool, &str)> {
    let typed = typed.trim();
    let unsigned = typed.strip_prefix('-').unwrap_or(typed);
    let digits = unsigned.strip_prefix("0x").or(unsigned.strip_prefix("0X"))?;
    Some((unsigned != typed, digits))
}

fn integer(typed: &str) -> Result<i128> {
    match split_hex(typed) {
        Some((true, digits)) => text::integer::<i128>(&format!("0x{digits}")).map(|size| -size),
        _ => text::integer(typed),
    }
}

/// Also reads a hex fraction, such as `0x98.8` for 152.5.
fn float(typed: &str) -> Result<f64> {
    let Some((is_negative, digits)) = split_hex(typed) else { return text::number(typed) };
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let digit = |c: char| c.to_digit(16).map(f64::from);
    let size = whole.chars().try_fold(0.0, |sum, c| Some(sum * 16.0 + digit(c)?));
    let fraction = fraction.chars().try_rfold(0.0, |sum, c| Some((sum + digit(c)?) / 16.0));
    match size.zip(fraction).map(|(size, fraction)| size + fraction) {
        Some(size) if size.is_finite() && !whole.is_empty() => {
            Ok(if is_negative { -size } else { size })
        }
        _ => Err(Error::input(format!("{} is not a finite number", quoted(typed)))),
    }
}
