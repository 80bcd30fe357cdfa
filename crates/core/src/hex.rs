//! Bytes as hexadecimal text.

use crate::{Error, Result};

/// Lower-case hex with no separators.
pub fn encode(bytes: &[u8]) -> String {
    let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect()
}

/// Reads hex in either case, with any spaces, line breaks, commas, colons and `0x` between bytes.
pub fn decode(text: &str) -> Result<Vec<u8>> {
    let (mut parser, mut bytes) = (Parser::default(), Vec::new());
    parser.feed(text, &mut bytes)?;
    parser.finish()?;
    Ok(bytes)
}

/// [`decode`] for text that arrives in pieces.
#[derive(Debug, Default)]
pub struct Parser {
    high: Option<u8>,
    line: u64,
    column: u64,
}

impl Parser {
    /// Appends the bytes that `text` completes to `out`.
    pub fn feed(&mut self, text: &str, out: &mut Vec<u8>) -> Result<()> {
        for c in text.chars() {
            self.column += 1;
            match (c.to_digit(16), self.high.take()) {
                (Some(low), Some(high)) => out.push(high << 4 | low as u8),
                (Some(high), None) => self.high = Some(high as u8),
                (None, Some(0)) if matches!(c, 'x' | 'X') => {}
                (None, _) if !(c.is_whitespace() || matches!(c, ',' | ':')) => {
                    return Err(self.error(&format!("{c:?} is not a hex digit")));
                }
                (None, Some(_)) => return Err(self.error("a byte needs two hex digits")),
                (None, None) if c == '\n' => (self.line, self.column) = (self.line + 1, 0),
                (None, None) => {}
            }
        }
        Ok(())
    }

    /// Fails if the text ended in the middle of a byte.
    pub fn finish(&self) -> Result<()> {
        self.high.map_or(Ok(()), |_| Err(self.error("a byte needs two hex digits")))
    }

    fn error(&self, cause: &str) -> Error {
        Error::input(format!("line {}, column {}: {cause}", self.line + 1, self.column))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_every_common_separator() {
        assert_eq!(decode("0x2B, 0X01:04\r\n 0a0B"), Ok(vec![0x2b, 1, 4, 10, 11]));
    }

    #[test]
    fn half_a_byte_is_never_joined_to_the_next() {
        assert_eq!(
            decode("2b\n1 4").unwrap_err().to_string(),
            "line 2, column 2: a byte needs two hex digits"
        );
        assert!(decode("2b0").is_err());
        assert!(decode("2g").unwrap_err().to_string().contains("'g'"));
    }
}
