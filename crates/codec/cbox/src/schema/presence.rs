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

fn with_content(block: Payload, content: &[u8], mask: Mask) -> Payload {
    Payload { content: Payload::from_bytes(block.kind(), content).content, ..block }.with_mask(mask)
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
        if self.rules != Rules::Masked {
            response.payload =
                response.payload.into_iter().map(|block| self.import_reply(block)).collect();
        }
        response
    }

    pub(crate) fn import_reply(&self, block: Payload) -> Payload {
        let Some(Unwrapped { message, content, tags }) = self.unwrap_lists(&block) else {
            return block;
        };
        let is_invalid = |field: &&Field| {
            field.is_optional && field.meaning.readonly && !tags.contains(&field.tag)
        };
        let mut invalid: Vec<_> =
            message.fields.iter().filter(is_invalid).map(|field| vec![field.tag]).collect();
        if self.rules == Rules::Unknown {
            if let Mask::Exclusive(masked) = block.mask() {
                invalid.extend(masked);
            }
            invalid
                .extend((block.kind() == gpio_module::Block::TYPE).then(|| vec![ANALOG_CHANNELS]));
        }
        with_content(
            block,
            &content,
            if invalid.is_empty() { Mask::All } else { Mask::Exclusive(invalid) },
        )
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
        let bytes = block.bytes().ok()?;
        let given = fields(&bytes).ok()?;
        let is_list = |tag: u32| message.fields.iter().find(|field| field.wrapper == Some(tag));
        let wrapped: Vec<_> =
            given.iter().filter_map(|(tag, _)| Some(is_list(*tag)?.tag)).collect();
        let mut content = Vec::new();
        let mut tags = Vec::new();
        for (tag, value) in given {
            let is_old_list =
                message.position(tag).is_some_and(|at| message.fields[at].wrapper.is_some());
            match is_list(tag) {
                Some(list) => {
                    let items = fields(value.bytes().ok()?)
                        .ok()?
                        .into_iter()
                        .filter(|(tag, _)| *tag == ITEMS);
                    items.for_each(|(_, item)| item.put(list.tag, &mut content));
                    tags.push(list.tag);
                }
                // Presence firmware uses the old tag only to load old data from its flash.
                None if is_old_list
                    && (self.rules == Rules::Presence || wrapped.contains(&tag)) => {}
                None => {
                    value.put(tag, &mut content);
                    tags.push(tag);
                }
            }
        }
        tags.sort_unstable();
        tags.dedup();
        Some(Unwrapped { message, content, tags })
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
