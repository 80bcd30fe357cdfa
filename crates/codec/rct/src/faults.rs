//! The names of faults and logged events.

use std::fmt;

/// Line `n`, counted from 0, names code `n`.
const NAMES: &str = include_str!("../data/faults.txt");

/// A bit of the four `fault[n].flt` words, or the code of a logged event: they share one numbering.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Fault(pub u32);

impl Fault {
    /// The event whose three words are an OID, its old value and its new one.
    pub const PARAMETER_CHANGED: Self = Self(0x73);

    /// The name, if the code is known.
    pub fn name(self) -> Option<&'static str> {
        NAMES.lines().nth(self.0 as usize)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.write_str(name),
            None => write!(f, "unknown_{}", self.0),
        }
    }
}

/// One of the four fault words.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Faults {
    pub(crate) word: u8,
    pub(crate) bits: u32,
}

impl Faults {
    /// The word as it was sent.
    pub fn bits(self) -> u32 {
        self.bits
    }

    /// The faults that are set.
    pub fn active(self) -> impl Iterator<Item = Fault> {
        (0..32)
            .filter(move |bit| self.bits >> bit & 1 == 1)
            .map(move |bit| Fault(u32::from(self.word) * 32 + bit))
    }
}
