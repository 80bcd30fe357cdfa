//! What separates a block's stored state from a wanted one, and the patch that bridges it.

use std::collections::BTreeSet;

use serde_json::Value;
use wirestack_core::Result;

use super::{Difference, MAX_DEPTH, Translator, unnamed::UNNAMED};
use crate::{
    BlockId, Mask, Payload,
    schema::{Field, Form, Kind, Shape},
    wire::{self, Wire},
};

/// The path that stands for the whole content of a block that cannot be decoded.
const BYTES: &str = "bytes";
/// The tag of `empty` in a variable, which removes it.
const EMPTY: u32 = 1;

/// Whether block JSON holds nothing but zeros, as an absent field does.
pub(crate) fn is_blank(value: &Value) -> bool {
    match value {
        Value::Null => true,
        Value::Bool(flag) => !flag,
        Value::Number(number) => number.as_f64() == Some(0.0),
        Value::String(text) => text.is_empty(),
        Value::Array(items) => items.is_empty(),
        Value::Object(_) if value["__bloxtype"].is_string() => {
            is_blank(&value["value"]) && is_blank(&value["id"])
        }
        Value::Object(fields) => fields.values().all(is_blank),
    }
}

fn is_same(one: &Value, other: &Value) -> bool {
    match (one, other) {
        (Value::Null, value) | (value, Value::Null) => is_blank(value),
        (Value::Object(own), Value::Object(others)) => {
            own.keys().chain(others.keys()).all(|key| is_same(&one[key], &other[key]))
        }
        _ => one == other,
    }
}

struct Finder<'a> {
    translator: &'a Translator,
    /// Whether a field that is left out is to be zero, or to stay as it is.
    is_whole: bool,
    found: Vec<Difference>,
}

impl Finder<'_> {
    fn add(&mut self, path: String, held: &Value, wanted: &Value) {
        self.found.push(Difference { path, sent: wanted.clone(), held: held.clone() });
    }

    fn message(&mut self, index: usize, prefix: &str, held: &Value, wanted: &Value) {
        let is_setting = |field: &&Field| field.meaning.stored && !field.meaning.unechoed;
        for field in self.translator.schema.message(index).fields.iter().filter(is_setting) {
            if !self.is_whole && wanted.get(&field.name).is_none() {
                continue;
            }
            let path = format!("{prefix}{}", field.name);
            let (held, wanted) = (&held[&field.name], &wanted[&field.name]);
            match (field.shape, field.kind) {
                (Shape::Map, _) => self.map(&path, held, wanted),
                (Shape::List, _) => self.list(&path, held, wanted),
                (_, Kind::Message(inner)) if wanted.is_object() => {
                    self.message(inner, &format!("{path}/"), held, wanted)
                }
                _ if is_same(held, wanted) => {}
                _ => self.add(path, held, wanted),
            }
        }
    }

    fn map(&mut self, path: &str, held: &Value, wanted: &Value) {
        let maps = [Some(wanted), Some(held).filter(|_| self.is_whole)];
        let entries = maps.into_iter().flatten().filter_map(Value::as_object).flatten();
        for key in entries.map(|(key, _)| key).collect::<BTreeSet<_>>() {
            // An entry of zero is a value, but one that is `empty` is none.
            let [held, wanted] = [&held[key], &wanted[key]].map(|entry| match entry.as_object() {
                Some(members) if members.keys().any(|member| member != "empty") => entry,
                _ => &Value::Null,
            });
            if held != wanted {
                self.add(format!("{path}/{key}"), held, wanted);
            }
        }
    }

    /// A common end is left out, so that one new line of a script shows as one difference.
    fn list(&mut self, path: &str, held: &Value, wanted: &Value) {
        let [held, wanted] =
            [held, wanted].map(|list| list.as_array().map_or(&[][..], Vec::as_slice));
        let is_pair = |(one, other): &(&Value, &Value)| is_same(one, other);
        let start = held.iter().zip(wanted).take_while(is_pair).count();
        let (held, wanted) = (&held[start..], &wanted[start..]);
        let common_end = held.iter().rev().zip(wanted.iter().rev()).take_while(is_pair).count();
        let [held, wanted] = [held, wanted].map(|rest| &rest[..rest.len() - common_end]);
        for index in 0..held.len().max(wanted.len()) {
            let (old, new) = (held.get(index), wanted.get(index));
            if !old.zip(new).is_some_and(|pair| is_pair(&pair)) {
                let [old, new] = [old, new].map(|item| item.unwrap_or(&Value::Null));
                self.add(format!("{path}/{}", start + index), old, new);
            }
        }
    }
}

impl Translator {
    /// The stored fields within the mask of `wanted` that `held` has otherwise. Each difference has
    /// the wanted value as `sent`. Lines of a script are compared as a backup shows them.
    /// A field that the schema lacks counts if `wanted` has it, and has a path such as `#29`.
    pub fn changes(&self, held: &Payload, wanted: &Payload) -> Vec<Difference> {
        let [old, new] =
            [&held.clone().with_mask(Mask::All), wanted].map(|block| self.request_to_json(block));
        let is_whole = wanted.mask() == Mask::All;
        let mut finder = Finder { translator: self, is_whole, found: Vec::new() };
        match self.schema.block(wanted.kind()) {
            Some(info) if old["type"] == info.name() && new["type"] == info.name() => {
                finder.message(info.message, "", &old["data"], &new["data"]);
                finder.found.extend(self.unnamed_changes(held, wanted));
            }
            _ if held.kind() == wanted.kind() && held.bytes() == wanted.bytes() => {}
            _ => finder.add(
                BYTES.into(),
                &held.content.as_str().into(),
                &wanted.content.as_str().into(),
            ),
        }
        finder.found
    }

