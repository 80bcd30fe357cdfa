//! Finds frames in a stream.

use std::ops::Range;

use wirestack_core::{Damage, Decoded, Decoder, Result, Span};

use crate::{
    Command, Frame, Oid, PlantAddress,
    frame::{ESCAPE, EXTENSION, START, checksum, is_sound_word_frame, write_escaped},
};

/// The longest frame, unescaped: command, length, what the length can count, CRC, and some padding.
const MAX_BODY: usize = 3 + 0xffff + 2 + MAX_PADDING;
/// How many zeros may stand between a frame with a wrong length and the next start token.
const MAX_PADDING: usize = 4;
/// What an inverter repeats while it is in its bootloader.
const BOOTLOADER: u32 = 0x50f7_05ab;

/// Anything that an inverter or its clients put on the line.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message<'a> {
    /// An ordinary frame.
    Frame(Frame<'a>),
    /// The EXTENSION command with its one byte. It has no CRC.
    Extension(u8),
    /// The sign of an inverter in its bootloader, which must be sent nothing.
    Bootloader,
}

impl Message<'_> {
    /// Appends the message to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) -> Result<()> {
        match self {
            Self::Frame(frame) => frame.encode(out)?,
            Self::Extension(byte) => write_escaped(&[EXTENSION, *byte], out),
            Self::Bootloader => out.extend(BOOTLOADER.to_be_bytes()),
        }
        Ok(())
    }
}

/// Decodes either direction of a connection. It holds 64 KiB at most. Zeros between frames are padding.
///
/// A long frame whose length field is wrong is still found by its CRC, at the next start token or
/// when the line goes quiet. A pause never discards half a frame, since the rest can come much later.
#[derive(Debug, Clone, Default)]
pub struct FrameDecoder {
    offset: u64,
    escaped: bool,
    /// Where the frame in progress began.
    start: Option<u64>,
    /// That frame from its command on, unescaped.
    body: Vec<u8>,
    /// The length of `body` at which there is something to decide.
    due: usize,
    /// Bytes given up and not yet reported.
    skipped: Option<(Span, Damage)>,
    /// The last four bytes outside a frame.
    recent: u32,
}

/// What the first bytes of a body say.
#[derive(Clone, Copy)]
struct Header {
    command: Command,
    is_plant: bool,
    /// The size of the command and the length field.
    size: usize,
    /// The size of the whole body, by the length field.
    declared: usize,
}

impl Header {
    #[inline]
    fn read(body: &[u8]) -> Option<Self> {
        let &[command, first, second, ..] = body else { return None };
        let (command, is_plant) = Command::from_byte(command)?;
        let (size, length) = if command.is_long() {
            (3, u16::from_be_bytes([first, second]))
        } else {
            (2, first.into())
        };
        Some(Self { command, is_plant, size, declared: size + usize::from(length) + 2 })
    }

    /// The size of a body with no payload.
    #[inline]
    fn least(self) -> usize {
        self.size + if self.is_plant { 10 } else { 6 }
    }

    /// Takes all of `body` as one frame, whatever its length field says.
    #[inline]
    fn judge(self, body: &[u8]) -> Option<Decoded<Message<'_>>> {
        let (covered, crc) = body.split_last_chunk()?;
        let (first, rest) = covered.get(self.size..)?.split_first_chunk()?;
        let (address, (oid, payload)) = match self.is_plant {
            true => (Some(PlantAddress(u32::from_be_bytes(*first))), rest.split_first_chunk()?),
            false => (None, (first, rest)),
        };
        let frame = Frame {
            command: self.command,
            address,
            oid: Oid(u32::from_be_bytes(*oid)),
            payload: payload.into(),
        };
        let is_sound = checksum(covered) == u16::from_be_bytes(*crc);
        Some(if is_sound {
            Decoded::Frame(Message::Frame(frame))
        } else {
            Decoded::Corrupt(Message::Frame(frame))
        })
    }
}

