//! Finds commands and annotations in a stream.

use std::{borrow::Cow, marker::PhantomData};

use base64::Engine;
use wirestack_core::{Damage, Decoded, Decoder, Error, Result, Span};

use crate::{Command, Firmware, Handshake, command::BASE64};

/// A Spark 4 can send 32 KiB.
const MAX_LINE: usize = 4 << 20;
/// For an annotation together with those open around it.
const MAX_ANNOTATION: usize = 64 << 10;
const MAX_NESTING: usize = 32;

/// Anything on a Cbox line. `C` is [`Response`](crate::Response), or [`Request`](crate::Request) for the other side.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Message<'a, C> {
    /// A line.
    Command(C),
    /// Text in angle brackets: a log, or an unknown event if it starts with `!`.
    Annotation(Cow<'a, str>),
    /// The controller's handshake.
    Handshake(Box<Handshake>),
    /// The handshake of a controller that is waiting for firmware.
    Updater(Box<Firmware>),
}

impl<'a, C> Message<'a, C> {
    fn from_annotation(text: Cow<'a, str>) -> Self {
        let fields: Vec<_> = if text.starts_with('!') {
            text.split(',').map(str::trim).collect()
        } else {
            Vec::new()
        };
        let event = match fields[..] {
            ["!BREWBLOX", a, b, c, d, e, f, reason, data, id, ..] => {
                Handshake::new(Firmware::new([a, b, c, d, e, f]), reason, data, id)
                    .map(|handshake| Self::Handshake(handshake.into()))
            }
            ["!FIRMWARE_UPDATER", a, b, c, d, e, f, ..] => {
                Some(Self::Updater(Firmware::new([a, b, c, d, e, f]).into()))
            }
            _ => None,
        };
        event.unwrap_or(Self::Annotation(text))
    }
}

impl<C: Command> Message<'_, C> {
    /// Appends it to `out`. It fails on text that would end an annotation early.
    pub fn encode(&self, out: &mut Vec<u8>) -> Result<()> {
        let text = match self {
            Self::Command(command) => {
                command.write_line(out);
                return Ok(());
            }
            Self::Annotation(text) => text.to_string(),
            Self::Updater(firmware) => format!("!FIRMWARE_UPDATER,{firmware}"),
            Self::Handshake(handshake) => {
                let Handshake { firmware, reset_reason, reset_data, device_id } = &**handshake;
                format!(
                    "!BREWBLOX,{firmware},{:02X},{:02X},{}",
                    reset_reason.number(),
                    reset_data.number(),
                    device_id.to_ascii_uppercase()
                )
            }
        };
        if text.contains(['<', '>', '\n']) {
            return Err(Error::input("an annotation cannot hold `<`, `>` or a line break"));
        }
        out.extend(format!("<{text}>").bytes());
        Ok(())
    }
}

/// Decodes one direction of a connection. Blank lines are padding.
///
/// A line may be 4 MiB long, and annotations 64 KiB and 32 deep. A newline ends everything that is
/// open, so damage costs one line at most.
#[derive(Debug, Clone)]
pub struct StreamDecoder<C> {
    offset: u64,
    /// Where the line's own bytes begin, once it has some.
    start: Option<u64>,
    line: Vec<u8>,
    /// The open annotations, one after another.
    notes: Vec<u8>,
    /// Where each of them begins, in the stream and in `notes`.
    open: Vec<(u64, usize)>,
    /// Set once the line is lost, and what is left of it is being skipped.
    lost: Option<Damage>,
    /// Whether the last line ended inside an annotation that was inside a command.
    was_cut: bool,
    scratch: Vec<u8>,
    side: PhantomData<fn() -> C>,
}

impl<C> Default for StreamDecoder<C> {
    fn default() -> Self {
        Self {
            offset: 0,
            start: None,
            line: Vec::new(),
            notes: Vec::new(),
            open: Vec::new(),
            lost: None,
            was_cut: false,
            scratch: Vec::new(),
            side: PhantomData,
        }
    }
}

