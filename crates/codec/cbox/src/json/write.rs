//! From block JSON to the wire, with every check made on the way.

use core::net::Ipv4Addr;

use serde_json::Value;
use wirestack_core::{
    Error, Result, hex,
    text::{self, quoted},
};
use wirestack_sequence::{Name, TempUnit, Timestamp};

use super::{MAX_DEPTH, Translator, read::DEPRECATED};
use crate::{
    BlockId, Mask, Payload,
    schema::{Field, Form, Kind, Shape},
    wire::Wire,
};

/// What block JSON is encoded for. Read-only fields are dropped, except from a reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Purpose {
    /// A create, or a write that resets every field that is not given.
    Write,
    /// A write that touches only the fields given. Null is refused where it would mean zero.
    Patch,
    /// A patch from a backup, which takes what a controller once held. System blocks keep only stored fields.
    Restore,
    /// A controller's reply, in which null is masked.
    Reply,
    /// A patch in which null resets a field, as the official service of 2026 takes it.
    Reset,
}

impl Translator {
    /// Encodes block JSON. An error names the field.
    pub fn from_json(&self, block: &Value, purpose: Purpose) -> Result<Payload> {
        let text_of = |key: &str| match &block[key] {
            Value::Null => Ok(None),
            Value::String(text) => Ok(Some(text.as_str())),
            other => Err(expected("a string", other).at(format_args!("`{key}`"))),
        };
        if !block.is_object() {
            return Err(expected("a block, as a JSON object", block));
        }
        let (name, data) = (text_of("id")?.unwrap_or_default(), &block["data"]);
        let id = match &block["nid"] {
            Value::Null => self.names.id(name).unwrap_or_default(),
            nid => BlockId(text::integer(&scalar(nid)?).map_err(|error| error.at("`nid`"))?),
        };
        let payload = match text_of("type")? {
            None if data.is_null() => Payload::default(),
            None => return Err(Error::input("the block has no `type`")),
            Some(stand_in @ ("UnknownType" | "ErrorObject" | "Deprecated")) => {
                let number = data["blockType"].as_i64().and_then(|number| number.try_into().ok());
                let (block_type, content) = number
                    .or((stand_in == "Deprecated").then_some(DEPRECATED))
                    .zip(data["bytes"].as_str())
                    .ok_or_else(|| {
                        Error::input(format!(
                            "a block of type {stand_in} needs `blockType` and `bytes` in its `data`"
                        ))
                    })?;
                Payload { block_type, content: content.into(), ..Payload::default() }
            }
            Some(type_name) => {
                let info = self.schema.block_named(type_name)?;
                let stored_only = purpose == Purpose::Restore && id.is_system();
                let mut encoder = Encoder {
                    translator: self,
                    purpose,
                    stored_only,
                    tags: Vec::new(),
                    place: Vec::new(),
                    mask: Vec::new(),
                    in_list: false,
                };
                let content = match data {
                    Value::Null if purpose != Purpose::Restore => Vec::new(),
                    _ => encoder.message(info.message, data).map_err(|error| {
                        match encoder.place.join("/") {
                            place if place.is_empty() => error.at("`data`"),
                            place => error.at(format_args!("field {}", quoted(&place))),
                        }
                    })?,
                };
                Payload::from_bytes(info.number(), &content).with_mask(match purpose {
                    Purpose::Patch | Purpose::Reset | Purpose::Restore => {
                        Mask::Inclusive(encoder.mask)
                    }
                    Purpose::Reply if !encoder.mask.is_empty() => Mask::Exclusive(encoder.mask),
                    _ => Mask::All,
                })
            }
        };
        Ok(payload.named(id, name))
    }
}

/// The names that the filters from 1 on have since 2026. The schema of 2024 takes them too.
const FILTERS_OF_2026: [&str; 6] = [
    "SETTLE_IN_13_SAMPLES",
    "SETTLE_IN_47_SAMPLES",
    "SETTLE_IN_112_SAMPLES",
    "SETTLE_IN_241_SAMPLES",
    "SETTLE_IN_649_SAMPLES",
    "SETTLE_IN_1876_SAMPLES",
];