    /// The patch that gives the fields at `paths` the values of `wanted`, and touches nothing else.
    /// A path into a list stands for the whole list. A variable that `wanted` lacks is removed.
    ///
    /// # Errors
    /// If a path or the content does not fit the block's type.
    pub fn patch_of(&self, wanted: &Payload, paths: &[&str]) -> Result<Payload> {
        let blank = Payload::default().named(wanted.id(), "");
        let Some(info) = self.schema.block(wanted.kind()).filter(|_| paths != [BYTES]) else {
            return Ok(Payload { name: blank.name, ..wanted.clone().with_mask(Mask::All) });
        };
        let mut addresses = BTreeSet::new();
        let mut keys = BTreeSet::new();
        let mut map_tag = None;
        for path in paths {
            if let Some(Ok(tag)) = path.strip_prefix(UNNAMED).map(str::parse) {
                addresses.insert(vec![tag]);
                continue;
            }
            let mut address = Vec::new();
            let (mut message, mut rest) = (info.message, *path);
            loop {
                let (name, tail) = rest.split_once('/').unwrap_or((rest, ""));
                let field = self.schema.message(message).field(name)?;
                address.push(field.tag);
                match (field.shape, field.kind) {
                    (Shape::Map, _) => {
                        map_tag = Some(field.tag);
                        keys.insert(tail);
                        break;
                    }
                    (Shape::Single, Kind::Message(inner)) if !tail.is_empty() => {
                        (message, rest) = (inner, tail)
                    }
                    _ => break,
                }
            }
            addresses.insert(address);
        }
        let mut content = Vec::new();
        wire::for_each(&wanted.bytes()?, |tag, value| {
            let is_wanted = match map_tag {
                Some(map) if map == tag => keys.remove(key_of(value)?),
                _ => addresses.iter().any(|address| address[0] == tag),
            };
            if is_wanted {
                value.put(tag, &mut content);
            }
            Ok(())
        })?;
        for (tag, key) in map_tag.into_iter().cycle().zip(keys) {
            Wire::Bytes(&removal(key)).put(tag, &mut content);
        }
        let mask = Mask::Inclusive(addresses.into_iter().collect());
        Ok(Payload::from_bytes(wanted.kind(), &content).named(wanted.id(), "").with_mask(mask))
    }

    /// The blocks that a block's settings, script or variables link to.
    pub fn links(&self, block: &Payload) -> BTreeSet<BlockId> {
        let mut found = BTreeSet::new();
        if let (Some(info), Ok(content)) = (self.schema.block(block.kind()), block.bytes()) {
            // What is damaged leads nowhere.
            let _ = self.find_links(info.message, &content, 0, &mut found);
        }
        found.remove(&BlockId(0));
        found
    }

    fn find_links(
        &self,
        message: usize,
        bytes: &[u8],
        depth: usize,
        found: &mut BTreeSet<BlockId>,
    ) -> Result<()> {
        let message = self.schema.message(message);
        wire::for_each(bytes, |tag, mut value| {
            let field = message.position(tag).map(|position| &message.fields[position]);
            let Some(field) = field.filter(|field| field.meaning.stored && depth < MAX_DEPTH)
            else {
                return Ok(());
            };
            if field.shape == Shape::Map {
                value = wire::last(value.bytes()?, |tag| tag == 2)?
                    .map_or(field.zero(), |entry| entry.1);
            }
            match (field.kind, &field.form, value) {
                (Kind::Message(inner), ..) => {
                    self.find_links(inner, value.bytes()?, depth + 1, found)?
                }
                (_, Form::Link(_), Wire::Bytes(mut packed)) => {
                    while let Some(id) = Wire::take(0, &mut packed) {
                        found.insert(BlockId(field.integer(id)? as u32));
                    }
                }
                (_, Form::Link(_), _) => _ = found.insert(BlockId(field.integer(value)? as u32)),
                _ => {}
            }
            Ok(())
        })
    }
}

fn key_of(entry: Wire<'_>) -> Result<&str> {
    wire::last(entry.bytes()?, |tag| tag == 1)?.map_or(Ok(""), |key| key.1.text())
}

/// The entry of a map that removes a variable.
fn removal(key: &str) -> Vec<u8> {
    let mut empty = Vec::new();
    Wire::Varint(1).put(EMPTY, &mut empty);
    let mut entry = Vec::new();
    Wire::Bytes(key.as_bytes()).put(1, &mut entry);
    Wire::Bytes(&empty).put(2, &mut entry);
    entry
}

impl Payload {
    /// This block with the top-level fields that `patch` masks taken from `patch`.
    ///
    /// # Errors
    /// If the content of either is not protobuf.
    pub fn overlaid(&self, patch: &Self) -> Result<Self> {
        let replaced = patch.mask();
        let mut content = Vec::new();
        wire::for_each(&self.bytes()?, |tag, value| {
            if replaced.excludes(&[tag]) {
                value.put(tag, &mut content);
            }
            Ok(())
        })?;
        content.extend(patch.bytes()?);
        let mut overlaid = self.clone();
        overlaid.content = Self::from_bytes(self.kind(), &content).content;
        if matches!(self.mask(), Mask::Inclusive(_)) {
            overlaid.mask_fields.extend_from_slice(&patch.mask_fields);
        }
        Ok(overlaid)
    }
}