trait Sink<C>: FnMut(Span, Decoded<Message<'_, C>>) {}

impl<C, F: FnMut(Span, Decoded<Message<'_, C>>)> Sink<C> for F {}

impl<C: Command> StreamDecoder<C> {
    fn take_text(&mut self, text: &[u8], sink: &mut impl Sink<C>) {
        let (buffer, limit) = if self.open.is_empty() {
            (&mut self.line, MAX_LINE)
        } else {
            (&mut self.notes, MAX_ANNOTATION)
        };
        let (at, room) = (self.offset, limit - buffer.len());
        self.offset += text.len() as u64;
        if text.len() > room && self.lost.is_none() {
            return self.lose(at, at + room as u64, Damage::TooLong(limit), sink);
        }
        if !text.is_empty() && self.lost.is_none() {
            buffer.extend_from_slice(text);
            self.start = self.start.or(self.open.is_empty().then_some(at));
        }
    }

    /// Reports a line at once, since its end may never come. The rest of it follows as noise.
    fn lose(&mut self, at: u64, end: u64, damage: Damage, sink: &mut impl Sink<C>) {
        sink(self.first_offset().unwrap_or(at)..end, Decoded::Skipped(damage));
        self.clear();
        (self.start, self.lost) = (Some(end), Some(Damage::Noise));
    }

    fn first_offset(&self) -> Option<u64> {
        self.start.or(self.open.first().map(|open| open.0))
    }

    fn clear(&mut self) {
        (self.start, self.lost) = (None, None);
        self.line.clear();
        self.notes.clear();
        self.open.clear();
    }

    fn take_mark(&mut self, mark: u8, sink: &mut impl Sink<C>) {
        let at = self.offset;
        // The last chunks of a command decode on their own, so they must not pass for all of it.
        if mark == b'>' && self.open.is_empty() && (self.start.is_some() || self.was_cut) {
            return self.take_text(b">", sink);
        }
        self.offset += 1;
        match mark {
            b'\n' => self.end_line(sink),
            _ if self.lost.is_some() => {}
            b'<' if self.open.len() == MAX_NESTING => self.lose(
                at,
                at,
                Damage::Malformed("annotations are nested more than 32 deep"),
                sink,
            ),
            b'<' => self.open.push((at, self.notes.len())),
            _ => {
                // The end of a log that held a newline must not spoil the reply behind it.
                let Some((start, index)) = self.open.pop() else {
                    return sink(at..self.offset, Decoded::Skipped(Damage::Noise));
                };
                let message =
                    Message::from_annotation(String::from_utf8_lossy(&self.notes[index..]));
                // Boot text can stand before a handshake with no newline between them.
                if matches!(message, Message::Handshake(_) | Message::Updater(_))
                    && let Some(first) = self
                        .open
                        .first()
                        .map(|open| self.start.unwrap_or(open.0))
                        .or(self.start.filter(|_| !is_base64(&self.line)))
                {
                    sink(first..start, Decoded::Skipped(Damage::Noise));
                    sink(start..self.offset, Decoded::Frame(message));
                    return self.clear();
                }
                sink(start..self.offset, Decoded::Frame(message));
                self.notes.truncate(index);
            }
        }
    }

    fn end_line(&mut self, sink: &mut impl Sink<C>) {
        self.was_cut = !self.open.is_empty() && !self.line.trim_ascii().is_empty();
        if let Some(start) = self.first_offset() {
            let line = self.line.trim_ascii();
            let item = match self.lost {
                Some(damage) => Some(Err(damage)),
                None if !self.open.is_empty() => {
                    Some(Err(Damage::Malformed("an annotation was never closed")))
                }
                None => (!line.is_empty()).then(|| decode(line, &mut self.scratch)),
            };
            if let Some(item) = item {
                sink(
                    start..self.offset,
                    item.map_or_else(Decoded::Skipped, |command| {
                        Decoded::Frame(Message::Command(command))
                    }),
                );
            }
        }
        self.clear();
    }
}

/// Looks only at the end, so that many handshakes in one long line take linear time.
fn is_base64(line: &[u8]) -> bool {
    line.iter().rev().take(256).all(|byte| byte.is_ascii_alphanumeric() || b"+/=,".contains(byte))
}

fn decode<C: Command>(line: &[u8], bytes: &mut Vec<u8>) -> Result<C, Damage> {
    bytes.clear();
    let mut start = 0;
    for end in memchr::memchr_iter(b',', line).chain([line.len()]) {
        BASE64
            .decode_vec(&line[start..end], bytes)
            .map_err(|_| Damage::Malformed("a line is not base64"))?;
        start = end + 1;
    }
    C::decode(&bytes[..]).map_err(|_| Damage::Malformed("a line is not a protobuf command"))
}

impl<C: Command> Decoder for StreamDecoder<C> {
    type Frame<'a> = Message<'a, C>;

    fn feed(&mut self, bytes: &[u8], mut sink: impl FnMut(Span, Decoded<Message<'_, C>>)) {
        let mut start = 0;
        for mark in memchr::memchr3_iter(b'<', b'>', b'\n', bytes) {
            self.take_text(&bytes[start..mark], &mut sink);
            self.take_mark(bytes[mark], &mut sink);
            start = mark + 1;
        }
        self.take_text(&bytes[start..], &mut sink);
    }

    fn finish(&mut self, mut sink: impl FnMut(Span, Decoded<Message<'_, C>>)) {
        if !self.open.is_empty() || !self.line.trim_ascii().is_empty() {
            self.lost = Some(Damage::Truncated);
        }
        self.end_line(&mut sink);
    }
}
