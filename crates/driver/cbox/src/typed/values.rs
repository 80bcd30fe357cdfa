//! The types of fields, to and from block JSON.

use std::time::Duration;

use wirestack_plugin::{Json, Reading, json};

use super::{Delta, Temperature, Timestamp};
use sealed::Convert;

/// What a field can hold. Lists and maps are [`Json`], as in a block's JSON.
pub trait FieldValue: Convert {}

pub(super) mod sealed {
    use super::{Json, Reading};

    pub trait Convert: Sized {
        /// Temperatures in the reading are in Celsius.
        fn from_reading(reading: &Reading) -> Option<Self>;
        fn to_json(&self) -> Json;

        fn zero() -> Option<Self> {
            Self::from_reading(&Reading::new(0))
        }
    }
}

/// Implements both traits, given the way from a reading and the way to JSON.
macro_rules! field_value {
    ($type:ty, $read:expr, $write:expr) => {
        impl FieldValue for $type {}

        impl Convert for $type {
            fn from_reading(reading: &Reading) -> Option<Self> {
                let read: fn(&Reading) -> Option<Self> = $read;
                read(reading)
            }

            fn to_json(&self) -> Json {
                let write: fn(&Self) -> Json = $write;
                write(self)
            }
        }
    };
}

/// JSON has no NaN, and its null would clear the field. As text it is refused.
fn number(value: f64) -> Json {
    if value.is_finite() { json!(value) } else { json!(value.to_string()) }
}

fn quantity(value: f64, unit: &str) -> Json {
    json!({"__bloxtype": "Quantity", "unit": unit, "value": number(value)})
}

fn duration(reading: &Reading) -> Option<Duration> {
    let seconds = match reading.unit() {
        Some("millisecond") => 0.001,
        Some("minute") => 60.0,
        Some("hour") => 3600.0,
        _ => 1.0,
    };
    Duration::try_from_secs_f64(reading.number()? * seconds).ok()
}

field_value!(bool, |reading| Some(reading.number()? != 0.0), |flag| json!(flag));
field_value!(i32, |reading| reading.text().parse().ok(), |number| json!(number));
field_value!(u32, |reading| reading.text().parse().ok(), |number| json!(number));
field_value!(u64, |reading| reading.text().parse().ok(), |number| json!(number));
field_value!(f64, Reading::number, |value| number(*value));
field_value!(String, |reading| reading.value().as_str().map(String::from), |text| json!(text));
field_value!(Json, |reading| Some(reading.value().clone()), Json::clone);
field_value!(Timestamp, |reading| reading.text().parse().ok(), |time| json!(time.to_string()));
field_value!(Duration, duration, |time| quantity(time.as_secs_f64(), "second"));
field_value!(Temperature, |reading| reading.number().map(Temperature::from_celsius), |value| {
    quantity(value.celsius(), "degC")
});
field_value!(Delta, |reading| reading.number().map(Delta::from_celsius), |value| {
    quantity(value.celsius(), "delta_degC")
});

macro_rules! unit {
    ($type:ident, $name:literal, $doc:literal) => {
        #[doc = $doc]
        #[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
        #[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
        pub struct $type(pub f64);

        field_value!($type, |reading| reading.number().map($type), |own| quantity(own.0, $name));
    };
}

unit!(PerDegree, "1 / degC", "A gain for each degree Celsius.");
unit!(Millibars, "millibar", "A pressure in mbar.");
unit!(Milliliters, "milliliter", "A volume in ml.");
unit!(Ohms, "ohm", "A resistance in Ω.");
unit!(Volts, "volt", "A voltage in V.");

impl<T: FieldValue> FieldValue for Option<T> {}

impl<T: FieldValue> Convert for Option<T> {
    fn from_reading(reading: &Reading) -> Option<Self> {
        if reading.value().is_null() { Some(None) } else { T::from_reading(reading).map(Some) }
    }

    fn to_json(&self) -> Json {
        self.as_ref().map_or(Json::Null, T::to_json)
    }
}
