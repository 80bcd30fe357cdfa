//! From the wire straight to JSON text, with no tree between them.

use std::{io::Write, net::Ipv4Addr};

use wirestack_core::{Error, Result, hex};
use wirestack_sequence::{TempUnit, Timestamp};

use super::{MAX_DEPTH, Translator};
use crate::{
    BlockId, Mask, Payload, ReadMode,
    schema::{Field, Form, Kind, Shape},
    wire::{self, Wire, malformed},
};

/// The type that stands for content which the firmware keeps but no longer understands.
pub(super) const DEPRECATED: i32 = 65533;
/// Every field is tried against every address, so more would make a reply slow to read.
const MAX_MASK: usize = 1024;
/// Room for most lines of a Sequence script.
const USUAL_LINE: usize = 96;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum View {
    Reply(ReadMode),
    /// A reply to the CHANGED read of 2026: what is measured, and any setting that it has.
    Changed,
    /// Only what a write sets.
    Request,
    /// Only what a write sets and a reply shows again, unrounded.
    Echo,
}

pub(super) fn block(translator: &Translator, block: &Payload, view: View, out: &mut Vec<u8>) {
    let mut printer = Printer { translator, view, mask: block.mask(), path: Vec::new(), out };
    printer.put("{\"id\":");
    match Some(block.name.as_str())
        .filter(|name| !name.is_empty())
        .or_else(|| translator.names.name(block.id()))
    {
        Some(name) => printer.string(name),
        None => printer.put("null"),
    }
    printer.put(",\"nid\":");
    printer.integer(block.block_id);
    printer.put(",\"type\":");
    let before = printer.out.len();
    let (stand_in, error) = match translator.schema.block(block.kind()) {
        Some(_) if block.mask_fields.len() > MAX_MASK => (
            "ErrorObject",
            Error::damaged(format!("the mask is over the limit of {MAX_MASK} fields")),
        ),
        Some(info) => {
            printer.plain_string(info.name());
            printer.put(",\"data\":");
            match block.with_bytes(|content| {
                printer.message(info.message, content, &mut Vec::with_capacity(32))
            }) {
                Ok(()) => return printer.put("}"),
                Err(error) => ("ErrorObject", error),
            }
        }
        None if block.block_type == 0 && block.content.is_empty() => {
            return printer.put("null,\"data\":null}");
        }
        None if block.block_type == DEPRECATED => {
            ("Deprecated", Error::damaged("the firmware has retired this block's type"))
        }
        None => (
            "UnknownType",
            Error::damaged(format!(
                "the schema has no block type {}",
                translator.schema.type_name(block.kind())
            )),
        ),
    };
    let data = serde_json::json!({"blockType": block.block_type, "bytes": block.content, "error": error.to_string()});
    out.truncate(before);
    let _ = write!(out, "\"{stand_in}\",\"data\":{data}}}");
}

struct Printer<'a> {
    translator: &'a Translator,
    view: View,
    mask: Mask,
    path: Vec<u32>,
    out: &'a mut Vec<u8>,
}

/// The last value of a field, and whether there were others.
type Slot<'b> = Option<(Wire<'b>, bool)>;

