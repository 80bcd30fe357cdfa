//! Blocks as the JSON of the official service, driven by the schema.

mod changes;
mod compare;
mod dropped;
mod path;
mod read;
mod unnamed;
mod write;

use std::sync::Arc;

use serde_json::Value;
use wirestack_sequence::{TempUnit, Timestamp};

use crate::{Names, Payload, ReadMode, Schema};
pub(crate) use changes::is_blank;
pub use compare::Difference;
pub use dropped::Dropped;
pub use path::FieldInfo;
use read::View;
pub use write::Purpose;
pub(crate) use write::{check_size, scale, split_key};

/// Deeper than any block, and shallow enough for the stack if a schema is recursive.
const MAX_DEPTH: usize = 32;

/// Converts between blocks on the wire and blocks for people. Clones are cheap.
///
/// Block JSON is `{"id": name, "nid": number, "type": name, "data": {…}}`. A block that cannot be
/// decoded has the type `UnknownType` or `ErrorObject`, and keeps its content in `data.bytes`.
#[derive(Debug, Clone)]
pub struct Translator {
    schema: Schema,
    names: Arc<Names>,
    unit: TempUnit,
    now: Option<Timestamp>,
}

/// The built-in schema, no names, and Celsius.
impl Default for Translator {
    fn default() -> Self {
        Self::new(Schema::builtin().clone())
    }
}

impl Translator {
    /// A translator for a schema, with no names, in Celsius.
    pub fn new(schema: Schema) -> Self {
        Self { schema, names: Arc::default(), unit: TempUnit::Celsius, now: None }
    }

    /// Follows another schema, as after a firmware update.
    #[must_use]
    pub fn with_schema(self, schema: Schema) -> Self {
        Self { schema, ..self }
    }

    /// Shows and reads links by these names.
    #[must_use]
    pub fn with_names(self, names: impl Into<Arc<Names>>) -> Self {
        Self { names: names.into(), ..self }
    }

    /// Shows temperatures in this unit, and reads bare numbers in it.
    #[must_use]
    pub fn with_unit(self, unit: TempUnit) -> Self {
        Self { unit, ..self }
    }

    /// Reads the word `now` as this time.
    #[must_use]
    pub fn with_now(self, now: Timestamp) -> Self {
        Self { now: Some(now), ..self }
    }

    /// The schema.
    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// The names.
    pub fn names(&self) -> &Names {
        &self.names
    }

    /// The names, to change them.
    pub fn names_mut(&mut self) -> &mut Names {
        Arc::make_mut(&mut self.names)
    }

    /// The unit of temperatures.
    pub fn unit(&self) -> TempUnit {
        self.unit
    }

    /// A block of a reply that was asked for in `mode`. What its mask leaves out is null.
    pub fn to_json(&self, block: &Payload, mode: ReadMode) -> Value {
        self.value(block, View::Reply(mode))
    }

    /// Appends the text of [`to_json`](Self::to_json) to `out`, which is much faster.
    pub fn write_json(&self, block: &Payload, mode: ReadMode, out: &mut Vec<u8>) {
        read::block(self, block, View::Reply(mode), out);
    }

    /// A block of a reply to the CHANGED read of 2026. A field that it lacks has not changed.
    pub fn changed_to_json(&self, block: &Payload) -> Value {
        self.value(block, View::Changed)
    }

    /// A block of a request. What its mask leaves out is left out.
    pub fn request_to_json(&self, block: &Payload) -> Value {
        self.value(block, View::Request)
    }

    fn value(&self, block: &Payload, view: View) -> Value {
        let mut text = Vec::new();
        read::block(self, block, view, &mut text);
        serde_json::from_slice(&text).unwrap_or_default()
    }
}
