//! A node's settings in a file: the `.mpk` of cdbus_gui, or the same content as JSON.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use wirestack_core::{
    Error, Result,
    text::{self, quoted},
};

const VERSION: &str = "cdgui v1";
const FIRST_VERSION: &str = "cdgui v0";
const MAX_NESTING: usize = 32;

/// Keys of registers, each with its value [as it is displayed](crate::Register::display).
/// [`RegisterMap::saved_keys`](crate::RegisterMap::saved_keys) says what the keys stand for.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SavedSettings(Vec<(String, String)>);

/// The log and the plots that cdbus_gui also saves are passed over.
#[derive(Serialize, Deserialize)]
#[serde(expecting = "an object with `version` and `reg`")]
struct File {
    version: String,
    #[serde(alias = "reg_str")]
    reg: Map<String, Value>,
}

impl SavedSettings {
    /// Reads a file of either format, which it tells by the content.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let file: File = match bytes.first() {
            // The markers of a map in MessagePack. No text begins with one.
            Some(0x80..=0x8f | 0xde | 0xdf) => {
                let mut reader = rmp_serde::Deserializer::from_read_ref(bytes);
                reader.set_max_depth(MAX_NESTING);
                File::deserialize(&mut reader).map_err(|error| {
                    Error::input(format!("not an .mpk file of cdbus_gui, or cut short: {error}"))
                })?
            }
            _ => serde_json::from_str(&text::decode(bytes)?).map_err(|error| {
                Error::input(format!("neither an .mpk file nor settings in JSON: {error}"))
            })?,
        };
        if ![VERSION, FIRST_VERSION]
            .iter()
            .any(|known| known.eq_ignore_ascii_case(file.version.trim()))
        {
            return Err(Error::input(format!(
                "the `version` is {}; this release reads `{VERSION}` and `{FIRST_VERSION}`",
                quoted(&file.version)
            )));
        }
        let entry = |(key, value): (String, Value)| match value {
            Value::String(text) => Ok((key, text)),
            Value::Number(number) => Ok((key, number.to_string())),
            _ => Err(Error::input(format!("{} must be a string or a number", quoted(&key)))),
        };
        file.reg.into_iter().map(entry).collect()
    }

    /// The file in the `.mpk` format.
    pub fn to_mpk(&self) -> Vec<u8> {
        // Strings in a map always serialise.
        rmp_serde::to_vec_named(&self.file()).unwrap_or_default()
    }

    /// The file as JSON, with a line for each register.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(&self.file()).unwrap_or_default() + "\n"
    }

    /// The keys with their values, in the order of the file.
    pub fn entries(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(key, value)| (key.as_str(), value.as_str()))
    }

    fn file(&self) -> File {
        let reg = self.entries().map(|(key, value)| (key.into(), value.into())).collect();
        File { version: VERSION.into(), reg }
    }
}

impl FromIterator<(String, String)> for SavedSettings {
    fn from_iter<I: IntoIterator<Item = (String, String)>>(entries: I) -> Self {
        Self(entries.into_iter().collect())
    }
}
