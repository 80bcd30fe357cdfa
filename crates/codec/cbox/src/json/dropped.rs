//! What block JSON holds that a write leaves out.

use serde_json::Value;

use super::{MAX_DEPTH, Translator, split_key};
use crate::{
    BlockType,
    schema::{Kind, Shape},
};

/// A value in block JSON that no write carries.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Dropped {
    /// The path of its field.
    pub path: String,
    /// The value.
    pub value: Value,
    /// Whether the field is retired. Otherwise it is read-only.
    pub is_retired: bool,
}

impl Translator {
    /// The read-only and retired fields in the `data` of block JSON.
    pub fn dropped(&self, block_type: BlockType, data: &Value) -> Vec<Dropped> {
        let mut found = Vec::new();
        if let Some(info) = self.schema.block(block_type) {
            self.find_dropped(info.message, "", data, &mut found);
        }
        found
    }

    fn find_dropped(&self, message: usize, prefix: &str, data: &Value, found: &mut Vec<Dropped>) {
        let fields = data.as_object().filter(|_| prefix.matches('/').count() < MAX_DEPTH);
        for (key, value) in fields.into_iter().flatten() {
            let Ok(field) = self.schema.message(message).field(split_key(key).0) else { continue };
            let path = format!("{prefix}{}", field.name);
            let is_retired = field.meaning.ignored;
            match (field.shape, field.kind) {
                _ if is_retired || field.meaning.readonly => {
                    found.push(Dropped { path, value: value.clone(), is_retired })
                }
                (Shape::List, Kind::Message(inner)) => {
                    for (index, item) in value.as_array().into_iter().flatten().enumerate() {
                        self.find_dropped(inner, &format!("{path}/{index}/"), item, found);
                    }
                }
                (Shape::Single | Shape::Choice(_), Kind::Message(inner)) => {
                    self.find_dropped(inner, &format!("{path}/"), value, found)
                }
                _ => {}
            }
        }
    }
}
