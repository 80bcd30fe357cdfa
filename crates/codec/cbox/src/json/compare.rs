//! Whether a controller holds what it was sent.

use std::fmt;

use serde_json::Value;

use super::{Translator, is_blank, read::View};
use crate::{Mask, Payload, schema::Kind};

/// A field that a controller holds otherwise than it was sent.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Difference {
    /// The path of the field.
    pub path: String,
    /// What was sent.
    pub sent: Value,
    /// What it holds; null for nothing.
    pub held: Value,
}

impl Difference {
    /// A value of block JSON in few words: `18.5 degC` for a quantity, and the name for a link.
    pub fn brief(value: &Value) -> String {
        match (value, value["__bloxtype"].as_str()) {
            (_, Some("Quantity")) => {
                format!("{} {}", Self::brief(&value["value"]), Self::brief(&value["unit"]))
            }
            (_, Some("Link")) => Self::brief(&value["id"]),
            (Value::Null, _) => "none".into(),
            (Value::String(text), _) => text.clone(),
            (Value::Object(fields), _) => {
                let field =
                    |(key, value): (&String, &Value)| format!("{key}: {}", Self::brief(value));
                format!("{{{}}}", fields.iter().map(field).collect::<Vec<_>>().join(", "))
            }
            _ => value.to_string(),
        }
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` is {}, not {}", self.path, self.held, self.sent)
    }
}

impl Translator {
    /// The fields within the mask of `sent` that `held` shows otherwise. Fields that a controller
    /// only acts on, such as `resetFilter`, are passed over.
    pub fn differences(&self, sent: &Payload, held: &Payload) -> Vec<Difference> {
        let sent = self.schema.narrowed(sent.clone()).unwrap_or_else(|_| sent.clone());
        let [sent, held] = [&sent, held].map(|block| self.value(block, View::Echo));
        let mut found = Vec::new();
        match sent["type"] == held["type"] {
            true => compare(&sent["data"], &held["data"], "", &mut found),
            false => compare(&sent["type"], &held["type"], "/type", &mut found),
        }
        found
    }

    /// Whether a write sets off something that would happen again if it were sent twice.
    pub fn has_trigger(&self, write: &Payload) -> bool {
        let (mask, Some(info)) = (write.mask(), self.schema.block(write.kind())) else {
            return true;
        };
        let is_trigger = |field: &&crate::schema::Field| {
            field.form == crate::schema::Form::SequenceLine
                || (field.meaning.unechoed && !matches!(field.kind, Kind::Message(_)))
        };
        self.schema
            .message(info.message)
            .fields
            .iter()
            .filter(is_trigger)
            .any(|field| mask == Mask::All || !mask.excludes(&[field.tag]))
    }
}

fn compare(sent: &Value, held: &Value, path: &str, found: &mut Vec<Difference>) {
    match (sent, held) {
        // A variable that is sent as `empty`, or as nothing, is to be gone.
        (Value::Object(fields), Value::Null) if fields.keys().all(|key| key == "empty") => {}
        (Value::Object(fields), Value::Object(_)) => {
            fields.iter().for_each(|(key, value)| {
                compare(value, &held[key], &format!("{path}/{key}"), found)
            });
        }
        (Value::Array(items), Value::Array(others)) if items.len() == others.len() => {
            (0..).zip(items.iter().zip(others)).for_each(|(index, (item, other))| {
                compare(item, other, &format!("{path}/{index}"), found)
            });
        }
        // Firmware that shows every constraint shows a removed one as zeros.
        _ if sent == held || (sent.is_null() && held.is_object() && is_blank(held)) => {}
        _ => found.push(Difference {
            path: path.trim_start_matches('/').into(),
            sent: sent.clone(),
            held: held.clone(),
        }),
    }
}
