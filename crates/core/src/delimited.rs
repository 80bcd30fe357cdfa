//! A decoder for protocols whose frames end in a delimiter, such as lines of text.

use crate::{Damage, Decoded, Decoder, Span};

/// Cuts a stream at a delimiter. A frame is given without it, and empty frames are padding.
///
/// A frame is delivered whole or not at all, because the tail of a number is a number too. So a
/// pause does not end a frame, and after any loss the bytes up to the next delimiter are skipped.
///
/// ```
/// use wirestack_core::{Decoded, Decoder, Delimited};
///
/// let mut decoder = Delimited::lines();
/// let mut lines = Vec::new();
/// for piece in ["12", "5.000\r\n"] {
///     decoder.feed(piece.as_bytes(), |_, item| lines.push(item.map(<[u8]>::to_vec)));
///     decoder.quiet(|_, item| lines.push(item.map(<[u8]>::to_vec)));
/// }
/// assert_eq!(lines, [Decoded::Frame(b"125.000".to_vec())]);
/// ```
#[derive(Debug, Clone)]
pub struct Delimited {
    delimiters: [u8; 2],
    limit: usize,
    is_pause_a_loss: bool,
    /// The frame in progress, which began at `start`.
    frame: Vec<u8>,
    start: u64,
    offset: u64,
    /// Why the frame in progress will be skipped.
    damage: Option<Damage>,
}

impl Delimited {
    /// Frames that end in `delimiter`.
    pub fn new(delimiter: u8) -> Self {
        Self {
            delimiters: [delimiter; 2],
            limit: 64 << 10,
            is_pause_a_loss: false,
            frame: Vec::new(),
            start: 0,
            offset: 0,
            damage: None,
        }
    }

    /// Lines that end in LF, CR or both.
    pub fn lines() -> Self {
        Self { delimiters: *b"\r\n", ..Self::new(b'\n') }
    }

    /// Sets the length of the longest frame. The default is 64 KiB.
    #[must_use]
    pub fn with_limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    /// Skips the bytes before the first delimiter. Use it for a device that is already talking when
    /// the line is opened, unless its frames have a start mark that shows them to be whole.
    #[must_use]
    pub fn joining_midway(self) -> Self {
        Self { damage: Some(Damage::Truncated), ..self }
    }

    /// Skips a frame in which the line went [quiet](Decoder::quiet). Use it where there is no
    /// checksum and the line can lose the end of a frame, which would join it to the next.
    #[must_use]
    pub fn treating_pauses_as_loss(self) -> Self {
        Self { is_pause_a_loss: true, ..self }
    }

    fn append(&mut self, bytes: &[u8]) {
        self.offset += bytes.len() as u64;
        if self.frame.len() + bytes.len() > self.limit {
            self.damage.get_or_insert(Damage::TooLong(self.limit));
        }
        if self.damage.is_none() {
            self.frame.extend_from_slice(bytes);
        }
    }

    /// Ends the frame in progress with a delimiter of `delimiter_len` bytes.
    fn end(&mut self, delimiter_len: u64, sink: &mut impl FnMut(Span, Decoded<&[u8]>)) {
        let is_empty = self.offset == self.start;
        self.offset += delimiter_len;
        match self.damage.take() {
            _ if is_empty => {}
            Some(damage) => sink(self.start..self.offset, Decoded::Skipped(damage)),
            None => sink(self.start..self.offset, Decoded::Frame(&self.frame)),
        }
        self.frame.clear();
        self.start = self.offset;
    }
}

impl Decoder for Delimited {
    type Frame<'a> = &'a [u8];

    fn feed(&mut self, mut bytes: &[u8], mut sink: impl FnMut(Span, Decoded<&[u8]>)) {
        while let Some(end) = bytes.iter().position(|byte| self.delimiters.contains(byte)) {
            self.append(&bytes[..end]);
            self.end(1, &mut sink);
            bytes = &bytes[end + 1..];
        }
        self.append(bytes);
    }

    fn quiet(&mut self, _: impl FnMut(Span, Decoded<&[u8]>)) {
        if self.is_pause_a_loss && self.offset > self.start {
            self.damage.get_or_insert(Damage::Truncated);
        }
    }

    fn finish(&mut self, mut sink: impl FnMut(Span, Decoded<&[u8]>)) {
        self.damage.get_or_insert(Damage::Truncated);
        self.end(0, &mut sink);
        // If this was a gap in a capture, the stream resumes at any place in a frame.
        self.damage = Some(Damage::Truncated);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Feeds `script`, in which `~` is a pause and `|` a gap. Damage is shown as `!`.
    fn play(mut decoder: Delimited, script: &str) -> String {
        let mut found = Vec::new();
        let mut sink = |_: Span, item: Decoded<&[u8]>| {
            found.push(String::from_utf8_lossy(item.into_result().unwrap_or(b"!")).into_owned());
        };
        for byte in script.bytes() {
            match byte {
                b'~' => decoder.quiet(&mut sink),
                b'|' => decoder.finish(&mut sink),
                _ => decoder.feed(&[byte], &mut sink),
            }
        }
        found.join(" ")
    }

    #[test]
    fn the_tail_of_a_line_is_never_a_line() {
        let lines = Delimited::lines;
        assert_eq!(play(lines(), "12~5.000\r\n\n7\r"), "125.000 7");
        assert_eq!(play(lines().treating_pauses_as_loss(), "12~5.000\n~7\n"), "! 7");
        assert_eq!(play(lines().with_limit(3), "125.000\n7\n"), "! 7");
        assert_eq!(play(lines().joining_midway(), "5.000\n7\n"), "! 7");
        assert_eq!(play(lines(), "1|5.000\n7\n8|"), "! ! 7 !");
    }
}
