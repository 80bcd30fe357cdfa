//! What is known about one object.

use std::borrow::Cow;

use wirestack_core::{Error, Result, Safety, text};

use crate::{BatteryStatus, DataType, Oid, Value, WallTime};

/// What may be done with an object, besides reading it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Writing it is not known to be safe.
    #[default]
    Read,
    /// It may be written, within its bounds.
    Setting,
    /// Writing it makes the inverter do something, so a write is never repeated.
    Action,
    /// Its answer goes to every client, so it is read only by name, and masked in decodes.
    Secret,
}

/// A row of a [`Table`](crate::Table).
#[derive(Debug, Clone, PartialEq)]
pub struct Object {
    pub(crate) oid: Oid,
    pub(crate) name: Cow<'static, str>,
    pub(crate) data_type: DataType,
    pub(crate) unit: Option<Cow<'static, str>>,
    pub(crate) access: Access,
    pub(crate) min: Option<f64>,
    pub(crate) max: Option<f64>,
    pub(crate) labels: Vec<(i64, String)>,
}

impl Object {
    /// An object of which only the id and the type are known.
    pub fn new(oid: Oid, data_type: DataType) -> Self {
        let access = if oid == Oid::WIFI_PASSWORD { Access::Secret } else { Access::Read };
        Self {
            oid,
            name: oid.to_string().into(),
            data_type,
            unit: None,
            access,
            min: None,
            max: None,
            labels: Vec::new(),
        }
    }

    /// The id.
    pub fn oid(&self) -> Oid {
        self.oid
    }

    /// The name, or else the id as text.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The type.
    #[inline]
    pub fn data_type(&self) -> DataType {
        self.data_type
    }

    /// The unit, where it is known. `ratio` runs from 0 to 1.
    pub fn unit(&self) -> Option<&str> {
        self.unit.as_deref()
    }

    /// What may be done with it.
    pub fn access(&self) -> Access {
        self.access
    }

    /// The lowest and the highest value that is safe to write, where they are known.
    pub fn bounds(&self) -> (Option<f64>, Option<f64>) {
        (self.min, self.max)
    }

    /// The values of an enum, each as its number and its words.
    pub fn labels(&self) -> &[(i64, String)] {
        &self.labels
    }

    /// Replaces the bounds, such as with those of another model.
    #[must_use]
    pub fn with_bounds(self, min: Option<f64>, max: Option<f64>) -> Self {
        Self { min, max, ..self }
    }

    fn is_battery_status(&self) -> bool {
        matches!(
            self.name(),
            "battery.status" | "battery.status2" | "battery_placeholder[0].status2"
        )
    }

    fn is_time(&self) -> bool {
        let name = self.name();
        name.starts_with("flash_rtc.time_stamp")
            || name == "power_mng.bat_next_calib_date"
            || (name.contains(".cells_stat[") && name.ends_with(".time"))
    }

    /// `value` in words: the label of an enum, a date, or the names of the faults or status bits that are set.
    pub fn label(&self, value: &Value) -> Option<String> {
        match value {
            Value::Integer(bits) if self.is_battery_status() => {
                Some(BatteryStatus(*bits as u32).to_string())
            }
            Value::Integer(0) if self.is_time() => Some("never".into()),
            Value::Integer(time) if self.is_time() => Some(WallTime(*time as u32).to_string()),
            Value::Integer(number) => self
                .labels
                .iter()
                .find(|(known, _)| known == number)
                .map(|(_, label)| label.clone()),
            Value::Faults(faults) if faults.bits() != 0 => {
                Some(faults.active().map(|fault| fault.to_string()).collect::<Vec<_>>().join(", "))
            }
            _ => None,
        }
    }

    /// Reads a value as a person types it: a label, a number with or without this object's unit, or
    /// a percentage where the unit is `ratio`.
    pub fn parse(&self, typed: &str) -> Result<Value> {
        self.parse_openly(typed).map_err(|error| self.hide_secret(error))
    }

    /// An error about a value quotes it, which it must not do for a secret.
    fn hide_secret(&self, error: Error) -> Error {
        match error {
            Error::Input(_) if self.access == Access::Secret => {
                Error::input(format!("the value cannot be written as {}", self.data_type))
            }
            error => error,
        }
    }

    fn parse_openly(&self, typed: &str) -> Result<Value> {
        let trimmed = typed.trim();
        if let Some((number, _)) =
            self.labels.iter().find(|(_, label)| label.eq_ignore_ascii_case(trimmed))
        {
            return Ok(Value::Integer(*number));
        }
        let value = match (self.unit(), trimmed.strip_suffix('%')) {
            (Some("ratio"), Some(percent)) => Value::Float((text::number(percent)? / 100.0) as f32),
            (Some(unit), _) => self
                .data_type
                .parse(trimmed.strip_suffix(unit).unwrap_or(typed))
                .map_err(|error| Error::input(format!("{error}; the unit is {unit}")))?,
            (None, _) if self.labels.is_empty() => self.data_type.parse(typed)?,
            (None, _) => self.data_type.parse(typed).map_err(|_| {
                text::unknown("value", typed, self.labels.iter().map(|(_, label)| label.as_str()))
            })?,
        };
        self.data_type.encode(&value)?;
        Ok(value)
    }

    /// The payload that writes `value`. Unless forced, this must be a setting and `value` within its bounds.
    pub fn payload_for(&self, value: &Value, safety: Safety) -> Result<Vec<u8>> {
        if self.data_type.is_logged() {
            return Err(Error::input("writing to the logger is a query; use the history instead"));
        }
        let payload = self.data_type.encode(value).map_err(|error| self.hide_secret(error))?;
        match self.access {
            Access::Setting => {}
            Access::Action => safety.guard(
                "this is an action, which can reset the inverter, erase it or wear its flash",
            )?,
            _ => {
                safety.guard("this is not among the objects that are known to be safe to write")?
            }
        }
        // A bound is compared as the inverter would store it: 0.05 as an f32 is a little more.
        let stored = |bound: f64| {
            if self.data_type == DataType::F32 { f64::from(bound as f32) } else { bound }
        };
        if let Some(number) = value.as_f64()
            && (self.min.is_some_and(|min| number < stored(min))
                || self.max.is_some_and(|max| number > stored(max)))
        {
            let show = |bound: Option<f64>| bound.map_or("any".into(), |bound| bound.to_string());
            let unit = match self.unit() {
                Some("ratio") if (2.0..=100.0).contains(&number) => {
                    format!(" (per cent is written {number}%)")
                }
                unit => unit.map(|unit| format!(" ({unit})")).unwrap_or_default(),
            };
            safety.guard(format!(
                "{value} is outside the safe range, {} to {}{unit}",
                show(self.min),
                show(self.max)
            ))?;
        }
        Ok(payload)
    }
}