impl Printer<'_> {
    #[inline]
    fn put(&mut self, text: &str) {
        self.out.extend_from_slice(text.as_bytes());
    }

    #[inline]
    fn plain_string(&mut self, text: &str) {
        self.out.push(b'"');
        self.put(text);
        self.out.push(b'"');
    }

    fn string(&mut self, text: &str) {
        match text.bytes().fold(false, |found, byte| found | matches!(byte, ..0x20 | b'"' | b'\\'))
        {
            false => self.plain_string(text),
            true => _ = serde_json::to_writer(&mut *self.out, text),
        }
    }

    #[inline]
    fn integer(&mut self, number: impl itoa::Integer) {
        match itoa::Buffer::new().format(number).as_bytes() {
            // A copy of unknown length is a call, which costs more than a digit or two.
            &[digit] => self.out.push(digit),
            &[first, second] => self.out.extend([first, second]),
            digits => self.out.extend_from_slice(digits),
        }
    }

    fn float(&mut self, number: f64) {
        // Most numbers in a block are whole, and those print much faster as integers.
        if f64::from(number as i32).to_bits() == number.to_bits() {
            self.integer(number as i32);
            return self.put(".0");
        }
        let _ = serde_json::to_writer(&mut *self.out, &number);
    }

    /// Ends a list or an object, each of whose items was followed by a comma.
    #[inline]
    fn close(&mut self, bracket: u8) {
        self.out.pop_if(|last| *last == b',');
        self.out.push(bracket);
    }

    #[inline]
    fn shows(&self, field: &Field) -> bool {
        let meaning = &field.meaning;
        !meaning.ignored
            && match self.view {
                View::Reply(ReadMode::Default) => true,
                View::Changed => !meaning.skip_changed,
                View::Reply(ReadMode::Stored) => meaning.stored,
                View::Reply(ReadMode::Logged) => meaning.logged,
                View::Request => !meaning.readonly,
                View::Echo => !meaning.readonly && !meaning.unechoed,
            }
    }

    /// `slots` is shared by all levels, to spare an allocation for each message.
    fn message<'b>(
        &mut self,
        index: usize,
        bytes: &'b [u8],
        slots: &mut Vec<Slot<'b>>,
    ) -> Result<()> {
        if self.path.len() > MAX_DEPTH {
            return Err(Error::damaged("the content is nested too deep"));
        }
        let message = self.translator.schema.message(index);
        let base = slots.len();
        slots.resize(base + message.fields.len(), None);
        wire::for_each(bytes, |tag, value| {
            let Some(position) = message.position(tag) else { return Ok(()) };
            let slots = &mut slots[base..];
            let is_repeated = slots[position].is_some();
            // Of the members of a oneof, only the last one given counts.
            if message.has_choices
                && let shape @ Shape::Choice(_) = message.fields[position].shape
            {
                message
                    .fields
                    .iter()
                    .zip(&mut *slots)
                    .filter(|(other, _)| other.shape == shape)
                    .for_each(|(_, slot)| *slot = None);
            }
            slots[position] = Some((value, is_repeated));
            Ok(())
        })?;
        self.out.push(b'{');
        let is_whole = self.view == View::Reply(ReadMode::Default);
        for (position, field) in message.fields.iter().enumerate() {
            let slot = slots[base + position];
            if is_whole && field.text.is_simple {
                self.simple_field(field, slot)?;
            } else if self.shows(field) {
                self.path.push(field.tag);
                match self.view {
                    View::Changed => self.changed_field(field, slot, bytes, slots)?,
                    _ => self.field(field, slot, bytes, slots)?,
                }
                self.path.pop();
            }
        }
        slots.truncate(base);
        self.close(b'}');
        Ok(())
    }

    /// Does what [`field`](Self::field) would, for the fields that most of a reply consists of.
    #[inline(always)]
    fn simple_field(&mut self, field: &Field, slot: Slot<'_>) -> Result<()> {
        field.text.put_key_and_wrapping(self.translator.unit, self.out);
        match slot {
            _ if self.is_masked(field) => self.put("null"),
            Some((value, _)) => self.number(field, field.integer(value)?),
            None => self.number(field, 0),
        }
        field.text.put_closing(self.out);
        self.out.push(b',');
        Ok(())
    }

    /// Whether the mask leaves out a field of the message at `path`.
    #[inline(always)]
    fn is_masked(&mut self, field: &Field) -> bool {
        if matches!(self.mask, Mask::All) {
            return false;
        }
        self.path.push(field.tag);
        let is_excluded = self.mask.excludes(&self.path);
        self.path.pop();
        is_excluded
    }

    /// Whether a field is measured, or holds one that is. Only then does its absence mean zero.
    fn is_covered(&self, field: &Field, depth: usize) -> bool {
        let Kind::Message(inner) = field.kind else { return field.meaning.readonly };
        let mut fields = self.translator.schema.message(inner).fields.iter();
        field.meaning.readonly
            || (depth < 3 && fields.any(|field| self.is_covered(field, depth + 1)))
    }

    fn changed_field<'b>(
        &mut self,
        field: &Field,
        slot: Slot<'b>,
        parent: &'b [u8],
        slots: &mut Vec<Slot<'b>>,
    ) -> Result<()> {
        match (field.shape, field.kind) {
            _ if slot.is_none() && !self.is_covered(field, 0) => Ok(()),
            (Shape::Single, Kind::Message(_)) => {
                self.field(field, slot.or(Some((field.zero(), false))), parent, slots)
            }
            // The elements of a list are sent whole.
            _ => {
                self.view = View::Reply(ReadMode::Default);
                let printed = self.field(field, slot, parent, slots);
                self.view = View::Changed;
                printed
            }
        }
    }

    #[inline]
    fn field<'b>(
        &mut self,
        field: &Field,
        slot: Slot<'b>,
        parent: &'b [u8],
        slots: &mut Vec<Slot<'b>>,
    ) -> Result<()> {
        let is_reply = matches!(self.view, View::Reply(_) | View::Changed);
        let is_excluded = self.mask.excludes(&self.path);
        let value = slot.map_or(field.zero(), |slot| slot.0);
        let is_optional = matches!(
            (field.shape, field.kind),
            (Shape::Choice(_), _) | (Shape::Single, Kind::Message(_))
        );
        let is_absent = is_optional && slot.is_none();
        // In a patch, naming a message and leaving it out removes it.
        let is_removal = is_absent
            && !is_reply
            && matches!(&self.mask, Mask::Inclusive(addresses) if addresses.contains(&self.path));
        if (is_absent && !is_removal)
            || (is_excluded && !is_reply)
            || (field.meaning.omit_if_zero && value.is_zero())
        {
            return Ok(());
        }
        self.key(field);
        match (field.shape, field.kind, slot) {
            (Shape::Single | Shape::Choice(_), ..) if is_excluded => {
                self.value(field, None, slots)?
            }
            _ if is_excluded || is_removal => self.put("null"),
            (Shape::List, ..) => {
                self.list(field, if slot.is_some() { parent } else { &[] }, slots)?
            }
            (Shape::Map, ..) => self.map(field, parent, slots)?,
            (_, Kind::Message(index), Some((_, true))) => {
                // Protobuf merges the parts of a message that comes more than once.
                let mut whole = Vec::new();
                wire::for_each(parent, |tag, part| {
                    whole.extend(if tag == field.tag { part.bytes()? } else { &[] });
                    Ok(())
                })?;
                self.message(index, &whole, &mut Vec::new())?;
            }
            _ => self.value(field, Some(value), slots)?,
        }
        self.out.push(b',');
        Ok(())
    }

    #[inline]
    fn key(&mut self, field: &Field) {
        self.out.push(b'"');
        self.put(&field.name);
        if self.view == View::Reply(ReadMode::Logged) {
            let _ = match &field.form {
                Form::Quantity(unit) => write!(self.out, "[{}]", unit.name(self.translator.unit)),
                Form::Link(target) => write!(self.out, "<{target}>"),
                _ => Ok(()),
            };
        }
        self.put("\":");
    }

    fn list<'b>(
        &mut self,
        field: &Field,
        parent: &'b [u8],
        slots: &mut Vec<Slot<'b>>,
    ) -> Result<()> {
        self.out.push(b'[');
        let mut item = |printer: &mut Self, value| {
            printer.value(field, Some(value), slots).map(|()| printer.out.push(b','))
        };
        wire::for_each(parent, |tag, value| match (value, field.zero()) {
            _ if tag != field.tag => Ok(()),
            (
                Wire::Bytes(mut packed),
                zero @ (Wire::Varint(_) | Wire::Fixed32(_) | Wire::Fixed64(_)),
            ) => {
                while !packed.is_empty() {
                    item(self, Wire::take(zero.wire_type(), &mut packed).ok_or_else(malformed)?)?;
                }
                Ok(())
            }
            _ => item(self, value),
        })?;
        self.close(b']');
        Ok(())
    }

    fn map<'b>(
        &mut self,
        field: &Field,
        parent: &'b [u8],
        slots: &mut Vec<Slot<'b>>,
    ) -> Result<()> {
        self.out.push(b'{');
        wire::for_each(parent, |tag, entry| {
            if tag == field.tag {
                let part = |wanted| wire::last(entry.bytes()?, |tag| tag == wanted);
                self.string(part(1)?.map_or(Ok(""), |key| key.1.text())?);
                self.out.push(b':');
                self.value(field, Some(part(2)?.map_or(field.zero(), |value| value.1)), slots)?;
                self.out.push(b',');
            }
            Ok(())
        })?;
        self.close(b'}');
        Ok(())
    }

    /// One value with its wrapping. `None` is a value that the mask leaves out.
    #[inline]
    fn value<'b>(
        &mut self,
        field: &Field,
        value: Option<Wire<'b>>,
        slots: &mut Vec<Slot<'b>>,
    ) -> Result<()> {
        let is_bare = matches!(self.view, View::Reply(ReadMode::Logged) | View::Echo);
        if !is_bare {
            self.put(field.text.wrapping(self.translator.unit));
        }
        match (value, field.kind) {
            (None, _) => self.put("null"),
            (Some(value), Kind::Message(index)) if field.form == Form::SequenceLine => {
                self.line(index, value.bytes()?)?
            }
            (Some(value), Kind::Message(index)) => self.message(index, value.bytes()?, slots)?,
            (Some(value), Kind::Text) => self.string(value.text()?),
            (Some(value), Kind::Bytes) => self.plain_string(&hex::encode(value.bytes()?)),
            (Some(Wire::Fixed32(bits)), Kind::Float) => {
                self.scaled(field, f32::from_bits(bits).into())
            }
            (Some(value), _) => self.number(field, field.integer(value)?),
        }
        if !is_bare {
            field.text.put_closing(self.out);
        }
        Ok(())
    }

    fn line(&mut self, index: usize, bytes: &[u8]) -> Result<()> {
        let instruction = self.translator.read_instruction(index, bytes)?;
        let shown = if self.view == View::Echo {
            instruction
        } else {
            instruction.rounded(self.translator.unit)
        };
        let mut line = String::with_capacity(USUAL_LINE);
        let _ = std::fmt::Write::write_fmt(&mut line, format_args!("{shown}"));
        self.string(&line);
        Ok(())
    }

    #[inline(always)]
    fn number(&mut self, field: &Field, number: i128) {
        let translator = self.translator;
        match (field.kind, &field.form) {
            (Kind::Bool, _) => {
                if number == 0 {
                    self.put("false")
                } else {
                    self.put("true")
                }
            }
            (Kind::Enum(index), _) => {
                let by_name =
                    !matches!(self.view, View::Reply(ReadMode::Stored | ReadMode::Logged));
                match translator
                    .schema
                    .enum_values(index)
                    .iter()
                    .find(|value| by_name && value.number == number as i32)
                {
                    Some(value) => self.plain_string(&value.name),
                    None => self.integer(number as i32),
                }
            }
            (_, Form::Datetime) if self.view == View::Reply(ReadMode::Logged) => {
                self.integer(number)
            }
            (_, Form::Link(_) | Form::Datetime) if number == 0 => self.put("null"),
            // A name of digits would be read back as an id.
            (_, Form::Link(_)) => match translator
                .names
                .name(BlockId(number as u32))
                .filter(|name| !name.bytes().all(|byte| byte.is_ascii_digit()))
            {
                Some(name) => self.string(name),
                None => self.plain_string(itoa::Buffer::new().format(number as u32)),
            },
            (_, Form::Datetime) => drop(write!(self.out, "\"{}\"", Timestamp(number as u32))),
            (_, Form::Ipv4) => {
                drop(write!(self.out, "\"{}\"", Ipv4Addr::from((number as u32).to_le_bytes())))
            }
            (_, Form::Hex) => self.plain_string(&hex::encode(&(number as u64).to_le_bytes())),
            (Kind::Integer(_, 32), _) if field.meaning.scale > 1 => {
                self.scaled(field, number as i64 as f64)
            }
            (_, Form::Quantity(_)) if translator.unit != TempUnit::Celsius => {
                self.scaled(field, number as f64)
            }
            _ if field.meaning.scale > 1 => self.scaled(field, number as f64),
            (Kind::Integer(_, 32), _) => self.integer(number as i64),
            _ => self.integer(number),
        }
    }

    #[inline]
    fn scaled(&mut self, field: &Field, raw: f64) {
        // Many fields are zero, which needs no division.
        if raw.to_bits() == 0 && self.translator.unit == TempUnit::Celsius {
            return self.put("0.0");
        }
        let value = raw / field.scale();
        self.float(match field.form {
            Form::Quantity(unit) => unit.convert(value, TempUnit::Celsius, self.translator.unit),
            _ => value,
        });
    }
}
