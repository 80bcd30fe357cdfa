//! Converting between masks, which the rest of the crate uses, and the field presence of 2026.

use wirestack_core::Result;

use super::{Field, Kind, MessageType, Rules, Schema, Shape};
use crate::{
    Mask, Opcode, Payload, ReadMode, Request, Response, TypedBlock,
    proto::blox::gpio_module,
    wire::{self, Wire},
};

/// The tag of the list in a wrapper.
const ITEMS: u32 = 1;
/// Constraints are two levels deep. This ends a schema that is recursive.
const MAX_DEPTH: usize = 4;
/// The tag of `GpioModule.analogChannels`, whose scale changed at an unknown date.
const ANALOG_CHANNELS: u32 = 20;

type Fields<'a> = Vec<(u32, Wire<'a>)>;

fn fields(bytes: &[u8]) -> Result<Fields<'_>> {
    let mut found = Vec::new();
    wire::for_each(bytes, |tag, value| {
        found.push((tag, value));
        Ok(())
    })?;
    Ok(found)
}

fn with_content(mut block: Payload, content: &[u8], mask: Mask) -> Payload {
    block.set_content(content);
    block.with_mask(mask)
}

/// The addresses of the measurements that a reply leaves out, which means that they have no value.
fn invalid_fields(message: &MessageType, is_present: impl Fn(u32) -> bool) -> Vec<Vec<u32>> {
    let left_out = message.optional_measurements.iter().filter(|&&tag| !is_present(tag));
    left_out.map(|&tag| vec![tag]).collect()
}

/// The same for a block without lists, which most are.
fn invalid_fields_of_flat(message: &MessageType, block: &Payload) -> Result<Vec<Vec<u32>>> {
    if message.optional_measurements.is_empty() {
        return Ok(Vec::new());
    }
    let mut present = 0_u128;
    block.with_bytes(|bytes| {
        wire::for_each(bytes, |tag, _| {
            present |= 1_u128.unbounded_shl(tag);
            Ok(())
        })
    })?;
    Ok(invalid_fields(message, |tag| present >> tag & 1 == 1))
}

fn excluding(addresses: Vec<Vec<u32>>) -> Mask {
    if addresses.is_empty() { Mask::All } else { Mask::Exclusive(addresses) }
}

fn is_writable(field: &Field) -> bool {
    !field.meaning.readonly && !field.meaning.ignored
}

/// A block with each list at its old tag.
struct Unwrapped<'a> {
    message: &'a MessageType,
    content: Vec<u8>,
    /// Those of the fields that are present.
    tags: Vec<u32>,
}

impl Schema {
    fn message_of(&self, block: &Payload) -> Option<&MessageType> {
        Some(self.message(self.block(block.kind())?.message))
    }

    /// A controller's reply in the form of 2024. Content that is damaged stays as it is.
    pub fn import_response(&self, mut response: Response) -> Response {
        for block in &mut response.payload {
            self.import_reply(block);
        }
        response
    }

    pub(crate) fn import_reply(&self, block: &mut Payload) {
        if self.rules == Rules::Masked {
            return;
        }
        let Some(message) = self.message_of(block) else { return };
        if self.rules == Rules::Presence && message.is_flat {
            if let Ok(invalid) = invalid_fields_of_flat(message, block) {
                block.set_mask(excluding(invalid));
            }
            return;
        }
        let Some(Unwrapped { content, tags, .. }) = self.unwrap_lists(block) else { return };
        let mut invalid = invalid_fields(message, |tag| tags.contains(&tag));
        if self.rules == Rules::Unknown {
            if let Mask::Exclusive(masked) = block.mask() {
                invalid.extend(masked);
            }
            invalid
                .extend((block.kind() == gpio_module::Block::TYPE).then(|| vec![ANALOG_CHANNELS]));
        }
        block.set_content(&content);
        block.set_mask(excluding(invalid));
    }

