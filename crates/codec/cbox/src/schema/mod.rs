//! The block types of one firmware, as a value.

mod descriptor;
mod field;
mod unit;

use std::{
    collections::HashMap,
    fmt,
    sync::{Arc, LazyLock},
};

use prost::Message;
use wirestack_core::{Error, Result, text};

use crate::BlockType;
pub(crate) use descriptor::EnumValue;
pub(crate) use field::{Encoding, Field, Form, Kind, Shape};
pub(crate) use unit::Unit;

const REPEATED: i32 = 3;

/// Every block type with its fields and their meaning. Clones are cheap.
#[derive(Clone)]
pub struct Schema(Arc<Types>);

#[derive(Default)]
struct Types {
    messages: Vec<MessageType>,
    enums: Vec<Vec<EnumValue>>,
    blocks: Vec<BlockInfo>,
    /// The `BlockType` enum, which also names interfaces, retired types and aliases.
    type_names: Vec<EnumValue>,
}

pub(crate) struct MessageType {
    pub(crate) fields: Vec<Field>,
    /// The index of the field with each of the low tags.
    by_tag: Vec<Option<usize>>,
}

impl MessageType {
    #[inline]
    pub(crate) fn position(&self, tag: u32) -> Option<usize> {
        self.by_tag
            .get(tag as usize)
            .copied()
            .unwrap_or_else(|| self.fields.iter().position(|field| field.tag == tag))
    }

