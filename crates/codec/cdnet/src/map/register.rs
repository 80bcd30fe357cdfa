//! One value in a node's registers.

use std::ops::Range;

use serde_json::Value;
use wirestack_core::{Error, Result, text::quoted};

use super::layout::Layout;
use crate::number::Scalar;

const ADDRESS_SPACE: usize = 1 << 16;

/// How a map asks for a register to be shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Show {
    Plain,
    Hex,
    /// Hex without `0x`.
    Bytes,
}

/// A value in a node's registers.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Register {
    name: String,
    offset: u16,
    size: usize,
    pub(super) layout: Layout,
    pub(super) show: Show,
    pub(super) description: String,
    /// Whether cdbus_gui gives each element a row and a key of its own, as it does for `{…}`.
    pub(super) has_rows: bool,
}

impl Register {
    pub(super) fn new(name: &str, offset: u16, size: usize, layout: Layout) -> Result<Self> {
        if size == 0 || usize::from(offset) + size > ADDRESS_SPACE {
            return Err(Error::input(format!(
                "{size} bytes at {offset:#x} do not lie within the registers, which end at 0xffff"
            )));
        }
        Ok(Self {
            name: name.into(),
            offset,
            size,
            has_rows: layout.is_table(),
            layout,
            show: Show::Plain,
            description: String::new(),
        })
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its first byte.
    pub fn offset(&self) -> u16 {
        self.offset
    }

    /// How many bytes it has.
    pub fn size(&self) -> usize {
        self.size
    }

    /// What its map says about it, or nothing.
    pub fn description(&self) -> &str {
        &self.description
    }

    /// The offsets of its bytes.
    pub fn span(&self) -> Range<usize> {
        self.offset.into()..usize::from(self.offset) + self.size
    }

    /// Its type, such as `u16`, `f32[4]` or `(u16,u8)[3]`.
    pub fn type_name(&self) -> String {
        self.layout.name(self.size)
    }

    /// The lowest and the highest value, if it is one integer.
    pub fn bounds(&self) -> Option<(f64, f64)> {
        self.layout.scalar()?.range().map(|(low, high)| (low as f64, high as f64))
    }

    /// Whether its map asks for it to be shown in hex.
    pub fn is_hex(&self) -> bool {
        self.show != Show::Plain
    }

    /// An element of an array, or a field of a struct, counted from 0. Its name is like `name[2]`.
    pub fn part(&self, index: usize) -> Result<Self> {
        let (place, size, layout) = self.layout.part(self.size, index).ok_or_else(|| {
            let (name, kind) = (quoted(&self.name), self.type_name());
            Error::input(format!(
                "{name} is a {kind}, which has no part {index}; they count from 0"
            ))
        })?;
        let name = format!("{}[{index}]", self.name);
        let part = Self::new(&name, self.offset + place as u16, size, layout)?;
        Ok(Self { show: self.show, description: self.description.clone(), ..part })
    }

    /// Its parts, in order. A single number has none.
    pub fn parts(&self) -> impl Iterator<Item = Self> {
        (0..).map_while(|index| self.part(index).ok())
    }

    /// Each number in it, as a register of its own.
    pub(crate) fn scalars(&self) -> Vec<(Self, Scalar)> {
        match self.layout.scalar() {
            Some(scalar) => vec![(self.clone(), scalar)],
            None => self.parts().flat_map(|part| part.scalars()).collect(),
        }
    }

    /// Its bytes as cdbus_gui shows and saves them: text as it is, and numbers separated by spaces,
    /// in hex if the map says so.
    pub fn display(&self, bytes: &[u8]) -> Result<String> {
        if let (Layout::Text, Value::String(text)) = (&self.layout, self.decode(bytes)?) {
            return Ok(text);
        }
        let show = |(place, scalar): (usize, Scalar)| {
            let number = scalar.decode(&bytes[place..]);
            match self.show {
                _ if self.is_bare_hex() => format!("{:02x}", bytes[place]),
                Show::Plain => number.to_string(),
                _ => number.hex(scalar.size),
            }
        };
        Ok(self.layout.numbers(self.size).into_iter().map(show).collect::<Vec<_>>().join(" "))
    }

    /// The bytes for a value as [`display`](Self::display) gives it.
    pub fn encode_displayed(&self, shown: &str) -> Result<Vec<u8>> {
        if self.is_bare_hex() { Layout::Bytes.encode(shown, self.size) } else { self.encode(shown) }
    }

    /// The ranges of `registers` in their order, each joined to the one before if it starts where
    /// that ends.
    pub fn joined_ranges(registers: &[Self]) -> Vec<Range<usize>> {
        let mut ranges: Vec<Range<usize>> = Vec::new();
        for span in registers.iter().map(Self::span) {
            match ranges.last_mut() {
                Some(last) if last.end == span.start => last.end = span.end,
                _ => ranges.push(span),
            }
        }
        ranges
    }

    /// The bytes of a register of (offset, size) pairs that lists `ranges`. Unused pairs are zero.
    pub fn encode_ranges(&self, ranges: &[Range<usize>]) -> Result<Vec<u8>> {
        let room = self.pairs()?.len();
        if ranges.len() > room {
            return Err(Error::input(format!(
                "these registers lie in {} separate ranges, and {} has room for {room}",
                ranges.len(),
                quoted(&self.name)
            )));
        }
        let pairs = ranges.iter().map(|range| format!("{} {} ", range.start, range.len()));
        self.encode(&(pairs.collect::<String>() + &"0 0 ".repeat(room - ranges.len())))
    }

    /// The reverse of [`encode_ranges`](Self::encode_ranges). A pair of size 0 ends the list.
    pub fn decode_ranges(&self, bytes: &[u8]) -> Result<Vec<Range<usize>>> {
        self.decode(bytes)?;
        let number =
            |(place, scalar): (usize, Scalar)| scalar.decode(&bytes[place..]).as_f64() as u16;
        let ranges = self.pairs()?.into_iter().map(|[offset, size]| {
            let start = usize::from(number(offset));
            start..start + usize::from(number(size))
        });
        Ok(ranges.take_while(|range| !range.is_empty()).collect())
    }

    fn pairs(&self) -> Result<Vec<[(usize, Scalar); 2]>> {
        match &self.layout {
            Layout::Numbers { element, .. } if element.len() == 2 => {
                Ok(self.layout.numbers(self.size).as_chunks().0.into())
            }
            _ => {
                Err(Error::input(format!("{} is no list of offsets and sizes", quoted(&self.name))))
            }
        }
    }

    fn is_bare_hex(&self) -> bool {
        let is_byte = self.size == 1 && self.bounds() == Some((0.0, 255.0));
        self.layout == Layout::Bytes || (self.show == Show::Bytes && is_byte)
    }

    /// Its bytes as a number, a string or an array. NaN and infinity are null.
    pub fn decode(&self, bytes: &[u8]) -> Result<Value> {
        match bytes.len() == self.size {
            true => Ok(self.layout.decode(bytes)),
            false => Err(Error::damaged(format!(
                "{} bytes came for a register of {}",
                bytes.len(),
                self.size
            ))),
        }
    }

    /// The bytes for a value as a person types it. Several numbers are separated by commas or spaces.
    pub fn encode(&self, typed: &str) -> Result<Vec<u8>> {
        self.layout.encode(typed, self.size)
    }
}
