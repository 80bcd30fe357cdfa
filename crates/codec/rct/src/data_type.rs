//! The types of objects, and their payloads.

use std::{fmt, str::FromStr};

use wirestack_core::{Error, Result, hex, text};

use crate::{Faults, Value, layouts};

/// The layout of an object's payload. Scalars are big endian.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DataType {
    /// One byte, true unless zero.
    Bool,
    /// `u8`.
    U8,
    /// `i8`.
    I8,
    /// `u16`.
    U16,
    /// `i16`.
    I16,
    /// `u32`.
    U32,
    /// `i32`.
    I32,
    /// `f32`.
    F32,
    /// One byte with labels.
    Enum,
    /// Text, padded with NULs.
    String,
    /// Anything.
    Bytes,
    /// The fault word with this index, from 0 to 3.
    Faults(u8),
    /// Temperature, voltage and status of 24 cells.
    BatteryStatus,
    /// The resistance of 24 cells.
    BatteryResistance,
    /// The records of a battery module.
    BatteryStatistics,
    /// A logged series, queried by writing a time.
    TimeSeries,
    /// The event table, queried by writing a time.
    EventTable,
    /// A follower in a plant.
    PlantDevice,
}

/// The first name of each type is the one shown; the others are those of other tools.
const NAMES: [(&str, DataType); 29] = [
    ("bool", DataType::Bool),
    ("u8", DataType::U8),
    ("i8", DataType::I8),
    ("u16", DataType::U16),
    ("i16", DataType::I16),
    ("u32", DataType::U32),
    ("i32", DataType::I32),
    ("f32", DataType::F32),
    ("enum", DataType::Enum),
    ("string", DataType::String),
    ("bytes", DataType::Bytes),
    ("battery_module_status", DataType::BatteryStatus),
    ("battery_module_resistance", DataType::BatteryResistance),
    ("battery_module_statistics", DataType::BatteryStatistics),
    ("timeseries", DataType::TimeSeries),
    ("event_table", DataType::EventTable),
    ("plant_device", DataType::PlantDevice),
    ("faults0", DataType::Faults(0)),
    ("faults1", DataType::Faults(1)),
    ("faults2", DataType::Faults(2)),
    ("faults3", DataType::Faults(3)),
    ("uint8", DataType::U8),
    ("int8", DataType::I8),
    ("uint16", DataType::U16),
    ("int16", DataType::I16),
    ("uint32", DataType::U32),
    ("int32", DataType::I32),
    ("float", DataType::F32),
    ("unknown", DataType::Bytes),
];

impl DataType {
    /// The size of the payload, where it is fixed.
    pub fn size(self) -> Option<usize> {
        match self {
            Self::Bool | Self::U8 | Self::I8 | Self::Enum => Some(1),
            Self::U16 | Self::I16 => Some(2),
            Self::U32 | Self::I32 | Self::F32 | Self::Faults(_) => Some(4),
            Self::BatteryStatus | Self::BatteryResistance => Some(96),
            Self::BatteryStatistics => Some(48),
            Self::PlantDevice => Some(108),
            Self::String | Self::Bytes | Self::TimeSeries | Self::EventTable => None,
        }
    }

    /// Whether it is read by writing a time.
    pub fn is_logged(self) -> bool {
        matches!(self, Self::TimeSeries | Self::EventTable)
    }

    /// Reads a payload. One of the wrong size is [`Error::Damaged`].
    #[inline]
    pub fn decode(self, payload: &[u8]) -> Result<Value> {
        // Nearly every reply is one of these, and a function this small gets inlined.
        match (self, payload.try_into()) {
            (Self::F32, Ok(word)) => Ok(Value::Float(f32::from_be_bytes(word))),
            (Self::U32, Ok(word)) => Ok(Value::Integer(u32::from_be_bytes(word).into())),
            _ => self.decode_other(payload),
        }
    }

    fn decode_other(self, payload: &[u8]) -> Result<Value> {
        Ok(match (self, payload) {
            (Self::Bool, &[byte]) => Value::Bool(byte != 0),
            (Self::U8 | Self::Enum, &[byte]) => Value::Integer(byte.into()),
            (Self::I8, &[byte]) => Value::Integer(byte.cast_signed().into()),
            (Self::U16, &[a, b]) => Value::Integer(u16::from_be_bytes([a, b]).into()),
            (Self::I16, &[a, b]) => Value::Integer(i16::from_be_bytes([a, b]).into()),
            (Self::I32, &[a, b, c, d]) => Value::Integer(i32::from_be_bytes([a, b, c, d]).into()),
            (Self::Faults(word), &[a, b, c, d]) => {
                Value::Faults(Faults { word, bits: u32::from_be_bytes([a, b, c, d]) })
            }
            _ => return self.decode_composite(payload),
        })
    }

