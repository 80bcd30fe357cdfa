//! One field of a schema.

use std::ops::RangeInclusive;

use wirestack_core::Result;

use super::{
    FieldText,
    descriptor::{Limit, Meaning},
};
use crate::{
    schema::Unit,
    wire::{Wire, malformed},
};

#[derive(Debug, Clone)]
pub(crate) struct Field {
    pub(crate) name: String,
    pub(crate) tag: u32,
    pub(crate) kind: Kind,
    pub(crate) shape: Shape,
    pub(crate) form: Form,
    pub(crate) meaning: Meaning,
    pub(crate) limit: Limit,
    /// Whether the wire tells an absent value from zero.
    pub(crate) is_optional: bool,
    /// The tag of the message that holds this list or map on the wire, if one does.
    pub(crate) wrapper: Option<u32>,
    pub(crate) text: FieldText,
}

/// A field's protobuf type. The numbers are indexes into the schema.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Bool,
    Integer(Encoding, u32),
    Float,
    Text,
    Bytes,
    Enum(usize),
    Message(usize),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encoding {
    Unsigned,
    Signed,
    ZigZag,
    Fixed,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    Single,
    /// A member of the oneof with this index.
    Choice(i32),
    List,
    /// The kind is that of the values, and the keys are text.
    Map,
}

/// How a field looks in JSON.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Form {
    Plain,
    Quantity(Unit),
    /// With the name of the type that it leads to.
    Link(String),
    Hex,
    Datetime,
    Ipv4,
    SequenceLine,
    Variables,
}

impl Field {
    /// What an absent value stands for.
    #[inline]
    pub(crate) fn zero(&self) -> Wire<'static> {
        match self.kind {
            Kind::Integer(Encoding::Fixed, 64) => Wire::Fixed64(0),
            Kind::Integer(Encoding::Fixed, _) | Kind::Float => Wire::Fixed32(0),
            Kind::Bool | Kind::Integer(..) | Kind::Enum(_) => Wire::Varint(0),
            Kind::Text | Kind::Bytes | Kind::Message(_) => Wire::Bytes(&[]),
        }
    }

    /// The number in an integer, a flag or an enum.
    #[inline]
    pub(crate) fn integer(&self, value: Wire<'_>) -> Result<i128> {
        use Encoding::*;
        Ok(match (self.kind, value) {
            (Kind::Integer(ZigZag, 32), Wire::Varint(raw)) => {
                ((raw as u32 >> 1).cast_signed() ^ -((raw & 1) as i32)).into()
            }
            (Kind::Integer(Unsigned, 32), Wire::Varint(raw)) => (raw as u32).into(),
            (Kind::Integer(Signed, 32) | Kind::Enum(_), Wire::Varint(raw)) => (raw as i32).into(),
            (Kind::Integer(ZigZag, _), Wire::Varint(raw)) => {
                ((raw >> 1).cast_signed() ^ -((raw & 1) as i64)).into()
            }
            (Kind::Integer(Signed, _), Wire::Varint(raw)) => raw.cast_signed().into(),
            (Kind::Integer(Unsigned, _) | Kind::Bool, Wire::Varint(raw))
            | (Kind::Integer(Fixed, 64), Wire::Fixed64(raw)) => raw.into(),
            (Kind::Integer(Fixed, 32), Wire::Fixed32(raw)) => raw.into(),
            _ => return Err(malformed()),
        })
    }

    /// The reverse of [`integer`](Self::integer), for a number within [`range`](Self::range).
    pub(crate) fn wire(&self, number: i128) -> Wire<'static> {
        match self.kind {
            Kind::Integer(Encoding::ZigZag, _) => {
                Wire::Varint(((number << 1) ^ (number >> 127)) as u64)
            }
            Kind::Integer(Encoding::Fixed, 64) => Wire::Fixed64(number as u64),
            Kind::Integer(Encoding::Fixed, _) => Wire::Fixed32(number as u32),
            _ => Wire::Varint(number as u64),
        }
    }

    /// The numbers that the firmware has room for.
    pub(crate) fn range(&self) -> RangeInclusive<i128> {
        let (encoding, width) = if let Kind::Integer(encoding, width) = self.kind {
            (encoding, width)
        } else {
            (Encoding::Signed, 32)
        };
        let bits = if self.limit.bits == 0 { width } else { self.limit.bits.min(width) };
        match encoding {
            Encoding::Unsigned | Encoding::Fixed => 0..=(1 << bits) - 1,
            Encoding::Signed | Encoding::ZigZag => -(1 << (bits - 1))..=(1 << (bits - 1)) - 1,
        }
    }

    pub(crate) fn scale(&self) -> f64 {
        self.meaning.scale.max(1) as f64
    }
}
