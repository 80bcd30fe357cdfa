//! One value of one point.

use std::fmt;

use crate::{Error, Json, Record, Result};

/// A value that a device gave. Its `Display` form is for people.
#[derive(Clone)]
pub struct Reading {
    value: Json,
    unit: Option<String>,
    label: Option<String>,
    number: Option<f64>,
    resolution: Option<f64>,
    is_secret: bool,
}

impl Reading {
    /// A value with no unit. NaN and infinity become null.
    pub fn new(value: impl Into<Json>) -> Self {
        let value = value.into();
        let number = value.as_f64().or(value.as_bool().map(f64::from));
        Self { value, unit: None, label: None, number, resolution: None, is_secret: false }
    }

    /// Sets the unit of the reading, such as `°C`.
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

    /// Sets the smallest step that the device can tell, for [`rounded`](Self::rounded).
    #[must_use]
    pub fn with_resolution(self, step: impl Into<Option<f64>>) -> Self {
        Self { resolution: step.into().filter(|step| *step > 0.0), ..self }
    }

    /// Says whether the value must stay out of errors and logs, as a password must.
    #[must_use]
    pub fn secret(self, is_secret: bool) -> Self {
        Self { is_secret, ..self }
    }

    /// The same reading with as few decimals as its resolution allows, for showing to people.
    ///
    /// ```
    /// # use wirestack_plugin::Reading;
    /// let reading = Reading::new(19.572021484375).with_resolution(1.0 / 4096.0);
    /// assert_eq!(reading.rounded().to_string(), "19.572");
    /// ```
    #[must_use]
    pub fn rounded(&self) -> Self {
        let exact = self.value.as_f64().filter(|_| self.value.is_f64());
        let Some((exact, step)) = exact.zip(self.resolution) else { return self.clone() };
        let short = (0..=f64::DIGITS as usize)
            .filter_map(|decimals| format!("{exact:.decimals$}").parse::<f64>().ok())
            .find(|short| (short - exact).abs() <= step / 2.0);
        // Adding zero turns -0.0 into 0.0.
        Self { value: (short.unwrap_or(exact) + 0.0).into(), ..self.clone() }
    }

    /// The `Display` form, or a mask for a [secret](Self::secret). Use it in errors and logs.
    pub fn masked(&self) -> String {
        if self.is_secret { "********".into() } else { self.to_string() }
    }

    /// Whether the value must be kept from view, as a password must.
    pub fn is_secret(&self) -> bool {
        self.is_secret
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
            Ok(found) if found.is_secret || self.is_secret => {
                Err(Error::Different("the device holds another value".into()))
            }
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

/// Readings are equal if they say the same, however they would be shown.
impl PartialEq for Reading {
    fn eq(&self, other: &Self) -> bool {
        (&self.value, &self.unit, &self.label, self.number)
            == (&other.value, &other.unit, &other.label, other.number)
    }
}

impl fmt::Debug for Reading {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Reading").field(&self.masked()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_hides_only_what_the_device_cannot_tell() {
        let shown = |value: f64, step| Reading::new(value).with_resolution(step).rounded().text();
        assert_eq!(shown(19.600_097_656_25, 1.0 / 4096.0), "19.6");
        assert_eq!(shown(20.5, 0.5), "20.5");
        assert_eq!(shown(-0.01, 0.1), "0.0");
        assert_eq!(Reading::new(0.123_456_789).rounded().text(), "0.123456789");
    }

    #[test]
    fn a_secret_reaches_no_error() {
        let wanted = Reading::new("hunter2").secret(true);
        let outcome = wanted.confirmed_by(Ok(Reading::new("hunter1")));
        assert!(matches!(outcome, Err(Error::Different(_))));
        assert!(!format!("{wanted:?} {outcome:?}").contains("hunter"));
    }
}
