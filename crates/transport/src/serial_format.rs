//! The shape of one character on a serial line.

use std::{fmt, str::FromStr};

use tokio_serial::{DataBits, Parity, SerialPortBuilder, StopBits};
use wirestack_core::{Error, Result, text::quoted};

/// Data bits, parity and stop bits, written like `8N1` or `7E2`. The default is `8N1`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SerialFormat {
    data_bits: DataBits,
    parity: Parity,
    stop_bits: StopBits,
}

impl SerialFormat {
    pub(crate) fn apply(self, port: SerialPortBuilder) -> SerialPortBuilder {
        port.data_bits(self.data_bits).parity(self.parity).stop_bits(self.stop_bits)
    }
}

impl Default for SerialFormat {
    fn default() -> Self {
        Self { data_bits: DataBits::Eight, parity: Parity::None, stop_bits: StopBits::One }
    }
}

impl FromStr for SerialFormat {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let invalid = || {
            Error::input(format!(
                "{} should be like 8N1: 5 to 8 data bits, N, E or O for the parity, and 1 or 2 stop bits",
                quoted(text)
            ))
        };
        let [data_bits, parity, stop_bits] = *text.trim().replace('-', "").as_bytes() else {
            return Err(invalid());
        };
        Ok(Self {
            data_bits: data_bits.wrapping_sub(b'0').try_into().map_err(|()| invalid())?,
            parity: match parity.to_ascii_uppercase() {
                b'N' => Parity::None,
                b'E' => Parity::Even,
                b'O' => Parity::Odd,
                _ => return Err(invalid()),
            },
            stop_bits: stop_bits.wrapping_sub(b'0').try_into().map_err(|()| invalid())?,
        })
    }
}

impl fmt::Display for SerialFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parity = match self.parity {
            Parity::None => 'N',
            Parity::Even => 'E',
            Parity::Odd => 'O',
        };
        write!(f, "{}{parity}{}", u8::from(self.data_bits), u8::from(self.stop_bits))
    }
}

#[test]
fn a_format_is_read_in_any_usual_spelling_and_nothing_else_is() {
    for (typed, meant) in [("8N1", "8N1"), ("7e2", "7E2"), (" 8-O-1", "8O1")] {
        assert_eq!(typed.parse::<SerialFormat>().unwrap().to_string(), meant);
    }
    for typed in ["", "9N1", "8X1", "8N3", "8N1.5", "é1"] {
        assert!(typed.parse::<SerialFormat>().is_err(), "{typed}");
    }
}
