//! What a node says it is, and telling its dialect from how it says so.

use std::fmt;

use crate::Dialect;

/// A node's info text, such as `M: cdstep; S: 0123; SW: v7`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Info(String);

impl Info {
    /// Reads the text, which has no known encoding, leniently.
    pub fn new(text: impl AsRef<[u8]>) -> Self {
        Self(String::from_utf8_lossy(text.as_ref()).trim_end_matches('\0').into())
    }

    /// The whole text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Each key with its value.
    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .split(';')
            .filter_map(|field| field.split_once(':'))
            .map(|(key, value)| (key.trim(), value.trim()))
    }

    /// The value of a key, such as `HW` or `SW`.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.fields().find(|field| field.0 == key).map(|field| field.1)
    }

    /// The model, which every node gives.
    pub fn model(&self) -> Option<&str> {
        self.get("M")
    }

    /// The serial number.
    pub fn serial(&self) -> Option<&str> {
        self.get("S")
    }

    /// Whether the bootloader is running.
    pub fn is_bootloader(&self) -> bool {
        self.0.contains("(bl)")
    }
}

impl fmt::Display for Info {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A request for the info text that no dialect misreads as anything harmful.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Probe {
    /// For v0 and v1 at level 0. It goes first.
    Old,
    /// For v2 at level 0. An older master would take it for a reply, so it goes second.
    New,
    /// For v0 and v1 nodes that have level 1 only.
    Level1,
    /// Answered by v0 alone, which tells those two apart.
    Level1V0,
}

impl Probe {
    /// The payload of its frame.
    pub fn payload(self) -> &'static [u8] {
        match self {
            Self::Old => &[0x01, 0x00],
            Self::New => &[0x40, 0x01],
            Self::Level1 => &[0x80, 0x01, 0x00],
            Self::Level1V0 => &[0x81, 0x01, 0x00, 0x00],
        }
    }

    /// The dialect and info in the answer to any probe. At level 1, v0 and v1 answer alike, so there
    /// is no dialect.
    ///
    /// It goes by the raw bytes, since each dialect's parser accepts the others' answers.
    pub fn classify(payload: &[u8]) -> Option<(Option<Dialect>, Info)> {
        let (dialect, text) = match payload {
            [0x60, text @ ..] | [0x40, 0x80, text @ ..] => (Some(Dialect::V0), text),
            // The second byte of a v2 log is 9, and that of other v2 replies is a port from 0x40.
            [0x40, text @ ..] if text.first().is_some_and(u8::is_ascii_graphic) => {
                (Some(Dialect::V1), text)
            }
            [0x01, 0x40, text @ ..] => (Some(Dialect::V2), text),
            [0x82, 0x01, 0x80, text @ ..] => (None, text),
            _ => return None,
        };
        Some((dialect, Info::new(text))).filter(|(_, info)| info.model().is_some())
    }
}