/// The field whose value must stay out of errors.
const PASSWORD: &str = "password";

fn expected(wanted: &str, found: &Value) -> Error {
    let found = found.to_string();
    match found.contains(PASSWORD) {
        true => Error::input(format!("expected {wanted}")),
        false => Error::input(format!("expected {wanted}, found {}", quoted(&found))),
    }
}

/// A string, a number or a flag as text, so that one parser serves JSON and the command line.
fn scalar(value: &Value) -> Result<String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Number(_) | Value::Bool(_) => Ok(value.to_string()),
        other => Err(expected("a single value", other)),
    }
}

/// Splits an old key such as `offset[delta_degC]` or `sensorId<Type>` into its name and unit.
pub(crate) fn split_key(key: &str) -> (&str, Option<&str>) {
    match key.split_once(['[', '<']) {
        Some((name, rest)) => (name, rest.strip_suffix(']')),
        None => (key, None),
    }
}

/// Takes the wrapping off a quantity or a link.
fn unwrap<'a>(
    field: &Field,
    value: &'a Value,
    unit: Option<&'a str>,
) -> Result<(&'a Value, Option<&'a str>)> {
    let inner = |key: &str| {
        value.get(key).ok_or_else(|| expected(&format!("an object with `{key}`"), value))
    };
    match &field.form {
        Form::Quantity(_) if value.is_object() => Ok((
            inner("value")?,
            Some(
                inner("unit")?
                    .as_str()
                    .ok_or_else(|| expected("the name of a unit", &value["unit"]))?,
            ),
        )),
        Form::Link(_) if value.is_object() => Ok((inner("id")?, None)),
        _ => Ok((value, unit)),
    }
}

pub(crate) fn check_size(field: &Field, len: usize) -> Result<()> {
    let limit = field.limit.bytes as usize;
    match len {
        1.. if field.limit.exact && len != limit => {
            Err(Error::input(format!("it has {len} bytes, and must have {limit}")))
        }
        _ if limit > 0 && len > limit => {
            Err(Error::input(format!("it has {len} bytes, and the controller's limit is {limit}")))
        }
        _ => Ok(()),
    }
}

struct Encoder<'a> {
    translator: &'a Translator,
    purpose: Purpose,
    stored_only: bool,
    tags: Vec<u32>,
    /// The same path in words. After an error it leads to the fault.
    place: Vec<String>,
    mask: Vec<Vec<u32>>,
    /// A mask cannot reach into a list or a map.
    in_list: bool,
}