    /// A host's request in the form of 2024, as a decoder or a controller needs it.
    pub fn import_request(&self, mut request: Request) -> Request {
        let is_write = request.opcode() == Opcode::BlockWrite;
        request.payload = request.payload.map(|block| {
            let Some(Unwrapped { message, content, tags }) = self.unwrap_lists(&block) else {
                return block;
            };
            let mut given = Vec::new();
            self.find_leaves(message, &content, &[], &mut given);
            // An empty list leaves no trace in the content.
            given.extend(
                tags.into_iter()
                    .map(|tag| vec![tag])
                    .filter(|tag| !given.iter().any(|leaf| leaf[0] == tag[0]))
                    .collect::<Vec<_>>(),
            );
            let mask = match block.mask() {
                Mask::All if is_write && self.rules == Rules::Presence => Mask::Inclusive(given),
                mask => mask,
            };
            with_content(block, &content, mask)
        });
        request
    }

    fn find_leaves(
        &self,
        message: &MessageType,
        bytes: &[u8],
        path: &[u32],
        found: &mut Vec<Vec<u32>>,
    ) {
        for (tag, value) in fields(bytes).unwrap_or_default() {
            let path = [path, &[tag]].concat();
            let field = message.position(tag).map(|position| &message.fields[position]);
            match (field.map(|field| (field.shape, field.kind)), value) {
                (Some((Shape::Single, Kind::Message(inner))), Wire::Bytes(bytes))
                    if path.len() < MAX_DEPTH =>
                {
                    self.find_leaves(self.message(inner), bytes, &path, found)
                }
                _ if found.last() == Some(&path) => {}
                _ => found.push(path),
            }
        }
    }

    fn unwrap_lists(&self, block: &Payload) -> Option<Unwrapped<'_>> {
        let message = self.message_of(block).filter(|_| self.rules != Rules::Masked)?;
        block.with_bytes(|bytes| self.unwrap_message(message, bytes)).ok()
    }

    fn unwrap_message<'a>(&self, message: &'a MessageType, bytes: &[u8]) -> Result<Unwrapped<'a>> {
        let mut wrappers = Vec::new();
        if self.rules != Rules::Presence {
            let is_wrapper =
                |tag: &u32| message.fields.iter().any(|list| list.wrapper == Some(*tag));
            wrappers.extend(fields(bytes)?.into_iter().map(|(tag, _)| tag).filter(is_wrapper));
            wrappers.sort_unstable();
            wrappers.dedup();
        }
        let mut content = Vec::with_capacity(bytes.len() + bytes.len() / 4);
        let mut tags = Vec::with_capacity(message.fields.len());
        wire::for_each(bytes, |tag, value| {
            let field = message.position(tag).map(|position| &message.fields[position]);
            if let Some(list) = message.fields.iter().find(|list| list.wrapper == Some(tag)) {
                tags.push(list.tag);
                return wire::for_each(value.bytes()?, |tag, item| {
                    if tag == ITEMS {
                        item.put(list.tag, &mut content);
                    }
                    Ok(())
                });
            }
            // Presence firmware uses a list's old tag only to load old data from its flash.
            if let Some(wrapper) = field.and_then(|field| field.wrapper)
                && (self.rules == Rules::Presence || wrappers.contains(&wrapper))
            {
                return Ok(());
            }
            value.put(tag, &mut content);
            tags.push(tag);
            Ok(())
        })?;
        tags.sort_unstable();
        tags.dedup();
        Ok(Unwrapped { message, content, tags })
    }

    /// A request as this schema's firmware needs it.
    ///
    /// A LOGGED read becomes a normal one where that mode is gone; its JSON picks the same fields. An
    /// unmasked write leaves alone the fields that the prost types cannot name.
    ///
    /// # Errors
    /// If the content of a write is not protobuf.
    pub fn export_request(&self, mut request: Request) -> Result<Request> {
        if self.rules != Rules::Masked && request.mode() == ReadMode::Logged {
            request.set_mode(ReadMode::Default);
        }
        let opcode = request.opcode();
        let is_plain = self.is_plain();
        let is_change =
            |_: &mut Payload| matches!(opcode, Opcode::BlockWrite | Opcode::BlockCreate);
        let Some(mut block) = request.payload.take_if(|block| !is_plain && is_change(block)) else {
            return Ok(request);
        };
        if opcode == Opcode::BlockWrite {
            block = self.narrowed(block)?;
        }
        request.payload = Some(self.export(block, false)?);
        Ok(request)
    }

    fn is_plain(&self) -> bool {
        self.rules == Rules::Masked && self.stands_in_for.is_none()
    }

    /// Limits an unmasked write to the fields that it carries, and those that the prost types name.
    pub(crate) fn narrowed(&self, block: Payload) -> Result<Payload> {
        let applies = !self.is_plain() && block.mask() == Mask::All;
        let Some(known) = Self::builtin().message_of(&block).filter(|_| applies) else {
            return Ok(block);
        };
        let settings =
            known.fields.iter().filter(|field| is_writable(field) && !field.meaning.unechoed);
        let mut tags: Vec<_> = settings.map(|field| field.tag).collect();
        tags.retain(|&tag| self.message_of(&block).is_some_and(|own| own.position(tag).is_some()));
        tags.extend(fields(&block.bytes()?)?.into_iter().map(|(tag, _)| tag));
        tags.sort_unstable();
        tags.dedup();
        Ok(block.with_mask(Mask::Inclusive(tags.into_iter().map(|tag| vec![tag]).collect())))
    }

    /// A reply as this schema's firmware would send it.
    ///
    /// # Errors
    /// If the content of a block is not protobuf.
    pub fn export_response(&self, mut response: Response) -> Result<Response> {
        let blocks = response.payload.into_iter().map(|block| self.export(block, true));
        response.payload = blocks.collect::<Result<_>>()?;
        Ok(response)
    }

    pub(crate) fn export(&self, block: Payload, is_reply: bool) -> Result<Payload> {
        let Some(message) = self.message_of(&block).filter(|_| self.rules != Rules::Masked) else {
            return Ok(block);
        };
        let mask = block.mask();
        let content = Speller { schema: self, mask: &mask, is_reply }.message(
            message,
            &block.bytes()?,
            &[],
        )?;
        Ok(with_content(
            block,
            &content,
            if self.rules == Rules::Unknown { mask } else { Mask::All },
        ))
    }
}

