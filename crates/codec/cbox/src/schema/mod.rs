//! The block types of one firmware, as a value.

mod descriptor;
mod field;
mod generations;
mod loader;
mod presence;
mod text;
mod unit;

use std::{
    fmt,
    sync::{Arc, LazyLock},
};

use wirestack_core::{Result, text::unknown};

use crate::BlockType;
pub(crate) use descriptor::EnumValue;
pub(crate) use field::{Encoding, Field, Form, Kind, Shape};
pub use generations::Rules;
use text::FieldText;
pub(crate) use unit::Unit;

/// Every block type of one firmware, with its fields and their meaning. Clones are cheap.
///
/// Everywhere in this crate, a [`Payload`](crate::Payload) is in the form of 2024: it has a mask, and
/// its lists have their old tags. So the prost types serve for later firmware too. What goes to or
/// comes from such firmware passes through [`export_request`](Self::export_request) and
/// [`import_response`](Self::import_response), which are all that knows the difference.
#[derive(Clone)]
pub struct Schema {
    types: Arc<Types>,
    rules: Rules,
    /// The proto hash of the firmware, if this schema only stands in for that one.
    stands_in_for: Option<Arc<str>>,
}

#[derive(Clone, Default)]
struct Types {
    messages: Vec<MessageType>,
    enums: Vec<Vec<EnumValue>>,
    blocks: Vec<BlockInfo>,
    /// The `BlockType` enum, which also names interfaces, retired types and aliases.
    type_names: Vec<EnumValue>,
}

#[derive(Clone)]
pub(crate) struct MessageType {
    pub(crate) fields: Vec<Field>,
    /// The index of the field with each of the low tags. It is small, to stay in the cache.
    by_tag: Vec<Option<u8>>,
    /// The tags of the measurements that have no value when a reply leaves them out.
    optional_measurements: Vec<u32>,
    /// Whether it has no wrapped list, and no tag above 127.
    is_flat: bool,
    /// Whether any field is a member of a oneof.
    pub(crate) has_choices: bool,
}

impl MessageType {
    fn new(mut fields: Vec<Field>) -> Self {
        const LOW_TAGS: u32 = 128;
        for field in &mut fields {
            field.text = FieldText::of(field);
        }
        let tag_count = fields.iter().map(|field| field.tag.saturating_add(1)).max().unwrap_or(0);
        Self {
            by_tag: (0..tag_count.min(LOW_TAGS))
                .map(|tag| fields.iter().position(|field| field.tag == tag)?.try_into().ok())
                .collect(),
            optional_measurements: fields
                .iter()
                .filter(|field| field.is_optional && field.meaning.readonly)
                .map(|field| field.tag)
                .collect(),
            is_flat: fields.iter().all(|field| field.wrapper.is_none() && field.tag < u128::BITS),
            has_choices: fields.iter().any(|field| matches!(field.shape, Shape::Choice(_))),
            fields,
        }
    }

    #[inline]
    pub(crate) fn position(&self, tag: u32) -> Option<usize> {
        match self.by_tag.get(tag as usize) {
            Some(&Some(index)) => Some(index.into()),
            _ => self.fields.iter().position(|field| field.tag == tag),
        }
    }

    pub(crate) fn field(&self, name: &str) -> Result<&Field> {
        self.fields.iter().find(|field| field.name == name).ok_or_else(|| {
            unknown(
                "field",
                name,
                self.fields
                    .iter()
                    .filter(|field| !field.meaning.ignored)
                    .map(|field| field.name.as_str()),
            )
        })
    }
}

/// One block type of a [`Schema`].
#[derive(Debug, Clone)]
pub struct BlockInfo {
    name: String,
    number: BlockType,
    interfaces: Vec<String>,
    message_name: String,
    pub(crate) message: usize,
}

impl BlockInfo {
    /// The name, such as `Pid`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The number.
    pub fn number(&self) -> BlockType {
        self.number
    }

    /// The interfaces that it implements, such as `EnablerInterface`.
    pub fn interfaces(&self) -> &[String] {
        &self.interfaces
    }

    /// The full name of its protobuf message.
    pub fn message_name(&self) -> &str {
        &self.message_name
    }
}

impl Schema {
    /// The hash of the firmware schema that the built-in one describes.
    pub const PROTO_VERSION: &str = "a58d8532";
    /// The date of the last firmware schema that is taken to follow the same [`Rules`].
    pub const LAST_COMPATIBLE_DATE: &str = "2026-02-24";
    /// The descriptor set of the built-in schema, for reflection.
    pub const DESCRIPTORS: &[u8] = include_bytes!("../generated/descriptors.bin");

    /// The schema that this crate was built with.
    pub fn builtin() -> &'static Self {
        static BUILTIN: LazyLock<Schema> = LazyLock::new(|| {
            Schema::from_descriptors(Schema::DESCRIPTORS)
                .expect("the built-in descriptors are tested")
        });
        &BUILTIN
    }

    /// Reads a protobuf descriptor set whose files use the options of `proto/options.proto`. If it
    /// has `optional` fields, it follows [`Rules::Presence`].
    pub fn from_descriptors(bytes: &[u8]) -> Result<Self> {
        let types = loader::load(bytes)?;
        let mut fields = types.messages.iter().flat_map(|message| &message.fields);
        let rules =
            if fields.any(|field| field.is_optional) { Rules::Presence } else { Rules::Masked };
        Ok(Self { types: Arc::new(types), rules, stands_in_for: None })
    }

    /// Every block type.
    pub fn blocks(&self) -> &[BlockInfo] {
        &self.types.blocks
    }

    /// The block type with a number.
    pub fn block(&self, number: BlockType) -> Option<&BlockInfo> {
        self.blocks().iter().find(|block| block.number == number)
    }

    /// The block type with a name or an older alias.
    pub fn block_named(&self, name: &str) -> Result<&BlockInfo> {
        let alias = || {
            self.types
                .type_names
                .iter()
                .find(|known| known.name == name)
                .and_then(|known| self.block(BlockType(known.number)))
        };
        let found =
            self.blocks().iter().find(|block| block.name.eq_ignore_ascii_case(name)).or_else(alias);
        found.ok_or_else(|| unknown("block type", name, self.blocks().iter().map(BlockInfo::name)))
    }

    /// The name of any type or interface, or else its number.
    pub fn type_name(&self, number: BlockType) -> String {
        self.block(number)
            .map_or_else(|| name_in(&self.types.type_names, number.0), |block| block.name.clone())
    }

    #[inline]
    pub(crate) fn message(&self, index: usize) -> &MessageType {
        &self.types.messages[index]
    }

    #[inline]
    pub(crate) fn enum_values(&self, index: usize) -> &[EnumValue] {
        &self.types.enums[index]
    }
}

impl fmt::Debug for Schema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Schema({} block types)", self.blocks().len())
    }
}

fn name_in(values: &[EnumValue], number: i32) -> String {
    values
        .iter()
        .find(|value| value.number == number)
        .map_or_else(|| number.to_string(), |value| value.name.clone())
}
