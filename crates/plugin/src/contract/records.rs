//! Frames as JSON objects, for `decode`, `encode` and the conformance suites.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::{Map, json};
use wirestack_core::{Decoded, Decoder, Span, hex, text};

use crate::{Error, Json, Result};

/// A JSON object whose keys keep their order. Its `Display` form is one line of JSON.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Record(Map<String, Json>);

impl Record {
    /// A record whose `kind` is given.
    pub fn new(kind: &str) -> Self {
        Self(Map::with_capacity(8)).with("kind", kind)
    }

    /// The record for damaged input.
    pub fn damage(span: &Span, message: impl fmt::Display) -> Self {
        Self::new("error")
            .with("offset", span.start)
            .with("length", span.end - span.start)
            .with("message", message.to_string())
    }

    /// Adds a key, or replaces its value.
    #[must_use]
    pub fn with(mut self, key: &str, value: impl Into<Json>) -> Self {
        self.0.insert(key.into(), value.into());
        self
    }

    /// Adds the key `error`, with the error's `kind` and `message`.
    #[must_use]
    pub fn with_error(self, error: &Error) -> Self {
        self.with("error", json!({"kind": error.kind(), "message": error.to_string()}))
    }

    /// The `kind`, or an empty string.
    pub fn kind(&self) -> &str {
        self.get("kind").and_then(Json::as_str).unwrap_or_default()
    }

    /// The keys with their values.
    pub fn fields(&self) -> impl Iterator<Item = (&str, &Json)> {
        self.0.iter().map(|(key, value)| (key.as_str(), value))
    }

    /// The value of a key, unless it is absent or null.
    pub fn get(&self, key: &str) -> Option<&Json> {
        self.0.get(key).filter(|value| !value.is_null())
    }

    /// A value that must be there, read by `parse` from its text. A number or a flag is read from
    /// its JSON, so that [`text::integer`] takes both `16` and `"0x10"`.
    pub fn require<T>(&self, key: &str, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
        self.parse(key, parse)?.ok_or_else(|| Error::input(format!("the key `{key}` is missing")))
    }

    /// Like [`require`](Self::require), for a value that may be absent or null.
    pub fn parse<T>(&self, key: &str, parse: impl FnOnce(&str) -> Result<T>) -> Result<Option<T>> {
        let parsed = self.get(key).map(|value| match value {
            Json::String(text) => parse(text),
            other => parse(&other.to_string()),
        });
        parsed.transpose().map_err(|error| error.at(format_args!("key `{key}`")))
    }

    /// Bytes given as a hex string; none if the key is absent.
    pub fn bytes(&self, key: &str) -> Result<Vec<u8>> {
        match self.get(key) {
            None | Some(Json::String(_)) => Ok(self.parse(key, hex::decode)?.unwrap_or_default()),
            Some(other) => Err(Error::input(format!(
                "key `{key}`: {} is not a string of hex digits",
                text::quoted(&other.to_string())
            ))),
        }
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&serde_json::to_string(&self.0).map_err(|_| fmt::Error)?)
    }
}

impl From<Record> for Json {
    fn from(record: Record) -> Self {
        Self::Object(record.0)
    }
}

/// The damage since the last sound frame.
#[derive(Default)]
struct DamageRun {
    span: Option<Span>,
    /// The first few distinct causes.
    causes: Vec<String>,
}

impl DamageRun {
    const MAX_CAUSES: usize = 4;

    fn extend(&mut self, span: Span, cause: String) {
        let whole = self.span.get_or_insert(span.clone());
        *whole = whole.start.min(span.start)..whole.end.max(span.end);
        if self.causes.len() < Self::MAX_CAUSES && !self.causes.contains(&cause) {
            self.causes.push(cause);
        }
    }

    fn end(&mut self, sink: &mut dyn FnMut(Record)) {
        if let Some(span) = self.span.take() {
            sink(Record::damage(&span, std::mem::take(&mut self.causes).join("; ")));
        }
    }
}

/// Hands over bytes, or `None` at the end of the input.
type Step = dyn FnMut(Option<&[u8]>, &mut dyn FnMut(Record)) + Send;

/// Turns a byte stream into [`Record`]s, with one `error` record for each run of damage.
pub struct RecordDecoder(Box<Step>);

impl RecordDecoder {
    /// Decodes with `decoder`, and makes a record of each sound frame with `describe`.
    pub fn new<D>(
        mut decoder: D,
        mut describe: impl FnMut(D::Frame<'_>) -> Result<Record> + Send + 'static,
    ) -> Self
    where
        D: Decoder + Send + 'static,
    {
        let mut run = DamageRun::default();
        Self(Box::new(move |bytes, sink| {
            let convert = |span: Span, item: Decoded<D::Frame<'_>>| match item
                .into_result()
                .map_err(Error::damaged)
                .and_then(&mut describe)
            {
                Ok(record) => {
                    run.end(sink);
                    sink(record);
                }
                Err(cause) => run.extend(span, cause.to_string()),
            };
            match bytes {
                Some(bytes) => decoder.feed(bytes, convert),
                None => {
                    decoder.finish(convert);
                    run.end(sink);
                }
            }
        }))
    }

    /// Takes the next bytes, and hands `sink` each record that they complete.
    pub fn feed(&mut self, bytes: &[u8], mut sink: impl FnMut(Record)) {
        (self.0)(Some(bytes), &mut sink);
    }

    /// Ends the input, or marks a gap in it.
    pub fn finish(&mut self, mut sink: impl FnMut(Record)) {
        (self.0)(None, &mut sink);
    }
}

impl fmt::Debug for RecordDecoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RecordDecoder").finish_non_exhaustive()
    }
}

type Encode = dyn FnMut(&Record, &mut Vec<u8>) -> Result<()> + Send;

/// Turns [`Record`]s into bytes.
pub struct RecordEncoder(Box<Encode>);

impl RecordEncoder {
    /// Encodes with a function that appends the bytes of one record.
    pub fn new(encode: impl FnMut(&Record, &mut Vec<u8>) -> Result<()> + Send + 'static) -> Self {
        Self(Box::new(encode))
    }

    /// The bytes of one record.
    pub fn encode(&mut self, record: &Record) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        (self.0)(record, &mut bytes).map(|()| bytes)
    }
}

impl fmt::Debug for RecordEncoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RecordEncoder").finish_non_exhaustive()
    }
}
