//! The decoder trait and what comes out of it.

use std::fmt;

/// Byte offsets in the stream, counted from the decoder's first byte.
pub type Span = std::ops::Range<u64>;

/// Turns a byte stream into frames.
///
/// Every decoder gives the same items for any split of the stream, finds the next frame after
/// damage and holds a bounded amount of memory. Each byte lies in the span of some item, unless the
/// protocol calls it padding.
pub trait Decoder {
    /// A frame. It may borrow from the decoder, so that decoding allocates nothing.
    type Frame<'a>;

    /// Takes the next bytes, and hands `sink` each item that they complete.
    fn feed(&mut self, bytes: &[u8], sink: impl FnMut(Span, Decoded<Self::Frame<'_>>));

    /// Tells the decoder that the line has paused. More bytes may follow.
    fn quiet(&mut self, _sink: impl FnMut(Span, Decoded<Self::Frame<'_>>)) {}

    /// Ends the input, and hands `sink` whatever was still held.
    fn finish(&mut self, sink: impl FnMut(Span, Decoded<Self::Frame<'_>>));
}

/// One thing found in a stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Decoded<F> {
    /// A frame that passed every check.
    Frame(F),
    /// A frame that failed its checksum: good for guessing which request to repeat, and no more.
    Corrupt(F),
    /// Bytes that made no frame.
    Skipped(Damage),
}

impl<F> Decoded<F> {
    /// Converts the frame and keeps the verdict.
    pub fn map<T>(self, convert: impl FnOnce(F) -> T) -> Decoded<T> {
        match self {
            Self::Frame(frame) => Decoded::Frame(convert(frame)),
            Self::Corrupt(frame) => Decoded::Corrupt(convert(frame)),
            Self::Skipped(damage) => Decoded::Skipped(damage),
        }
    }

    /// The frame if it is sound, or else what was wrong.
    pub fn into_result(self) -> Result<F, Damage> {
        match self {
            Self::Frame(frame) => Ok(frame),
            Self::Corrupt(_) => Err(Damage::Checksum),
            Self::Skipped(damage) => Err(damage),
        }
    }
}

/// Why bytes were given up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Damage {
    /// They lay outside any frame.
    Noise,
    /// A frame began and did not end.
    Truncated,
    /// The checksum did not fit.
    Checksum,
    /// A frame outgrew the decoder's limit, given in bytes.
    TooLong(usize),
    /// A frame broke the rule named.
    Malformed(&'static str),
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Noise => f.write_str("bytes outside any frame"),
            Self::Truncated => f.write_str("a frame was cut short"),
            Self::Checksum => f.write_str("wrong CRC"),
            Self::TooLong(limit) => write!(f, "a frame is over the limit of {limit} bytes"),
            Self::Malformed(rule) => f.write_str(rule),
        }
    }
}

impl std::error::Error for Damage {}