    fn decode_composite(self, payload: &[u8]) -> Result<Value> {
        let value = match self {
            Self::Bytes => Some(Value::Bytes(payload.to_vec())),
            Self::String => Some(Value::Text(layouts::string(payload))),
            Self::BatteryStatus => layouts::cells(payload).map(Value::Cells),
            Self::BatteryResistance => layouts::milliohms(payload).map(Value::Resistances),
            Self::BatteryStatistics => {
                layouts::statistics(payload).map(Box::new).map(Value::Statistics)
            }
            Self::TimeSeries => layouts::series(payload).map(Value::Series),
            Self::EventTable => layouts::log(payload).map(Value::Log),
            Self::PlantDevice => {
                layouts::plant_device(payload).map(Box::new).map(Value::PlantDevice)
            }
            _ => None,
        };
        value.ok_or_else(|| match (payload.len(), self.size()) {
            (len, Some(size)) => {
                Error::damaged(format!("the answer has {len} bytes, but {self} has {size}"))
            }
            (len, None) => Error::damaged(format!("an answer of {len} bytes is no {self}")),
        })
    }

    /// The payload for `value`, which must be of this type and within its range.
    pub fn encode(self, value: &Value) -> Result<Vec<u8>> {
        let fit = |number: i64, min: i64, max: i64, size: usize| match (min..=max).contains(&number)
        {
            true => Ok(number.to_be_bytes()[8 - size..].to_vec()),
            false => Err(Error::input(format!(
                "{number} is out of range for {self}, which holds {min} to {max}"
            ))),
        };
        match (self, value) {
            (Self::Bool, &Value::Bool(flag)) => Ok(vec![flag.into()]),
            (Self::U8 | Self::Enum, &Value::Integer(n)) => fit(n, 0, u8::MAX.into(), 1),
            (Self::I8, &Value::Integer(n)) => fit(n, i8::MIN.into(), i8::MAX.into(), 1),
            (Self::U16, &Value::Integer(n)) => fit(n, 0, u16::MAX.into(), 2),
            (Self::I16, &Value::Integer(n)) => fit(n, i16::MIN.into(), i16::MAX.into(), 2),
            (Self::U32 | Self::Faults(_), &Value::Integer(n)) => fit(n, 0, u32::MAX.into(), 4),
            (Self::I32, &Value::Integer(n)) => fit(n, i32::MIN.into(), i32::MAX.into(), 4),
            (Self::F32, &Value::Float(number)) if number.is_finite() => {
                Ok(number.to_be_bytes().to_vec())
            }
            (Self::String, Value::Text(text)) if text.is_empty() => Ok(vec![0]),
            (Self::String, Value::Text(text)) if !text.contains('\0') => {
                Ok(text.clone().into_bytes())
            }
            (Self::Bytes, Value::Bytes(bytes)) if !bytes.is_empty() => Ok(bytes.clone()),
            _ => Err(Error::input(format!(
                "{} cannot be written as {self}",
                text::quoted(&value.to_string())
            ))),
        }
    }

    /// Reads a value of this type as a person types it.
    pub(crate) fn parse(self, typed: &str) -> Result<Value> {
        Ok(match self {
            Self::Bool => Value::Bool(text::boolean(typed)?),
            Self::U8
            | Self::I8
            | Self::U16
            | Self::I16
            | Self::U32
            | Self::I32
            | Self::Enum
            | Self::Faults(_) => Value::Integer(text::integer(typed)?),
            Self::F32 => Value::Float(text::float(typed)?),
            Self::String => Value::Text(typed.into()),
            Self::Bytes => Value::Bytes(hex::decode(typed)?),
            _ => return Err(Error::input(format!("a {self} cannot be written"))),
        })
    }
}

impl fmt::Display for DataType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            NAMES
                .iter()
                .find(|(_, data_type)| data_type == self)
                .map_or("faults", |(name, _)| name),
        )
    }
}

impl FromStr for DataType {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name.trim()));
        found
            .map(|&(_, data_type)| data_type)
            .ok_or_else(|| text::unknown("type", name, NAMES[..17].iter().map(|(name, _)| *name)))
    }
}
