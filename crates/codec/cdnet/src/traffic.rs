//! Making sense of other stations' frames.
//!
//! A frame does not say its dialect, and each dialect's parser accepts the frames of the others. A
//! level 0 reply of v1 whose data begins with 9, for one, has the very bytes of a v2 log. So a
//! listener has to follow the conversation.

use std::collections::BTreeMap;

use wirestack_cdbus::{Frame, Mac};

use crate::{Command, Dialect, Format, Header, Packet, Port, Probe};

/// The source port of a v2 log, and the byte before the text of an older one.
const REPORT: u8 = 0x40;

/// Follows the frames on a bus, and learns each node's dialect from its replies.
#[derive(Debug, Clone)]
pub struct Traffic {
    format: Format,
    dialects: BTreeMap<Mac, Dialect>,
    /// The last request from one station to another that has had no reply.
    requests: BTreeMap<(Mac, Mac), (Dialect, Header, Command)>,
}

/// What a frame is taken to be.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Seen {
    /// The dialect that it was read in. That is a guess unless its role is known.
    pub dialect: Dialect,
    /// Its packet, unless it is none in that dialect.
    pub packet: Option<Packet<'static>>,
    /// Its part in the conversation.
    pub role: Role,
}

/// The part that a frame plays.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It asks for this.
    Request(Command),
    /// It answers this request, with data or with the status of a refusal.
    Reply(Command, Result<Vec<u8>, u8>),
    /// It is a piece of a log.
    Log(Vec<u8>),
    /// It is for a port that is not known here, or its request was missed.
    Other,
}

impl Traffic {
    /// A listener that falls back on `format` where it has nothing else to go by.
    pub fn new(format: impl Into<Format>) -> Self {
        Self { format: format.into(), dialects: BTreeMap::new(), requests: BTreeMap::new() }
    }

    /// Says what a node speaks.
    pub fn set_dialect(&mut self, node: Mac, dialect: Dialect) {
        self.dialects.insert(node, dialect);
    }

    /// Takes the next frame on the bus.
    pub fn observe(&mut self, frame: &Frame<'_>) -> Seen {
        let found = self.reply(frame).or_else(|| self.log(frame)).or_else(|| self.request(frame));
        let (dialect, role) = found.unwrap_or_else(|| (self.guess(frame), Role::Other));
        Seen { dialect, packet: self.decode(dialect, frame).map(Packet::into_owned), role }
    }

    fn decode<'a>(&self, dialect: Dialect, frame: &'a Frame<'_>) -> Option<Packet<'a>> {
        self.format.with_dialect(dialect).decode(frame).ok()
    }

    fn guess(&self, frame: &Frame<'_>) -> Dialect {
        let known = [frame.src(), frame.dst()].into_iter().find_map(|mac| self.dialects.get(&mac));
        known.copied().unwrap_or(self.format.dialect())
    }

    fn reply(&mut self, frame: &Frame<'_>) -> Option<(Dialect, Role)> {
        let (host, node) = (frame.dst(), frame.src());
        if let Some((dialect, info)) = Probe::classify(frame.payload()) {
            self.requests.remove(&(host, node));
            self.dialects.extend(dialect.map(|dialect| (node, dialect)));
            let role = Role::Reply(Command::Info, Ok(info.as_str().into()));
            return Some((dialect.unwrap_or(Dialect::V1), role));
        }
        let (asked_in, asked, command) = self.requests.get(&(host, node))?.clone();
        // v0 and v1 ask alike, and differ in how they answer at level 0.
        let dialects = match asked_in {
            Dialect::V2 => &[Dialect::V2][..],
            _ if frame.payload().first() == Some(&0x60) => &[Dialect::V0],
            _ => &[asked_in, Dialect::V1, Dialect::V0],
        };
        let (dialect, outcome) = dialects.iter().find_map(|&dialect| {
            let packet = self.decode(dialect, frame)?;
            let header = packet.header();
            let is_mirrored = header.dst_port() == asked.src_port()
                && (header == Header::Reply || header.src_port() == asked.dst_port());
            let outcome = command.parse_reply(dialect, packet.data()).filter(|_| is_mirrored)?;
            Some((dialect, outcome.map(Vec::from)))
        })?;
        self.requests.remove(&(host, node));
        self.dialects.insert(node, dialect);
        Some((dialect, Role::Reply(command, outcome)))
    }

    fn log(&self, frame: &Frame<'_>) -> Option<(Dialect, Role)> {
        let known = self.dialects.get(&frame.src()).copied();
        if let [REPORT, 9, text @ ..] | [0x80, REPORT, 9, text @ ..] = frame.payload() {
            // From a node that is not known yet, it has to go where logs go, and to look like one.
            let is_plausible = frame.dst() == Mac(0) && is_text(text);
            let is_log = known.map_or(is_plausible, |dialect| dialect == Dialect::V2);
            return is_log.then(|| (Dialect::V2, Role::Log(text.into())));
        }
        let dialect =
            Some(known.unwrap_or(Dialect::V1)).filter(|&dialect| dialect != Dialect::V2)?;
        let packet = self.decode(dialect, frame)?;
        let is_log = packet.header().dst_port() == Some(Port::LOG)
            && matches!(packet.header().src_port(), Some(Port::LOG | Port::DEFAULT));
        let text = packet.data().strip_prefix(&[REPORT]).filter(|_| is_log)?;
        Some((dialect, Role::Log(text.into())))
    }

    fn request(&mut self, frame: &Frame<'_>) -> Option<(Dialect, Role)> {
        // What has answered as a node does not ask the host anything.
        if self.dialects.contains_key(&frame.src()) && frame.dst() == Mac(0) {
            return None;
        }
        let known = self.dialects.get(&frame.dst()).copied();
        let mut dialects = known.into_iter().chain([Dialect::V2, Dialect::V0]);
        let (dialect, header, command) = dialects.find_map(|dialect| {
            let packet = self.decode(dialect, frame)?;
            let header = packet.header();
            // v2 asks from port 0x40 and up.
            header.src_port().filter(|port| dialect != Dialect::V2 || port.0 >= REPORT.into())?;
            Some((dialect, header, Command::decode(dialect, header.dst_port()?, packet.data())?))
        })?;
        self.requests.insert((frame.src(), frame.dst()), (dialect, header, command.clone()));
        Some((dialect, Role::Request(command)))
    }
}

/// A piece of a log may be cut inside a character, so this goes by single bytes.
fn is_text(bytes: &[u8]) -> bool {
    let is_allowed =
        |byte: &u8| matches!(byte, b'\t' | b'\n' | b'\r' | 0x1b | 0x20..=0x7e | 0x80..=0xf4);
    !bytes.is_empty() && bytes.iter().all(is_allowed)
}
