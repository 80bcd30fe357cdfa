//! From a descriptor set to a schema.

use std::collections::HashMap;

use prost::Message;
use wirestack_core::{Error, Result, text};

use super::{
    BlockInfo, Encoding, Field, Form, Kind, MessageType, Shape, Types, Unit, descriptor, name_in,
};
use crate::BlockType;

const REPEATED: i32 = 3;
const LEGACY: &str = "Legacy";

pub(super) fn load(bytes: &[u8]) -> Result<Types> {
    let set = descriptor::Set::decode(bytes)
        .map_err(|error| Error::input(format!("not a descriptor set: {error}")))?;
    let mut loader = Loader::default();
    for file in set.files.iter().filter(|file| file.package != "google.protobuf") {
        let scope =
            if file.package.is_empty() { String::new() } else { format!(".{}", file.package) };
        loader.declare(&scope, &file.messages, &file.enums);
    }
    Some(loader.finish()?).filter(|types| !types.blocks.is_empty()).ok_or_else(|| {
        Error::input("the descriptor set has no message with the option `wirestack.block`")
    })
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
            let fields = self.unwrap_lists(fields.collect::<Result<_>>()?)?;
            self.types.messages.push(MessageType::new(fields));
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
            // An `optional` field is declared as the only member of a oneof.
            field.oneof.filter(|_| !field.is_optional).map_or(Shape::Single, Shape::Choice)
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
            is_optional: field.is_optional,
            wrapper: None,
            text: Default::default(),
        })
    }

    /// Puts each list that has moved into a message of its own back in the place of its `…Legacy` field.
    fn unwrap_lists(&self, mut fields: Vec<Field>) -> Result<Vec<Field>> {
        let is_legacy = |field: &mut Field| field.meaning.ignored && field.name.ends_with(LEGACY);
        for legacy in fields.extract_if(.., is_legacy).collect::<Vec<_>>() {
            let name = legacy.name.trim_end_matches(LEGACY);
            if let Some(list) = fields.iter_mut().find(|field| field.name == name)
                && let Kind::Message(wrapper) = list.kind
                && let [items] = &self.messages[wrapper].1.fields[..]
            {
                let wrapper = Some(list.tag);
                *list = Field { name: name.into(), tag: legacy.tag, wrapper, ..self.field(items)? };
            }
        }
        Ok(fields)
    }
}