/// Most of what an inverter sends: a sound answer of four bytes, perhaps behind a zero. It returns
/// where that lies in `bytes`, and its body, for which it needs `spare` if there are escapes.
#[inline(always)]
fn usual_answer<'a>(
    bytes: &'a [u8],
    spare: &'a mut [u8; 12],
) -> Option<(Range<usize>, &'a [u8; 12])> {
    let start = usize::from(*bytes.first()? == 0);
    let [START, body @ ..] = bytes[start..].first_chunk::<13>()? else { return None };
    if body[..2] != [Command::Response as u8, 8] {
        return None;
    }
    // A fold has no early exit, so the compiler can look at all the bytes at once.
    let has_special = body[4..].iter().fold(false, |found, byte| found | is_special(*byte));
    let (len, body) = match has_special | is_special(body[2]) | is_special(body[3]) {
        true => (unescape(&bytes[start + 1..], spare)?, &*spare),
        false => (body.len(), body),
    };
    is_sound_word_frame(body).then_some((start..start + 1 + len, body))
}

#[inline(always)]
fn is_special(byte: u8) -> bool {
    matches!(byte, START | ESCAPE)
}

/// Fills `out`, and returns how many of `bytes` that took, unless they end or a new frame starts.
#[cold]
fn unescape(bytes: &[u8], out: &mut [u8]) -> Option<usize> {
    let mut used = 0;
    for byte in out {
        used += 1 + usize::from(*bytes.get(used).filter(|&&next| next != START)? == ESCAPE);
        *byte = *bytes.get(used - 1)?;
    }
    Some(used)
}

