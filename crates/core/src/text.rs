//! Text from people and devices: decoding it, showing it safely, and guessing what was meant.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::{Error, Result};

/// Decodes a text file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, and
/// with any line ends, which become `\n`. A legacy code page is refused, not guessed.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let mut text = String::new();
    Reader::default().feed(bytes, true, &mut text)?;
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text })
}

/// [`decode`] for bytes that arrive in pieces. It leaves line ends as they are.
#[derive(Default)]
pub struct Reader {
    start: Vec<u8>,
    decoder: Option<encoding_rs::Decoder>,
    lines: usize,
}

impl Reader {
    /// Appends the text that `bytes` complete to `out`. `last` marks the end of the input.
    pub fn feed(&mut self, bytes: &[u8], last: bool, out: &mut String) -> Result<()> {
        let Some(decoder) = &mut self.decoder else {
            self.start.extend_from_slice(bytes);
            if self.start.len() < 4 && !last {
                return Ok(());
            }
            let start = std::mem::take(&mut self.start);
            self.decoder = Some(sniff(&start)?.new_decoder());
            return self.feed(&start, last, out);
        };
        let before = out.len();
        out.reserve(bytes.len().saturating_mul(3).saturating_add(16));
        let (result, _) = decoder.decode_to_string_without_replacement(bytes, out, last);
        self.lines += out[before..].matches('\n').count();
        match result {
            DecoderResult::InputEmpty => Ok(()),
            _ => Err(Error::input(format!(
                "line {}: not UTF-8 or UTF-16 text; save the file as UTF-8",
                self.lines + 1
            ))),
        }
    }
}

impl std::fmt::Debug for Reader {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Reader").finish_non_exhaustive()
    }
}

/// The encoding to assume where there is no byte-order mark.
fn sniff(start: &[u8]) -> Result<&'static Encoding> {
    match start {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => {
            Err(Error::input("this is UTF-32 or not text; save the file as UTF-8"))
        }
        [1..0x80, 0, ..] => Ok(UTF_16LE),
        [0, 1..0x80, ..] => Ok(UTF_16BE),
        _ => Ok(UTF_8),
    }
}

/// Escapes control and direction characters, so that text cannot steer a terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    let steers = |c: char| {
        c.is_control()
            || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
    };
    if !text.contains(steers) {
        return Cow::Borrowed(text);
    }
    let mut safe = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if steers(c) { safe.extend(c.escape_default()) } else { safe.push(c) }
    }
    Cow::Owned(safe)
}

/// Quotes input for an error message: printable, and cut short if it is long.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("`{}…`", printable(&text[..end])),
        None => format!("`{}`", printable(text)),
    }
}

/// The three names at most that `typed` most resembles, best first.
pub fn nearest<'a>(typed: &str, names: impl IntoIterator<Item = &'a str>) -> Vec<&'a str> {
    let typed: String = typed.chars().take(100).collect::<String>().to_lowercase();
    let mut scored: Vec<_> = names
        .into_iter()
        .filter(|name| name.len() <= 400)
        .map(|name| {
            let lower = name.to_lowercase();
            let likeness = strsim::normalized_damerau_levenshtein(&typed, &lower);
            let is_part = typed.len() > 2 && lower.contains(&typed);
            (if is_part { 0.6 + likeness * 0.4 } else { likeness }, name)
        })
        .filter(|(score, _)| *score >= 0.6)
        .collect();
    scored.sort_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(b.1)));
    scored.into_iter().take(3).map(|(_, name)| name).collect()
}

/// The error for a name that is not among `names`. It lists them if they are few, and suggests the
/// nearest. `what` says what kind of thing was wanted, such as `"object"`.
pub fn unknown<'a>(what: &str, typed: &str, names: impl IntoIterator<Item = &'a str>) -> Error {
    let names: Vec<_> = names.into_iter().collect();
    let mut message = format!("unknown {what} {}", quoted(typed));
    let near: Vec<_> = nearest(typed, names.iter().copied()).into_iter().map(quoted).collect();
    if !near.is_empty() {
        message += &format!("; did you mean {}?", near.join(" or "));
    }
    if (1..=24).contains(&names.len()) {
        message += &format!(" (known: {})", printable(&names.join(", ")));
    }
    Error::Input(message)
}

