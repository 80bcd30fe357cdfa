//! A point's own title, unit, scale, class and interval. They are applied before anything is put
//! on the board, so that the page, the metrics and the topics all agree.

use std::time::Duration;

use wirestack_core::{Error, Result, text};
use wirestack_plugin::{Point, Reading};

use crate::units::{self, Shown};

#[derive(PartialEq)]
pub(crate) struct Tailoring {
    pub(crate) title: Option<String>,
    pub(crate) unit: Option<String>,
    /// The device's value is multiplied by this. It is never 0 or 1.
    pub(crate) scale: Option<f64>,
    /// Home Assistant's device class.
    pub(crate) class: Option<&'static str>,
    pub(crate) every: Option<Duration>,
}

/// Drops the digits that binary arithmetic invents, so that 18.5 / 0.1 is 185.
fn tidy(number: f64) -> f64 {
    // Adding zero turns -0.0 into 0.0.
    format!("{number:.13e}").parse().unwrap_or(number) + 0.0
}

impl Tailoring {
    pub(crate) const NONE: &Self =
        &Self { title: None, unit: None, scale: None, class: None, every: None };

    /// The device's unit would be wrong for a scaled value, unless only the sign has changed.
    fn unit<'a>(&'a self, own: Option<&'a str>) -> Option<&'a str> {
        self.unit.as_deref().or(own.filter(|_| self.scale.is_none_or(|scale| scale == -1.0)))
    }

    /// What is likely to be a mistake in the unit.
    pub(crate) fn doubt(&self, own: &Point) -> Option<String> {
        let unit = self.unit.as_deref()?;
        let shown = |unit| Shown::of(Some(unit)).unit;
        match (units::in_other_case(unit), own.unit()) {
            (Some(known), _) => Some(format!("its `unit` is {unit}; did you mean {known}?")),
            (None, Some(own))
                if self.scale.is_none() && (shown(own) != shown(unit) || own == "ratio") =>
            {
                Some(format!(
                    "the device gives it in {own}, and `unit` alone does not convert; add a `scale`"
                ))
            }
            _ => None,
        }
    }

    pub(crate) fn point(&self, own: &Point) -> Point {
        let point = own
            .clone()
            .with_title(self.title.as_deref().or(own.title()))
            .with_unit(self.unit(own.unit()));
        let Some(scale) = self.scale else { return point };
        let (min, max) = own.bounds();
        let (min, max) = if scale < 0.0 { (max, min) } else { (min, max) };
        let scaled = |number: f64| tidy(number * scale);
        point
            .with_bounds(min.map(scaled), max.map(scaled))
            .with_resolution(own.resolution().map(|step| scaled(step).abs()))
            // The words belong to the device's numbers.
            .with_choices([(0, ""); 0])
    }

    pub(crate) fn reading(&self, own: Reading) -> Result<Reading> {
        if self.scale.is_none() && self.unit.is_none() {
            return Ok(own);
        }
        let reading = match (self.scale, own.value().as_f64()) {
            (Some(scale), Some(number)) => {
                Reading::new(tidy(number * scale)).secret(own.is_secret())
            }
            (Some(_), None) if !own.value().is_null() => {
                return Err(Error::input("it has a `scale`, but its value is not a number"));
            }
            _ => own.clone(),
        };
        Ok(reading.with_unit(self.unit(own.unit())))
    }

    /// A command's value in the device's own terms.
    pub(crate) fn command(&self, value: &str) -> Result<String> {
        match self.scale {
            Some(scale) => Ok(tidy(text::number(value)? / scale).to_string()),
            None => Ok(value.into()),
        }
    }
}

#[test]
fn a_scale_applies_to_values_and_bounds_and_is_undone_for_commands() {
    let tenths = Tailoring { scale: Some(-0.1), title: None, unit: None, ..*Tailoring::NONE };
    assert_eq!(tenths.reading(Reading::new(-3).with_unit("mV")).unwrap().to_string(), "0.3");
    assert_eq!(tenths.command("18.3").unwrap(), "-183");
    assert!(tenths.command("18.3 V").is_err() && tenths.reading(Reading::new("on")).is_err());
    let point = Point::new("x", "u8").with_bounds(Some(0.0), Some(255.0)).with_resolution(1.0);
    let point = tenths.point(&point);
    assert_eq!((point.bounds(), point.resolution()), ((Some(-25.5), Some(0.0)), Some(0.1)));
}

#[test]
fn a_unit_that_needs_a_scale_or_another_case_is_doubted() {
    let is_doubted = |own, unit: &str, scale| {
        let tailoring =
            Tailoring { title: None, unit: Some(unit.into()), scale, ..*Tailoring::NONE };
        tailoring.doubt(&Point::new("x", "f32").with_unit(own)).is_some()
    };
    assert!(is_doubted("Wh", "kWh", None) && is_doubted("Wh", "kwh", Some(0.001)));
    assert!(!is_doubted("Wh", "kWh", Some(0.001)) && !is_doubted("degC", "°C", None));
}
