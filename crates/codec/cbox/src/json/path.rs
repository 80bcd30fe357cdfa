//! Single fields, addressed by paths such as `constraints/minOn/duration`.

use serde_json::{Value, json};
use wirestack_core::{Error, Result, text::quoted};
use wirestack_sequence::TempUnit;

use super::{Purpose, Translator};
use crate::{
    BlockType, Payload,
    schema::{Field, Form, Kind, Shape},
};

/// What a path leads to.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct FieldInfo {
    /// `bool`, `number`, `integer`, `text`, `enum`, `link`, `time`, `list` or `object`.
    pub type_name: &'static str,
    /// The unit of a quantity.
    pub unit: Option<&'static str>,
    /// Whether a patch can set it. An item of a list cannot be set alone.
    pub is_writable: bool,
    /// The lowest and the highest number that the controller has room for.
    pub bounds: Option<(f64, f64)>,
    /// The names and numbers of an enum.
    pub variants: Vec<(String, i32)>,
    /// The smallest step of a number, in `unit`.
    pub resolution: Option<f64>,
    /// Whether the official service keeps a history of it.
    pub is_logged: bool,
}

pub(super) fn bounds(field: &Field, user: TempUnit) -> (f64, f64) {
    let shown = |raw: &i128| match field.form {
        Form::Quantity(unit) => unit.convert(*raw as f64 / field.scale(), TempUnit::Celsius, user),
        _ => *raw as f64 / field.scale(),
    };
    (shown(field.range().start()), shown(field.range().end()))
}

struct Place<'a> {
    field: &'a Field,
    /// Whether the path ends at a whole list or map.
    is_collection: bool,
    obstacle: Option<&'static str>,
}

