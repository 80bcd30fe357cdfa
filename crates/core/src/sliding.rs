//! A decoder for protocols with no start marker, where only the checksum shows a frame.

use crate::{Damage, Decoded, Decoder, Span};

/// Bounds the buffer however much is fed at once.
const CHUNK: usize = 8192;

/// Recognises a frame at the start of a slice.
pub trait Framing {
    /// A frame, which may borrow from the slice.
    type Frame<'a>;

    /// Judges the bytes at the start of `bytes`, which is never empty.
    ///
    /// Once the protocol's longest frame would fit, the answer must not be [`Scan::Incomplete`].
    fn scan<'a>(&self, bytes: &'a [u8]) -> Scan<Self::Frame<'a>>;
}

/// What a [`Framing`] saw.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Scan<F> {
    /// More bytes are needed to tell.
    Incomplete,
    /// A sound frame of this many bytes.
    Frame(usize, F),
    /// A frame of this many bytes with the wrong checksum.
    Corrupt(usize, F),
    /// A frame of this many bytes whose checksum is right but whose content breaks a rule.
    Invalid(usize, Damage),
    /// No frame starts here.
    Noise,
}

impl<F> Scan<F> {
    /// Converts the frame and keeps the verdict.
    pub fn map<T>(self, convert: impl FnOnce(F) -> T) -> Scan<T> {
        match self {
            Self::Frame(len, frame) => Scan::Frame(len, convert(frame)),
            Self::Corrupt(len, frame) => Scan::Corrupt(len, convert(frame)),
            Self::Invalid(len, damage) => Scan::Invalid(len, damage),
            Self::Incomplete => Scan::Incomplete,
            Self::Noise => Scan::Noise,
        }
    }
}

impl<'a> Scan<&'a [u8]> {
    /// Judges a frame that is `len` bytes and then their checksum. The frame is given without that.
    pub fn checked<const N: usize>(
        bytes: &'a [u8],
        len: usize,
        checksum: impl FnOnce(&[u8]) -> [u8; N],
    ) -> Self {
        match bytes.split_at_checked(len).and_then(|(body, rest)| Some((body, rest.first_chunk()?)))
        {
            Some((body, found)) if checksum(body) == *found => Self::Frame(len + N, body),
            Some((body, _)) => Self::Corrupt(len + N, body),
            None => Self::Incomplete,
        }
    }
}

/// Decodes with a [`Framing`], trying again one byte later wherever that finds no sound frame.
///
/// A partial frame is given up when the line goes quiet, so a damaged length cannot hide the good
/// frames behind it. Each run of bad bytes is reported once.
#[derive(Debug, Clone, Default)]
pub struct Sliding<F> {
    framing: F,
    buffer: Vec<u8>,
    offset: u64,
    lost: Lost,
}

/// The run of bad bytes in progress.
#[derive(Debug, Clone, Default)]
struct Lost {
    since: Option<(u64, Damage)>,
    /// The corrupt frame that began the run, if one did.
    suspect: Vec<u8>,
}

impl Lost {
    #[cold]
    fn begin(&mut self, at: u64, damage: Damage, suspect: &[u8]) {
        if self.since.is_none() {
            self.since = Some((at, damage));
            self.suspect.clear();
            self.suspect.extend_from_slice(suspect);
        }
    }

    /// Reports the run, if there is one.
    #[cold]
    fn end<F: Framing>(
        &mut self,
        at: u64,
        framing: &F,
        sink: &mut impl FnMut(Span, Decoded<F::Frame<'_>>),
    ) {
        let Some((start, damage)) = self.since else { return };
        self.since = None;
        if !self.suspect.is_empty() {
            // A suspect that reaches into the next good frame was never a frame.
            if self.suspect.len() as u64 > at - start {
                return sink(start..at, Decoded::Skipped(Damage::Noise));
            }
            if let Scan::Corrupt(_, frame) = framing.scan(&self.suspect) {
                return sink(start..at, Decoded::Corrupt(frame));
            }
        }
        sink(start..at, Decoded::Skipped(damage));
    }
}

impl<F: Framing> Sliding<F> {
    /// A decoder at the start of a stream.
    pub fn new(framing: F) -> Self {
        Self { framing, buffer: Vec::new(), offset: 0, lost: Lost::default() }
    }

    #[inline]
    fn drain(&mut self, more_may_come: bool, sink: &mut impl FnMut(Span, Decoded<F::Frame<'_>>)) {
        let mut used = 0;
        while let Some(rest @ [_, ..]) = self.buffer.get(used..) {
            let at = self.offset + used as u64;
            let (len, item) = match self.framing.scan(rest) {
                Scan::Frame(len, frame) => (len, Decoded::Frame(frame)),
                Scan::Invalid(len, damage) => (len, Decoded::Skipped(damage)),
                Scan::Incomplete if more_may_come => break,
                bad => {
                    match bad {
                        Scan::Corrupt(len, _) => {
                            self.lost.begin(at, Damage::Checksum, rest.get(..len).unwrap_or(rest))
                        }
                        Scan::Incomplete => self.lost.begin(at, Damage::Truncated, &[]),
                        _ => self.lost.begin(at, Damage::Noise, &[]),
                    }
                    used += 1;
                    continue;
                }
            };
            let len = len.clamp(1, rest.len());
            if self.lost.since.is_some() {
                self.lost.end(at, &self.framing, sink);
            }
            sink(at..at + len as u64, item);
            used += len;
        }
        self.buffer.drain(..used);
        self.offset += used as u64;
    }
}

impl<F: Framing> Decoder for Sliding<F> {
    type Frame<'a> = F::Frame<'a>;

    #[inline]
    fn feed(&mut self, bytes: &[u8], mut sink: impl FnMut(Span, Decoded<Self::Frame<'_>>)) {
        for chunk in bytes.chunks(CHUNK) {
            self.buffer.extend_from_slice(chunk);
            self.drain(true, &mut sink);
        }
    }

    fn quiet(&mut self, mut sink: impl FnMut(Span, Decoded<Self::Frame<'_>>)) {
        self.drain(false, &mut sink);
        self.lost.end(self.offset, &self.framing, &mut sink);
    }

    fn finish(&mut self, sink: impl FnMut(Span, Decoded<Self::Frame<'_>>)) {
        self.quiet(sink);
    }
}