    pub(crate) fn field(&self, name: &str) -> Result<&Field> {
        self.fields.iter().find(|field| field.name == name).ok_or_else(|| {
            text::unknown(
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
    /// The date of the last firmware schema that is known to have the same shape.
    pub const LAST_COMPATIBLE_DATE: &str = "2025-11-24";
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

    /// Reads a protobuf descriptor set whose files use the options of `proto/options.proto`.
    pub fn from_descriptors(bytes: &[u8]) -> Result<Self> {
        let set = descriptor::Set::decode(bytes)
            .map_err(|error| Error::input(format!("not a descriptor set: {error}")))?;
        let mut loader = Loader::default();
        for file in set.files.iter().filter(|file| file.package != "google.protobuf") {
            loader.declare(
                &if file.package.is_empty() { String::new() } else { format!(".{}", file.package) },
                &file.messages,
                &file.enums,
            );
        }
        let types = loader.finish()?;
        if types.blocks.is_empty() {
            return Err(Error::input(
                "the descriptor set has no message with the option `wirestack.block`",
            ));
        }
        Ok(Self(Arc::new(types)))
    }

    /// Every block type.
    pub fn blocks(&self) -> &[BlockInfo] {
        &self.0.blocks
    }

    /// The block type with a number.
    pub fn block(&self, number: BlockType) -> Option<&BlockInfo> {
        self.blocks().iter().find(|block| block.number == number)
    }

    /// The block type with a name or an older alias.
    pub fn block_named(&self, name: &str) -> Result<&BlockInfo> {
        let alias = || {
            self.0
                .type_names
                .iter()
                .find(|known| known.name == name)
                .and_then(|known| self.block(BlockType(known.number)))
        };
        let found =
            self.blocks().iter().find(|block| block.name.eq_ignore_ascii_case(name)).or_else(alias);
        found.ok_or_else(|| {
            text::unknown("block type", name, self.blocks().iter().map(BlockInfo::name))
        })
    }

    /// The name of any type or interface, or else its number.
    pub fn type_name(&self, number: BlockType) -> String {
        self.block(number)
            .map_or_else(|| name_in(&self.0.type_names, number.0), |block| block.name.clone())
    }

    #[inline]
    pub(crate) fn message(&self, index: usize) -> &MessageType {
        &self.0.messages[index]
    }

    #[inline]
    pub(crate) fn enum_values(&self, index: usize) -> &[EnumValue] {
        &self.0.enums[index]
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

/// Names go into JSON unescaped.
fn identifier(name: &str) -> Result<String> {
    match name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
        true => Ok(name.into()),
        false => Err(Error::input(format!("{} is not an identifier", text::quoted(name)))),
    }
}

#[derive(Default)]
struct Loader<'a> {
    messages: Vec<(String, &'a descriptor::MessageType)>,
    kinds: HashMap<String, Kind>,
    types: Types,
}

impl<'a> Loader<'a> {
    fn declare(
        &mut self,
        scope: &str,
        messages: &'a [descriptor::MessageType],
        enums: &[descriptor::EnumType],
    ) {
        for declared in enums {
            self.kinds
                .insert(format!("{scope}.{}", declared.name), Kind::Enum(self.types.enums.len()));
            self.types.enums.push(declared.values.clone());
        }
        for message in messages {
            let name = format!("{scope}.{}", message.name);
            self.kinds.insert(name.clone(), Kind::Message(self.messages.len()));
            self.messages.push((name.clone(), message));
            self.declare(&name, &message.messages, &message.enums);
        }
    }

    fn finish(mut self) -> Result<Types> {
        self.types
            .enums
            .iter()
            .flatten()
            .try_for_each(|value| identifier(&value.name).map(drop))?;
        if let Some(&Kind::Enum(index)) = self.kinds.get(".brewblox.BlockType") {
            self.types.type_names = self.types.enums[index].clone();
        }
        for (index, (name, message)) in self.messages.iter().enumerate() {
            let fields = message.fields.iter().map(|field| {
                self.field(field).map_err(|error| error.at(format_args!("{name}.{}", field.name)))
            });
            let fields: Vec<_> = fields.collect::<Result<_>>()?;
            let mut by_tag =
                vec![
                    None;
                    fields.iter().map(|field| field.tag.min(255) as usize + 1).max().unwrap_or(0)
                ];
            for (position, field) in fields.iter().enumerate().filter(|(_, field)| field.tag <= 255)
            {
                by_tag[field.tag as usize] = Some(position);
            }
            self.types.messages.push(MessageType { fields, by_tag });
            if let Some(block) = &message.options.block {
                self.types.blocks.push(BlockInfo {
                    name: identifier(&block.name)?,
                    number: BlockType(block.number),
                    interfaces: block
                        .implements
                        .iter()
                        .map(|&number| name_in(&self.types.type_names, number))
                        .collect(),
                    message_name: name[1..].into(),
                    message: index,
                });
            }
        }
        self.types.blocks.sort_by_key(BlockInfo::number);
        Ok(self.types)
    }

    fn kind(&self, field: &descriptor::Field) -> Result<Kind> {
        use Encoding::*;
        Ok(match field.kind {
            2 => Kind::Float,
            3 => Kind::Integer(Signed, 64),
            4 => Kind::Integer(Unsigned, 64),
            5 => Kind::Integer(Signed, 32),
            6 => Kind::Integer(Fixed, 64),
            7 => Kind::Integer(Fixed, 32),
            8 => Kind::Bool,
            9 => Kind::Text,
            12 => Kind::Bytes,
            13 => Kind::Integer(Unsigned, 32),
            17 => Kind::Integer(ZigZag, 32),
            18 => Kind::Integer(ZigZag, 64),
            11 | 14 => *self
                .kinds
                .get(&field.type_name)
                .ok_or_else(|| Error::input("its type is not in the descriptor set"))?,
            _ => return Err(Error::input("double, sfixed and group fields are not supported")),
        })
    }

    fn field(&self, field: &descriptor::Field) -> Result<Field> {
        let mut kind = self.kind(field)?;
        let mut shape = if field.label == REPEATED {
            Shape::List
        } else {
            field.oneof.map_or(Shape::Single, Shape::Choice)
        };
        if let Kind::Message(index) = kind
            && self.messages[index].1.options.is_map_entry
        {
            (kind, shape) = match &self.messages[index].1.fields[..] {
                [key, value] if self.kind(key)? == Kind::Text => (self.kind(value)?, Shape::Map),
                _ => return Err(Error::input("the keys of a map must be strings")),
            };
        }
        let descriptor::FieldOptions { meaning, limit } = field.options;
        let form = match (meaning.format, Unit::from_number(meaning.unit)) {
            _ if meaning.link != 0 => Form::Link(name_in(&self.types.type_names, meaning.link)),
            (_, Some(unit)) => Form::Quantity(unit),
            (1, _) => Form::Hex,
            (2, _) => Form::Datetime,
            (3, _) => Form::Ipv4,
            (5, _) => Form::SequenceLine,
            (6, _) => Form::Variables,
            _ => Form::Plain,
        };
        Ok(Field {
            name: identifier(&field.name)?,
            tag: field.tag,
            kind,
            shape,
            form,
            meaning,
            limit,
        })
    }
}
