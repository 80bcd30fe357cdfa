//! An open device, whatever its protocol.

use std::fmt;

use async_trait::async_trait;
use wirestack_core::text;
use wirestack_middleware::{Events, Stats};

use crate::{Error, Json, Point, Record, Result, Safety};

/// A device as a set of named points.
#[async_trait]
pub trait Device: Send + Sync {
    /// What the device is, as names and values.
    async fn info(&self) -> Result<Record> {
        Ok(Record::default())
    }

    /// The points that are known by name.
    async fn list(&self) -> Result<Vec<Point>> {
        Ok(Vec::new())
    }

    /// One point. Override it if points can be read that [`list`](Self::list) does not give.
    async fn describe(&self, point: &str) -> Result<Point> {
        let points = self.list().await?;
        let found = points.iter().find(|known| known.name() == point).cloned();
        found.ok_or_else(|| text::unknown("point", point, points.iter().map(Point::name)))
    }

    /// Asks the device for a value.
    async fn read(&self, point: &str) -> Result<Reading>;

    /// Fails where [`write`](Self::write) would refuse its input, and changes nothing. This lets a
    /// mistake in the last of several writes stop the first.
    async fn check_write(&self, _point: &str, _value: &str, _safety: Safety) -> Result<()> {
        Ok(())
    }

    /// Sets a value, given as a person types it. It succeeds only once the device has confirmed the
    /// value, and returns what the device now holds.
    async fn write(&self, _point: &str, _value: &str, _safety: Safety) -> Result<Reading> {
        Err(Error::input("this driver cannot write"))
    }

    /// What the device says without being asked, if the driver reports that.
    fn events(&self) -> Option<Events<Record>> {
        None
    }

    /// The counters of the layers underneath.
    fn stats(&self) -> Stats {
        Stats::default()
    }
}

/// A value that a device gave. Its `Display` form is for people.
#[derive(Debug, Clone, PartialEq)]
pub struct Reading {
    value: Json,
    unit: Option<String>,
    label: Option<String>,
    number: Option<f64>,
}

impl Reading {
    /// A value with no unit. NaN and infinity become null.
    pub fn new(value: impl Into<Json>) -> Self {
        let value = value.into();
        let number = value.as_f64().or(value.as_bool().map(f64::from));
        Self { value, unit: None, label: None, number }
    }

    /// Gives it a unit.
    #[must_use]
    pub fn with_unit<'a>(self, unit: impl Into<Option<&'a str>>) -> Self {
        Self { unit: unit.into().map(String::from), ..self }
    }

    /// Says in words what a number means.
    #[must_use]
    pub fn with_label(self, label: Option<String>) -> Self {
        Self { label, ..self }
    }

    /// Gives the number behind a value that is a name, for charts and metrics.
    #[must_use]
    pub fn with_number(self, number: f64) -> Self {
        Self { number: Some(number), ..self }
    }

    /// The value.
    pub fn value(&self) -> &Json {
        &self.value
    }

    /// The unit.
    pub fn unit(&self) -> Option<&str> {
        self.unit.as_deref()
    }

    /// The value in words.
    pub fn label(&self) -> Option<&str> {
        self.label.as_deref()
    }

    /// The value as a number, if it has one. A flag counts as 0 or 1.
    pub fn number(&self) -> Option<f64> {
        self.number
    }

    /// The bare value as text: a string without quotes, anything else as JSON.
    pub fn text(&self) -> String {
        self.value.as_str().map_or_else(|| self.value.to_string(), String::from)
    }

    /// The outcome of writing this value, given what was read back: that reading if it agrees, or
    /// else [`Error::Different`] or [`Error::OutcomeUnknown`].
    pub fn confirmed_by(&self, read_back: Result<Self>) -> Result<Self> {
        match read_back {
            Ok(found) if found.value == self.value && !found.value.is_null() => Ok(found),
            Ok(found) => Err(Error::Different(format!("the device holds {found}, not {self}"))),
            Err(error) => Err(error.unconfirmed()),
        }
    }

    /// The JSON for the outcome of a read or a write: `point`, `value`, `unit` and perhaps `label`,
    /// or else `point` and `error`.
    pub fn report(point: &str, outcome: &Result<Self>) -> Record {
        let record = Record::default().with("point", point);
        match outcome {
            Ok(Self { value, unit, label, .. }) => {
                let record = record.with("value", value.clone()).with("unit", unit.clone());
                label.iter().fold(record, |record, label| record.with("label", label.as_str()))
            }
            Err(error) => record.with_error(error),
        }
    }
}

impl fmt::Display for Reading {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text())?;
        if let Some(unit) = self.unit().filter(|_| !self.value.is_null()) {
            write!(f, " {unit}")?;
        }
        self.label().map_or(Ok(()), |label| write!(f, " ({label})"))
    }
}