/// Reads `true`, `on`, `yes`, `1` and their opposites, in any case.
pub fn boolean(text: &str) -> Result<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "on" | "yes" | "1" => Ok(true),
        "false" | "off" | "no" | "0" => Ok(false),
        _ => Err(Error::input(format!("{} is not true or false", quoted(text)))),
    }
}

/// Reads a whole number, decimal or `0x` hex, that must fit `T`.
pub fn integer<T: TryFrom<i128>>(text: &str) -> Result<T> {
    let trimmed = text.trim();
    let number = match trimmed.strip_prefix("0x").or_else(|| trimmed.strip_prefix("0X")) {
        Some(digits) if !digits.starts_with(['+', '-']) => i128::from_str_radix(digits, 16),
        // Home automation sends whole numbers as "2.0".
        _ => trimmed.strip_suffix(".0").unwrap_or(trimmed).parse(),
    };
    let number =
        number.map_err(|_| Error::input(format!("{} is not a whole number", quoted(text))))?;
    T::try_from(number).map_err(|_| {
        Error::input(format!("{number} is out of range for {}", std::any::type_name::<T>()))
    })
}

/// Reads a finite number.
pub fn number(text: &str) -> Result<f64> {
    match text.trim().parse::<f64>() {
        Ok(number) if number.is_finite() => Ok(number),
        _ if text.rsplit_once(',').is_some_and(|(_, rest)| rest.trim().len() == 3) => {
            Err(Error::input(format!(
                "{} has a decimal comma or a thousands separator; write a point for the first, and leave out the second",
                quoted(text)
            )))
        }
        _ if text.contains(',') => {
            Err(Error::input(format!("{} has a decimal comma; write a point", quoted(text))))
        }
        _ => Err(Error::input(format!("{} is not a finite number", quoted(text)))),
    }
}

/// Reads a number that an `f32` has room for.
pub fn float(text: &str) -> Result<f32> {
    Some(number(text)? as f32)
        .filter(|number| number.is_finite())
        .ok_or_else(|| Error::input(format!("{} is out of range for f32", quoted(text))))
}

/// Reads a probability, from 0 to 1.
pub fn chance(text: &str) -> Result<f64> {
    match number(text)? {
        chance @ 0.0..=1.0 => Ok(chance),
        _ => Err(Error::input("a chance is a number from 0 to 1")),
    }
}

/// Widens an `f32` to the `f64` that prints the same digits: 0.1, not 0.10000000149.
pub fn widen(value: f32) -> f64 {
    value.to_string().parse().unwrap_or(f64::from(value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(order).collect::<Vec<_>>()
        };
        for file in [
            "a°\r\nb".into(),
            "\u{feff}a°\rb".into(),
            utf16("\u{feff}a°\r\nb", u16::to_le_bytes),
            utf16("\u{feff}a°\nb", u16::to_be_bytes),
            utf16("a°\nb", u16::to_le_bytes),
        ] {
            assert_eq!(decode(&file).unwrap(), "a°\nb");
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert!(decode(b"ok\n20\xb0C").unwrap_err().to_string().starts_with("line 2: not UTF-8"));
    }

    #[test]
    fn escape_codes_stay_text() {
        assert_eq!(printable("\x1b[2J°\n\u{202e}"), "\\u{1b}[2J°\\n\\u{202e}");
    }

    #[test]
    fn suggests_the_nearest_name_first() {
        assert_eq!(
            nearest("batery.soc", ["battery.soh", "grid", "battery.soc"]),
            ["battery.soc", "battery.soh"]
        );
    }

    #[test]
    fn numbers_are_never_guessed() {
        assert_eq!(integer::<u8>("0xFF"), Ok(255));
        assert!(
            integer::<u8>("256").is_err()
                && integer::<u8>("1.5").is_err()
                && integer::<i8>("0x-1").is_err()
        );
        assert!(number("nan").is_err() && number("1,5").is_err());
    }
}
