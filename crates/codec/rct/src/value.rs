//! Decoded values.

use std::fmt;

use wirestack_core::hex;

use crate::{Cell, CellStatistics, Faults, LogEntry, Page, PlantDevice, Sample};

/// The value of an object.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Value {
    /// A flag.
    Bool(bool),
    /// An integer of any width, or the number of an enum.
    Integer(i64),
    /// A float.
    Float(f32),
    /// A string.
    Text(String),
    /// A payload of unknown layout.
    Bytes(Vec<u8>),
    /// A fault word.
    Faults(Faults),
    /// The cells of a battery module.
    Cells(Vec<Cell>),
    /// The resistance of each cell of a module, in mΩ.
    Resistances(Vec<f32>),
    /// The records of a battery module.
    Statistics(Box<CellStatistics>),
    /// A page of a time series.
    Series(Page<Sample>),
    /// A page of the event table.
    Log(Page<LogEntry>),
    /// A follower in a plant.
    PlantDevice(Box<PlantDevice>),
}

impl Value {
    /// The value as a number, if it is one. A flag counts as 0 or 1.
    #[inline]
    pub fn as_f64(&self) -> Option<f64> {
        match *self {
            Self::Bool(flag) => Some(u8::from(flag).into()),
            Self::Integer(number) => Some(number as f64),
            Self::Float(number) => Some(number.into()),
            Self::Faults(faults) => Some(faults.bits().into()),
            _ => None,
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(flag) => flag.fmt(f),
            Self::Integer(number) => number.fmt(f),
            Self::Float(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
            Self::Bytes(bytes) => hex::encode(bytes).fmt(f),
            Self::Faults(faults) => faults.bits().fmt(f),
            composite => write!(f, "{composite:?}"),
        }
    }
}
