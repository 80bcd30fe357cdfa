//! Protobuf fields, for code that follows a schema at run time.

use prost::encoding::{decode_varint, encode_varint};
use wirestack_core::{Error, Result};

/// The value of a field as the wire holds it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wire<'a> {
    Varint(u64),
    Fixed64(u64),
    Bytes(&'a [u8]),
    Fixed32(u32),
}

#[cold]
pub(crate) fn malformed() -> Error {
    Error::damaged("the content is not protobuf of this block type")
}

#[inline]
fn varint(bytes: &mut &[u8]) -> Option<u64> {
    match **bytes {
        [small @ 0..0x80, ref rest @ ..] => {
            *bytes = rest;
            Some(small.into())
        }
        _ => decode_varint(bytes).ok(),
    }
}

impl<'a> Wire<'a> {
    /// Takes a value of the wire type given off the front of `bytes`.
    #[inline(always)]
    pub(crate) fn take(wire_type: u64, bytes: &mut &'a [u8]) -> Option<Self> {
        Some(match wire_type {
            0 => Self::Varint(varint(bytes)?),
            1 => Self::Fixed64(u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?)),
            2 => {
                let len = varint(bytes)?.try_into().ok()?;
                Self::Bytes(bytes.split_off(..len)?)
            }
            5 => Self::Fixed32(u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?)),
            _ => return None,
        })
    }

    pub(crate) fn wire_type(self) -> u64 {
        match self {
            Self::Varint(_) => 0,
            Self::Fixed64(_) => 1,
            Self::Bytes(_) => 2,
            Self::Fixed32(_) => 5,
        }
    }

    #[inline]
    pub(crate) fn bytes(self) -> Result<&'a [u8]> {
        if let Self::Bytes(bytes) = self { Ok(bytes) } else { Err(malformed()) }
    }

    #[inline]
    pub(crate) fn text(self) -> Result<&'a str> {
        std::str::from_utf8(self.bytes()?).map_err(|_| Error::damaged("a string is not UTF-8"))
    }

    #[inline]
    pub(crate) fn is_zero(self) -> bool {
        matches!(self, Self::Varint(0) | Self::Fixed64(0) | Self::Fixed32(0) | Self::Bytes([]))
    }

    /// Appends the value with no tag, as in a packed list.
    pub(crate) fn put_bare(self, out: &mut Vec<u8>) {
        match self {
            Self::Varint(number) => encode_varint(number, out),
            Self::Fixed64(number) => out.extend(number.to_le_bytes()),
            Self::Fixed32(number) => out.extend(number.to_le_bytes()),
            Self::Bytes(bytes) => {
                encode_varint(bytes.len() as u64, out);
                out.extend_from_slice(bytes);
            }
        }
    }

    pub(crate) fn put(self, tag: u32, out: &mut Vec<u8>) {
        encode_varint(u64::from(tag) << 3 | self.wire_type(), out);
        self.put_bare(out);
    }
}

/// Hands `visit` each field of a message, in order.
#[inline]
pub(crate) fn for_each<'a>(
    mut bytes: &'a [u8],
    mut visit: impl FnMut(u32, Wire<'a>) -> Result<()>,
) -> Result<()> {
    while !bytes.is_empty() {
        let key =
            varint(&mut bytes).filter(|key| (8..1 << 32).contains(key)).ok_or_else(malformed)?;
        visit((key >> 3) as u32, Wire::take(key & 7, &mut bytes).ok_or_else(malformed)?)?;
    }
    Ok(())
}

/// The last field whose tag is `wanted`, which is the one that counts.
pub(crate) fn last<'a>(
    bytes: &'a [u8],
    wanted: impl Fn(u32) -> bool,
) -> Result<Option<(u32, Wire<'a>)>> {
    let mut found = None;
    for_each(bytes, |tag, value| {
        found = wanted(tag).then_some((tag, value)).or(found);
        Ok(())
    })?;
    Ok(found)
}