/// Writes out each field that the mask covers, also where it is zero, and no other.
struct Speller<'a> {
    schema: &'a Schema,
    mask: &'a Mask,
    is_reply: bool,
}

impl Speller<'_> {
    fn message(&self, message: &MessageType, bytes: &[u8], parent: &[u32]) -> Result<Vec<u8>> {
        let given = fields(bytes)?;
        let mut parts: Vec<(u32, Vec<u8>)> = Vec::new();
        let mut add = |tag, value: Wire<'_>| {
            let mut part = Vec::new();
            value.put(tag, &mut part);
            parts.push((tag, part));
        };
        let is_covered = |tag: u32| !self.mask.excludes(&[parent, &[tag]].concat());
        for &(tag, value) in
            given.iter().filter(|(tag, _)| message.position(*tag).is_none() && is_covered(*tag))
        {
            add(tag, value);
        }
        for field in message.fields.iter().filter(|field| is_covered(field.tag)) {
            if !self.is_reply && !is_writable(field) {
                continue;
            }
            let values: Vec<_> = given
                .iter()
                .filter(|(tag, _)| *tag == field.tag)
                .map(|(_, value)| *value)
                .collect();
            // In a reply only a measurement needs its zero. A trigger is sent only if it is asked for.
            let needs_zero = match self.is_reply {
                true => field.meaning.readonly && field.is_optional,
                false => !field.meaning.unechoed || *self.mask != Mask::All,
            };
            if values.is_empty() && !needs_zero {
                continue;
            }
            match (field.wrapper, field.shape, field.kind) {
                (Some(wrapper), ..) => {
                    let mut items = Vec::new();
                    values.iter().for_each(|item| item.put(ITEMS, &mut items));
                    add(wrapper, Wire::Bytes(&items));
                    if self.schema.rules == Rules::Unknown {
                        values.iter().for_each(|item| add(field.tag, *item));
                    }
                }
                (_, Shape::Single, Kind::Message(inner))
                    if !self.is_reply && parent.len() < MAX_DEPTH =>
                {
                    let whole = values
                        .iter()
                        .map(|part| part.bytes())
                        .collect::<Result<Vec<_>>>()?
                        .concat();
                    let path = [parent, &[field.tag]].concat();
                    add(
                        field.tag,
                        Wire::Bytes(&self.message(self.schema.message(inner), &whole, &path)?),
                    );
                }
                _ if values.is_empty() && field.is_optional => add(field.tag, field.zero()),
                _ => values.iter().for_each(|value| add(field.tag, *value)),
            }
        }
        parts.sort_by_key(|(tag, _)| *tag);
        Ok(parts.into_iter().flat_map(|(_, part)| part).collect())
    }
}