impl Translator {
    fn locate(&self, block_type: BlockType, path: &str) -> Result<Place<'_>> {
        let unknown = || {
            Error::input(format!(
                "the schema has no block type {}, so its fields are unknown",
                self.schema.type_name(block_type)
            ))
        };
        let mut message = self.schema.block(block_type).ok_or_else(unknown)?.message;
        let (mut steps, mut obstacle) = (path.split('/').peekable(), None);
        loop {
            let field = self.schema.message(message).field(steps.next().unwrap_or_default())?;
            if field.meaning.ignored {
                return Err(Error::input(format!("the field `{}` is retired", field.name)));
            }
            obstacle = field.meaning.readonly.then_some("it is read-only").or(obstacle);
            let is_collection = matches!(field.shape, Shape::List | Shape::Map);
            let key = steps.next_if(|_| is_collection);
            if let (Shape::List, Some(index)) = (field.shape, key) {
                index.parse::<usize>().map_err(|_| {
                    Error::input(format!(
                        "`{}` is a list, and {} is no index",
                        field.name,
                        quoted(index)
                    ))
                })?;
                obstacle = obstacle.or(Some("a list can only be written whole, as JSON"));
            }
            match (steps.peek(), field.kind) {
                (None, _) => {
                    return Ok(Place {
                        field,
                        is_collection: is_collection && key.is_none(),
                        obstacle,
                    });
                }
                (Some(_), Kind::Message(inner)) if field.form != Form::SequenceLine => {
                    message = inner
                }
                (Some(step), _) => {
                    return Err(Error::input(format!(
                        "`{}` has no field {}",
                        field.name,
                        quoted(step)
                    )));
                }
            }
        }
    }

    /// Describes the field at a path. An item of a list is addressed by index, and one of a map by key.
    pub fn field(&self, block_type: BlockType, path: &str) -> Result<FieldInfo> {
        let Place { field, is_collection, obstacle } = self.locate(block_type, path)?;
        let type_name = match (field.kind, &field.form) {
            _ if is_collection && field.shape == Shape::List => "list",
            (Kind::Text | Kind::Bytes, _) | (_, Form::SequenceLine | Form::Hex | Form::Ipv4)
                if !is_collection =>
            {
                "text"
            }
            (kind, _) if is_collection || matches!(kind, Kind::Message(_)) => "object",
            (Kind::Bool, _) => "bool",
            (Kind::Enum(_), _) => "enum",
            (_, Form::Link(_)) => "link",
            (_, Form::Datetime) => "time",
            (Kind::Integer(..), Form::Plain) if field.meaning.scale <= 1 => "integer",
            _ => "number",
        };
        let is_fixed_point = matches!(type_name, "integer" | "number") && field.kind != Kind::Float;
        let resolution = is_fixed_point.then(|| {
            let (low, high) = bounds(field, self.unit);
            (high - low).abs() / (field.range().end() - field.range().start()) as f64
        });
        Ok(FieldInfo {
            type_name,
            resolution,
            is_logged: field.meaning.logged,
            unit: if let Form::Quantity(unit) = field.form {
                Some(unit.name(self.unit))
            } else {
                None
            },
            is_writable: obstacle.is_none(),
            bounds: is_fixed_point.then(|| bounds(field, self.unit)),
            variants: match field.kind {
                Kind::Enum(index) => self
                    .schema
                    .enum_values(index)
                    .iter()
                    .map(|value| (value.name.clone(), value.number))
                    .collect(),
                _ => Vec::new(),
            },
        })
    }

    /// Puts a value, as a person types it, at a path in the `data` of block JSON. A list or an object
    /// is typed as JSON, and the empty path is the whole of `data`. What earlier calls have put
    /// into other fields stays.
    pub fn assign(
        &self,
        block_type: BlockType,
        data: &mut Value,
        path: &str,
        typed: &str,
    ) -> Result<()> {
        let json = || {
            serde_json::from_str::<Value>(typed).map_err(|error| {
                Error::input(match typed.trim_start().starts_with(['{', '[']) {
                    true => format!("this is not JSON: {error}"),
                    false => "this takes JSON, or a path to one of its fields; read it to see them"
                        .into(),
                })
            })
        };
        if data.is_null() {
            *data = json!({});
        }
        if path.is_empty() {
            let mut whole = json()?;
            let is_block = whole["type"].is_string() && whole["data"].is_object();
            return merge(data, if is_block { whole["data"].take() } else { whole });
        }
        if let Some(obstacle) = self.locate(block_type, path)?.obstacle {
            return Err(Error::input(format!("{} cannot be written: {obstacle}", quoted(path))));
        }
        let value = match self.field(block_type, path)?.type_name {
            "list" | "object" => json()?,
            "number" | "link" if typed.starts_with('{') => json()?,
            _ => typed.into(),
        };
        merge(data, path.rsplit('/').fold(value, |inner, step| json!({step: inner})))
    }

    /// The patch that sets the fields in `data`, and touches nothing else.
    pub fn patch(&self, block_type: BlockType, data: &Value) -> Result<Payload> {
        let patch = self.from_json(
            &json!({"type": self.schema.type_name(block_type), "data": data}),
            Purpose::Patch,
        )?;
        if patch.mask_fields.is_empty() {
            return Err(Error::input(
                "there is nothing to write: no field is given that is not read-only",
            ));
        }
        Ok(patch)
    }
}

/// Adds the fields of `new` to those of `old`. Of two values for one field, the later counts.
fn merge(old: &mut Value, new: Value) -> Result<()> {
    // A quantity and a link are objects in JSON, but single values.
    let is_group = |value: &Value| {
        value.is_object() && ["__bloxtype", "unit"].iter().all(|key| !value[key].is_string())
    };
    match (old, new) {
        (Value::Object(fields), Value::Object(added)) => {
            for (key, value) in added {
                match fields.get_mut(&key) {
                    Some(earlier) if is_group(earlier) || is_group(&value) => {
                        merge(earlier, value).map_err(|error| error.at(quoted(&key)))?
                    }
                    _ => drop(fields.insert(key, value)),
                }
            }
        }
        (old, new) if old.as_object().is_some_and(serde_json::Map::is_empty) => *old = new,
        _ => return Err(Error::input("it is given both as a whole and by its fields")),
    }
    Ok(())
}