impl Encoder<'_> {
    fn message(&mut self, index: usize, data: &Value) -> Result<Vec<u8>> {
        let message = self.translator.schema.message(index);
        let object = data
            .as_object()
            .filter(|_| self.tags.len() < MAX_DEPTH)
            .ok_or_else(|| expected("an object", data))?;
        let mut given = Vec::new();
        for (key, value) in object {
            let (name, unit) = split_key(key);
            let field = message.field(name)?;
            let meaning = field.meaning;
            if meaning.ignored
                || (meaning.readonly && self.purpose != Purpose::Reply)
                || (self.stored_only && !meaning.stored)
            {
                continue;
            }
            let clashes = |(other, theirs, _): &&(&Field, &Value, _)| {
                other.tag == field.tag
                    || (matches!(field.shape, Shape::Choice(_))
                        && other.shape == field.shape
                        && !value.is_null()
                        && !theirs.is_null())
            };
            if let Some((other, ..)) = given.iter().find(clashes) {
                return Err(Error::input(format!(
                    "`{}` and {} cannot both be given",
                    other.name,
                    quoted(key)
                )));
            }
            given.push((field, value, unit));
        }
        given.sort_by_key(|(field, ..)| field.tag);
        let mut out = Vec::new();
        for (field, value, unit) in given {
            self.tags.push(field.tag);
            self.place.push(field.name.clone());
            if field.name == PASSWORD && !(value.is_string() || value.is_null()) {
                return Err(Error::input("expected a string"));
            }
            self.field(field, value, unit, &mut out)?;
            self.tags.pop();
            self.place.pop();
        }
        Ok(out)
    }

    fn field(
        &mut self,
        field: &Field,
        value: &Value,
        unit: Option<&str>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let is_null = unwrap(field, value, unit)?.0.is_null();
        let can_be_null =
            matches!(field.form, Form::Link(_) | Form::Datetime) && field.shape != Shape::List;
        let is_message = matches!(
            (field.shape, field.kind),
            (Shape::Single | Shape::Choice(_), Kind::Message(_))
        );
        let is_masked = if self.purpose == Purpose::Reply {
            is_null && !can_be_null
        } else {
            is_null || !is_message
        };
        if is_masked && !self.in_list {
            self.mask.push(self.tags.clone());
        }
        if is_null && !can_be_null {
            if self.purpose == Purpose::Patch && !is_message {
                return Err(Error::input(
                    "null is no value for this field; the controller would take it for zero",
                ));
            }
            return Ok(());
        }
        let items: Vec<_> = match (field.shape, value) {
            (Shape::Single | Shape::Choice(_), _) => {
                return self.single(field, value, unit, field.tag, out);
            }
            (Shape::List, Value::Array(items)) => {
                items.iter().enumerate().map(|(index, item)| (index.to_string(), item)).collect()
            }
            (Shape::Map, Value::Object(entries)) => {
                entries.iter().map(|(key, item)| (key.clone(), item)).collect()
            }
            (Shape::List, _) => return Err(expected("a list", value)),
            (Shape::Map, _) => return Err(expected("an object", value)),
        };
        if field.limit.count > 0 && items.len() > field.limit.count as usize {
            return Err(Error::input(format!(
                "it has {} items, and the controller's limit is {}",
                items.len(),
                field.limit.count
            )));
        }
        let (was_in_list, mut packed) = (std::mem::replace(&mut self.in_list, true), Vec::new());
        for (key, item) in items {
            self.place.push(key.clone());
            match (field.shape, field.zero()) {
                (Shape::Map, _) => self.entry(field, &key, item, out)?,
                (_, Wire::Bytes(_)) => self.single(field, item, unit, field.tag, out)?,
                _ => self.number(field, item, unit)?.put_bare(&mut packed),
            }
            self.place.pop();
        }
        self.in_list = was_in_list;
        if !packed.is_empty() {
            Wire::Bytes(&packed).put(field.tag, out);
        }
        Ok(())
    }

    fn entry(&mut self, field: &Field, key: &str, item: &Value, out: &mut Vec<u8>) -> Result<()> {
        if field.form == Form::Variables
            && matches!(self.purpose, Purpose::Write | Purpose::Patch | Purpose::Reset)
        {
            key.parse::<Name>()?;
        }
        let mut entry = Vec::new();
        Wire::Bytes(key.as_bytes()).put(1, &mut entry);
        match item {
            Value::Null if self.purpose == Purpose::Reset => Wire::Bytes(&[]).put(2, &mut entry),
            _ => self.single(field, item, None, 2, &mut entry)?,
        }
        Wire::Bytes(&entry).put(field.tag, out);
        Ok(())
    }

    fn single(
        &mut self,
        field: &Field,
        value: &Value,
        unit: Option<&str>,
        tag: u32,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let string = || value.as_str().ok_or_else(|| expected("a string", value));
        let bytes;
        let encoded = match field.kind {
            Kind::Message(_) | Kind::Text | Kind::Bytes => {
                bytes = match field.kind {
                    Kind::Message(index) if field.form == Form::SequenceLine => {
                        self.translator.write_instruction(index, &string()?.parse()?)?
                    }
                    Kind::Message(index) => self.message(index, value)?,
                    Kind::Text if string()?.contains('\0') => {
                        return Err(Error::input("the controller would end the text at its NUL"));
                    }
                    Kind::Text => string()?.into(),
                    _ => hex::decode(string()?.trim_start_matches('#'))?,
                };
                check_size(field, bytes.len())?;
                Wire::Bytes(&bytes)
            }
            _ => self.number(field, value, unit)?,
        };
        if field.shape != Shape::Single
            || matches!(field.kind, Kind::Message(_))
            || !encoded.is_zero()
        {
            encoded.put(tag, out);
        }
        Ok(())
    }

    fn number(&self, field: &Field, value: &Value, unit: Option<&str>) -> Result<Wire<'static>> {
        let (value, unit) = unwrap(field, value, unit)?;
        let typed = if value.is_null() { String::new() } else { scalar(value)? };
        let names = &self.translator.names;
        let is_none = typed.is_empty() || (typed == "null" && names.id("null").is_none());
        let number = match (field.kind, &field.form) {
            (Kind::Bool, _) => text::boolean(&typed)?.into(),
            (Kind::Enum(index), _) => self.variant(index, &typed)?.into(),
            (_, Form::Link(_) | Form::Datetime) if is_none || typed == "0" => 0,
            (_, Form::Link(_)) if value.is_boolean() => {
                return Err(expected("the name of a block", value));
            }
            (_, Form::Link(_)) => names.resolve(&typed.parse()?)?.0.into(),
            (_, Form::Datetime) if value.is_number() => text::integer(&typed)?,
            (_, Form::Datetime) => match self.translator.now {
                Some(now) if typed.trim().eq_ignore_ascii_case("now") => now.0.into(),
                _ => typed.parse::<Timestamp>()?.0.into(),
            },
            (_, Form::Ipv4) => u32::from_le_bytes(
                typed.parse::<Ipv4Addr>().map_err(|_| expected("an IPv4 address", value))?.octets(),
            )
            .into(),
            (_, Form::Hex) if typed.is_empty() => 0,
            (_, Form::Hex) => u64::from_le_bytes(
                hex::decode(&typed)?.try_into().map_err(|_| expected("16 hex digits", value))?,
            )
            .into(),
            (_, Form::Quantity(own)) => {
                let user = self.translator.unit;
                return scale(
                    field,
                    if unit.is_some() {
                        own.accept(text::number(&typed)?, unit, user)?
                    } else {
                        own.parse(&typed, user)?
                    },
                    user,
                );
            }
            _ if unit.is_some() => return Err(Error::input("this field has no unit")),
            (kind, _) if kind == Kind::Float || field.meaning.scale > 1 => {
                return scale(field, text::number(&typed)?, TempUnit::Celsius);
            }
            _ => text::integer(&typed)?,
        };
        let range = field.range();
        if !range.contains(&number) {
            return Err(Error::input(format!(
                "{number} is beyond the controller's limit of {} to {}",
                range.start(),
                range.end()
            )));
        }
        Ok(field.wire(number))
    }

    /// A backup from newer firmware may hold numbers that have no name here; a typed one is a mistake.
    fn variant(&self, index: usize, typed: &str) -> Result<i32> {
        let values = self.translator.schema.enum_values(index);
        let renamed =
            FILTERS_OF_2026.iter().position(|name| name.eq_ignore_ascii_case(typed.trim()));
        let renamed = renamed.filter(|_| values.iter().any(|value| value.name == "FILTER_NONE"));
        let number = text::integer(typed).ok().or(renamed.map(|index| index as i32 + 1));
        let known = values.iter().find(|value| {
            Some(value.number) == number || value.name.eq_ignore_ascii_case(typed.trim())
        });
        let unnamed = number.filter(|_| matches!(self.purpose, Purpose::Restore | Purpose::Reply));
        known.map(|value| value.number).or(unnamed).ok_or_else(|| {
            text::unknown("value", typed, values.iter().map(|value| value.name.as_str()))
        })
    }
}

/// A value in the wire's unit as the wire's number. `user` is the unit for the error.
pub(crate) fn scale(field: &Field, value: f64, user: TempUnit) -> Result<Wire<'static>> {
    let raw = value * field.scale();
    if field.kind == Kind::Float && (raw as f32).is_finite() {
        return Ok(Wire::Fixed32((raw as f32).to_bits()));
    }
    let number = raw.round_ties_even() as i128;
    if raw.is_finite() && field.range().contains(&number) {
        return Ok(field.wire(number));
    }
    let (low, high) = super::path::bounds(field, user);
    Err(Error::input(format!("the value is beyond the controller's limit of {low} to {high}")))
}