/// The sink of [`Decoder::feed`], under a shorter name.
trait Sink: FnMut(Span, Decoded<Message<'_>>) {}

impl<F: FnMut(Span, Decoded<Message<'_>>)> Sink for F {}

/// Ends a run of bad bytes, if there is one.
fn report(skipped: &mut Option<(Span, Damage)>, sink: &mut impl Sink) {
    if let Some((span, damage)) = skipped.take() {
        sink(span, Decoded::Skipped(damage));
    }
}

impl FrameDecoder {
    /// It is kept out of line, so that the usual answer in [`feed`](Decoder::feed) stays a tight loop.
    #[inline(never)]
    fn push(&mut self, byte: u8, sink: &mut impl Sink) {
        let at = self.offset;
        self.offset += 1;
        let escaped = std::mem::take(&mut self.escaped);
        if byte == START && !escaped {
            self.end_frame(at, sink);
            self.body.clear();
            (self.start, self.due, self.recent) = (Some(at), 1, 0);
            return;
        }
        self.escaped = byte == ESCAPE && !escaped;
        match self.start {
            None => self.between_frames(byte, at, sink),
            Some(_) if self.escaped => {}
            Some(start) => {
                self.body.push(byte);
                if self.body.len() >= self.due {
                    self.decide(start..self.offset, sink);
                }
            }
        }
    }

    fn between_frames(&mut self, byte: u8, at: u64, sink: &mut impl Sink) {
        self.recent = self.recent << 8 | u32::from(byte);
        if byte != 0 {
            self.skipped.get_or_insert((at..at, Damage::Noise)).0.end = at + 1;
        }
        if self.recent == BOOTLOADER {
            let start = at.saturating_sub(3);
            if let Some((span, damage)) = self.skipped.take().filter(|(span, _)| span.start < start)
            {
                sink(span.start..start, Decoded::Skipped(damage));
            }
            sink(start..at + 1, Decoded::Frame(Message::Bootloader));
        }
    }

    /// Looks at a body that has reached `due`.
    fn decide(&mut self, span: Span, sink: &mut impl Sink) {
        let len = self.body.len();
        let Some(header) = Header::read(&self.body) else {
            match self.body[..] {
                [EXTENSION] => self.due = 2,
                [EXTENSION, byte] => {
                    self.start = None;
                    report(&mut self.skipped, sink);
                    sink(span, Decoded::Frame(Message::Extension(byte)));
                }
                [command] if Command::from_byte(command).is_some() => self.due = 3,
                _ => self.give_up(span, Damage::Malformed("unknown command")),
            }
            return;
        };
        if len >= MAX_BODY {
            return self.give_up(span, Damage::TooLong(MAX_BODY));
        }
        if len < header.declared && header.declared >= header.least() {
            self.due = header.declared;
            return;
        }
        match header.judge(&self.body) {
            None | Some(Decoded::Corrupt(_)) if header.command.is_long() => self.due = MAX_BODY,
            None => self.give_up(span, Damage::Malformed("the length leaves no room for an OID")),
            Some(item) => {
                self.start = None;
                report(&mut self.skipped, sink);
                sink(span, item);
            }
        }
    }

    /// Adds the frame in progress to the run of bad bytes, which keeps its first cause.
    fn give_up(&mut self, span: Span, damage: Damage) {
        self.start = None;
        self.skipped.get_or_insert((span.clone(), damage)).0.end = span.end;
    }

    /// Looks for the end of a long frame by its CRC alone.
    fn rescue(&self, header: Header) -> Option<Decoded<Message<'_>>> {
        if !header.command.is_long() || self.escaped {
            return None;
        }
        let zeros = self.body.iter().rev().take(MAX_PADDING).take_while(|&&byte| byte == 0).count();
        let sound =
            |len: &usize| matches!(header.judge(&self.body[..*len]), Some(Decoded::Frame(_)));
        // Shortest first, because a good frame with zeros added can verify too. So can a frame whose
        // CRC is 0000 with that CRC cut off; logger pages are whole words, which settles it.
        let mut lengths = (self.body.len() - zeros..=self.body.len()).filter(sound);
        let shortest = lengths.next()?;
        let in_words = |len: &usize| (len - header.least()).is_multiple_of(4);
        let len =
            if in_words(&shortest) { shortest } else { lengths.find(in_words).unwrap_or(shortest) };
        header.judge(&self.body[..len])
    }

    /// Ends the frame in progress, which can get no more bytes.
    fn end_frame(&mut self, end: u64, sink: &mut impl Sink) {
        let Some(start) = self.start.take() else { return };
        let mut skipped = self.skipped.take();
        let item = Header::read(&self.body).and_then(|header| {
            self.rescue(header).or_else(|| header.judge(self.body.get(..header.declared)?))
        });
        match item {
            Some(item) => {
                report(&mut skipped, sink);
                sink(start..end, item);
            }
            None => {
                self.skipped = skipped;
                self.give_up(start..end, Damage::Truncated);
            }
        }
    }
}

impl Decoder for FrameDecoder {
    type Frame<'a> = Message<'a>;

    #[inline]
    fn feed(&mut self, bytes: &[u8], mut sink: impl FnMut(Span, Decoded<Message<'_>>)) {
        let mut rest = bytes;
        let mut spare = [0; 12];
        while let [byte, tail @ ..] = rest {
            if self.start.is_none()
                && self.skipped.is_none()
                && !self.escaped
                && let Some((place, body @ &[_, _, a, b, c, d, ..])) =
                    usual_answer(rest, &mut spare)
            {
                let span = self.offset + place.start as u64..self.offset + place.end as u64;
                (self.offset, self.recent, rest) = (span.end, 0, &rest[place.end..]);
                let frame = Frame::new(
                    Command::Response,
                    Oid(u32::from_be_bytes([a, b, c, d])),
                    &body[6..10],
                );
                sink(span, Decoded::Frame(Message::Frame(frame)));
            } else {
                self.push(*byte, &mut sink);
                rest = tail;
            }
        }
    }

    fn quiet(&mut self, mut sink: impl FnMut(Span, Decoded<Message<'_>>)) {
        report(&mut self.skipped, &mut sink);
        let (Some(start), Some(header)) = (self.start, Header::read(&self.body)) else { return };
        let ends_as_declared = self.body.len() == header.declared && !self.escaped;
        if let Some(item) =
            self.rescue(header).or_else(|| header.judge(&self.body).filter(|_| ends_as_declared))
        {
            sink(start..self.offset, item);
            self.start = None;
        }
    }

    fn finish(&mut self, mut sink: impl FnMut(Span, Decoded<Message<'_>>)) {
        self.end_frame(self.offset, &mut sink);
        report(&mut self.skipped, &mut sink);
        self.escaped = false;
    }
}
