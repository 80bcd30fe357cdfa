//! `From` and `TryFrom` between [`Value`] and plain types.

use wirestack_core::{Error, Result, text::quoted};

use crate::{
    BatteryStatus, Cell, CellStatistics, Faults, LogEntry, Page, PlantDevice, Ratio, Sample, Value,
    WallTime,
};

fn mismatch(value: &Value, wanted: &str) -> Error {
    Error::input(format!("{} is no {wanted}", quoted(&value.to_string())))
}

/// For a type that one variant holds, boxed or not.
macro_rules! variants {
    ($($variant:ident($type:ty) $(by $unbox:tt)?),+) => {$(
        impl From<$type> for Value {
            fn from(inner: $type) -> Self {
                Self::$variant(inner.into())
            }
        }

        impl TryFrom<Value> for $type {
            type Error = Error;

            fn try_from(value: Value) -> Result<Self> {
                match value {
                    Value::$variant(inner) => Ok($($unbox)? inner),
                    other => Err(mismatch(&other, stringify!($type))),
                }
            }
        }
    )+};
}

variants!(Bool(bool), Integer(i64), Float(f32), Text(String), Bytes(Vec<u8>), Faults(Faults));
variants!(Cells(Vec<Cell>), Resistances(Vec<f32>), Series(Page<Sample>), Log(Page<LogEntry>));
variants!(Statistics(CellStatistics) by *, PlantDevice(PlantDevice) by *);

macro_rules! integers {
    ($($type:ty),+) => {$(
        impl From<$type> for Value {
            fn from(number: $type) -> Self {
                Self::Integer(number.into())
            }
        }

        impl TryFrom<Value> for $type {
            type Error = Error;

            fn try_from(value: Value) -> Result<Self> {
                let number = i64::try_from(value.clone()).ok().and_then(|number| number.try_into().ok());
                number.ok_or_else(|| mismatch(&value, stringify!($type)))
            }
        }
    )+};
}

integers!(u8, i8, u16, i16, u32, i32);

/// For a type that stands for a plainer one, with the way to that and the way back.
macro_rules! wrappers {
    ($($type:ty: $plain:ty, $unwrap:expr, $wrap:expr;)+) => {$(
        impl From<$type> for Value {
            fn from(wrapper: $type) -> Self {
                let unwrap: fn($type) -> $plain = $unwrap;
                unwrap(wrapper).into()
            }
        }

        impl TryFrom<Value> for $type {
            type Error = Error;

            fn try_from(value: Value) -> Result<Self> {
                <$plain>::try_from(value).map($wrap)
            }
        }
    )+};
}

wrappers! {
    Ratio: f32, Ratio::fraction, Ratio::from_fraction;
    WallTime: u32, |time| time.0, WallTime;
    BatteryStatus: i32, |status| status.0.cast_signed(), |bits| BatteryStatus(bits.cast_unsigned());
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}
