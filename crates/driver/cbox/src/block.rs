//! A block as the client returns it.

use std::fmt;

use wirestack_cbox::{BlockId, FieldInfo, Payload, ReadMode, Translator, TypedBlock};
use wirestack_core::{Error, Result};
use wirestack_plugin::{Json, Reading};

/// Picks a block. It is made from a [`BlockId`], or from a name; text that is all digits is an id.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BlockRef(pub(crate) wirestack_cbox::sequence::Link);

impl From<BlockId> for BlockRef {
    fn from(id: BlockId) -> Self {
        Self(wirestack_cbox::sequence::Link::Id(id.0))
    }
}

impl<T: AsRef<str> + ?Sized> From<&T> for BlockRef {
    fn from(name: &T) -> Self {
        Self(
            name.as_ref()
                .parse()
                .unwrap_or_else(|_| wirestack_cbox::sequence::Link::Name(name.as_ref().into())),
        )
    }
}

/// A block of a reply, with the schema and the names that it is to be read by.
#[derive(Clone)]
pub struct Block {
    pub(crate) payload: Payload,
    pub(crate) mode: ReadMode,
    pub(crate) translator: Translator,
}

impl Block {
    /// The id.
    pub fn id(&self) -> BlockId {
        self.payload.id()
    }

    /// The name, or the id as text if the firmware is too old to keep names.
    pub fn name(&self) -> String {
        let name = Some(self.payload.name.as_str())
            .filter(|name| !name.is_empty())
            .or(self.translator.names().name(self.id()));
        name.map_or_else(|| self.id().to_string(), String::from)
    }

    /// The name of its type.
    pub fn type_name(&self) -> String {
        self.translator.schema().type_name(self.payload.kind())
    }

    /// The block as it came.
    pub fn payload(&self) -> &Payload {
        &self.payload
    }

    /// The content as its prost type, in which a field with no value reads as zero.
    pub fn decode<B: TypedBlock>(&self) -> Result<B> {
        self.payload.block()
    }

    /// The block JSON of the official service.
    pub fn json(&self) -> Json {
        self.translator.to_json(&self.payload, self.mode)
    }

    /// One field, by a path such as `constraints/minOn/duration`. It is null where it has no value.
    ///
    /// # Errors
    /// [`Error::Input`] if the block has no such field, or a list no such index.
    pub fn field(&self, path: &str) -> Result<Reading> {
        self.field_of(&self.json(), path)
    }

    /// The same from this block's [`json`](Self::json), which is worth keeping for several fields.
    pub(crate) fn field_of(&self, json: &Json, path: &str) -> Result<Reading> {
        let info = self.translator.field(self.payload.kind(), path)?;
        if self.mode == ReadMode::Logged {
            return Err(Error::input("a LOGGED read has other keys; take them from its JSON"));
        }
        if json["type"] == "ErrorObject" {
            return Err(Error::damaged(json["data"]["error"].as_str().unwrap_or_default()));
        }
        let mut value = &json["data"];
        for step in path.split('/') {
            value = match (value.as_array(), step.parse::<usize>()) {
                (Some(items), Ok(index)) => items.get(index).ok_or_else(|| {
                    Error::input(format!(
                        "there is no item {index}; the list has {}, counted from 0",
                        items.len()
                    ))
                })?,
                _ => &value[step],
            };
        }
        Ok(reading(&info, value.clone()))
    }
}

fn reading(info: &FieldInfo, mut value: Json) -> Reading {
    let bare = match value["__bloxtype"].as_str() {
        Some("Quantity") => value["value"].take(),
        Some("Link") => value["id"].take(),
        _ => value,
    };
    let number =
        info.variants.iter().find(|(name, _)| bare == *name).map(|(_, number)| f64::from(*number));
    let reading = Reading::new(bare).with_unit(info.unit).with_resolution(info.resolution);
    match number {
        Some(number) => reading.with_number(number),
        None => reading,
    }
}

impl fmt::Debug for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Block").field(&self.payload).finish()
    }
}
