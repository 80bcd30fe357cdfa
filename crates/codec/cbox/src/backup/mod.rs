//! The backup format of the official service.

mod upgrade;

use std::{
    collections::{BTreeMap, HashSet},
    fmt,
    str::FromStr,
};

use serde_json::{Value, json};
use wirestack_core::{
    Error, Result,
    text::{self, quoted},
};
use wirestack_sequence::Timestamp;

use crate::{
    BlockId, Firmware, Handshake, Names, Payload, Purpose, ReadMode, Rules, Schema, Translator,
};

/// A Spark has memory for a few hundred.
const MAX_BLOCKS: usize = 10_000;
/// The version of the `raw` key, which the official format lacks.
const RAW_VERSION: u32 = 1;
/// Past this many faults, the rest are only counted.
const MAX_REPORTED: usize = 20;

/// The stored state of a controller. `FromStr` reads the file, and `Display` writes it.
#[derive(Debug, Clone)]
pub struct Backup {
    file: Value,
    /// The id and name of each block.
    identities: Vec<(BlockId, String)>,
    /// The other blocks that its links may lead to.
    surroundings: Names,
}

impl PartialEq for Backup {
    fn eq(&self, other: &Self) -> bool {
        self.file == other.file && self.identities == other.identities
    }
}

impl Backup {
    /// A backup of the blocks of a STORED read-all. Where the schema only stands in for that of the
    /// firmware, it also keeps their raw bytes.
    pub fn new(
        translator: &Translator,
        handshake: &Handshake,
        time: Timestamp,
        blocks: &[Payload],
    ) -> Self {
        let firmware = &handshake.firmware;
        let entries: Vec<_> =
            blocks.iter().map(|block| translator.to_json(block, ReadMode::Stored)).collect();
        let identities = blocks
            .iter()
            .zip(&entries)
            .map(|(block, entry)| (block.id(), entry["id"].as_str().unwrap_or_default().into()))
            .collect();
        let entry = |mut block: Value| json!({"id": block["id"], "nid": block["nid"], "type": block["type"], "serviceId": null, "data": block["data"].take()});
        let mut file = json!({
            "name": null,
            "timestamp": time.to_string(),
            "firmware": {"firmware_version": firmware.version, "proto_version": firmware.proto_version, "firmware_date": firmware.date, "proto_date": firmware.proto_date},
            "device": {"device_id": handshake.device_id},
            "blocks": entries.into_iter().map(entry).collect::<Vec<_>>(),
            "store": null,
        });
        let schema = translator.schema();
        if schema.stands_in_for().is_some() {
            let raw = |block: &Payload| {
                let sent = schema.export(block.clone(), true).unwrap_or_else(|_| block.clone());
                (block.id().to_string(), sent.content.into())
            };
            file["raw"] = json!({"version": RAW_VERSION, "blocks": Value::Object(blocks.iter().map(raw).collect())});
        }
        Self { file, identities, surroundings: Names::system() }
    }

    /// The built-in schema that is nearest to that of the firmware which it was made from.
    pub fn schema(&self) -> Schema {
        let text = |key: &str| self.file["firmware"][key].as_str().unwrap_or_default();
        let firmware = Firmware::new(["", text("proto_version"), "", text("proto_date"), "", ""]);
        Schema::for_firmware(&firmware, Rules::of(&firmware))
    }

    /// Whether it has the raw bytes of its blocks, and `schema` is for the firmware that they are from.
    pub fn has_raw_for(&self, schema: &Schema) -> bool {
        let own = self.file["firmware"]["proto_version"].as_str().zip(schema.stands_in_for());
        self.file["raw"]["version"] == RAW_VERSION
            && own.is_some_and(|(own, other)| own.eq_ignore_ascii_case(other))
    }

    /// Whether both hold the same state of the same controller, whenever they were made.
    pub fn has_same_state(&self, other: &Self) -> bool {
        ["blocks", "raw", "device"].iter().all(|key| self.file[key] == other.file[key])
    }

    /// Adds to a block the fields that only its raw bytes have.
    fn with_raw(
        &self,
        translator: &Translator,
        block: &Value,
        payload: Payload,
    ) -> Result<Payload> {
        let schema = translator.schema();
        let content = self.file["raw"]["blocks"][block["nid"].to_string()].as_str();
        match content.filter(|_| self.has_raw_for(schema) && block["data"]["bytes"].is_null()) {
            Some(content) => {
                let mut raw = Payload {
                    block_type: payload.block_type,
                    content: content.into(),
                    ..Payload::default()
                };
                raw.bytes().map_err(|error| Error::input(error).at("`raw`"))?;
                schema.import_reply(&mut raw);
                translator.with_unnamed(&payload, &raw)
            }
            None => Ok(payload),
        }
    }

    /// The block JSON of each block.
    pub fn blocks(&self) -> &[Value] {
        self.file["blocks"].as_array().map_or(&[], Vec::as_slice)
    }

    /// The id of the controller that it was made from, if it says.
    pub fn device_id(&self) -> Option<&str> {
        self.file["device"]["device_id"].as_str()
    }

    /// The names of its blocks, and of the system blocks of every model.
    pub fn names(&self) -> Names {
        let mut names = self.surroundings.clone();
        self.identities.iter().for_each(|(id, name)| names.insert(*id, name));
        names
    }

    /// The id and the name of each of its [blocks](Self::blocks).
    pub fn identities(&self) -> impl Iterator<Item = (BlockId, &str)> {
        self.identities.iter().map(|(id, name)| (*id, name.as_str()))
    }

    /// The blocks whose ids are keys of `ids`, under the ids that those lead to. Their links follow
    /// them, and may also lead to the blocks in `others`.
    #[must_use]
    pub fn renumbered(&self, ids: &BTreeMap<BlockId, BlockId>, others: &Names) -> Self {
        let mut part = Self { identities: Vec::new(), ..self.clone() };
        for id in others.ids() {
            part.surroundings.insert(id, others.name(id).unwrap_or_default());
        }
        part.surroundings.moved.extend(ids);
        let mut blocks = Vec::new();
        for (block, (id, name)) in self.blocks().iter().zip(&self.identities) {
            if let Some(&new) = ids.get(id) {
                blocks.push(block.clone());
                part.identities.push((new, name.clone()));
            }
        }
        part.file["blocks"] = blocks.into();
        part
    }

    /// Checks and encodes every block, masked to the fields that the file gives.
    ///
    /// It also returns a warning for each repair of an old file, and for each value or block that it
    /// passed over. An error names every faulty block and field.
    pub fn payloads(&self, schema: &Schema) -> Result<(Vec<Payload>, Vec<String>)> {
        let translator = Translator::new(schema.clone()).with_names(self.names());
        let (mut payloads, mut warnings, mut faults) = (Vec::new(), Vec::new(), Vec::new());
        if self.file["raw"].is_object() && !self.has_raw_for(schema) {
            warnings.push("the file is from other firmware, and any fields that it has only as raw bytes are left out".into());
        }
        for (block, (id, name)) in self.blocks().iter().zip(&self.identities) {
            let type_name = block["type"].as_str().unwrap_or_default();
            let is_lost = matches!(type_name, "UnknownType" | "ErrorObject")
                && block["data"]["bytes"].is_null();
            if is_lost || type_name == "Deprecated" {
                warnings.push(format!(
                    "skipped {}: the backup holds it as {type_name}, which cannot be restored",
                    quoted(name)
                ));
            } else if id.is_system()
                && !type_name.is_empty()
                && schema.block_named(type_name).is_err()
            {
                warnings.push(format!(
                    "skipped {}: the system block type {} is retired or unknown",
                    quoted(name),
                    quoted(type_name)
                ));
            } else if faults.len() <= MAX_REPORTED {
                let proto_date = self.file["firmware"]["proto_date"].as_str();
                let (block, remarks) = upgrade::block(&translator, block, *id, proto_date);
                warnings.extend(
                    remarks.iter().map(|remark| format!("block {}: {remark}", quoted(name))),
                );
                match translator
                    .from_json(&block, Purpose::Restore)
                    .and_then(|payload| sound(payload, *id))
                    .and_then(|payload| self.with_raw(&translator, &block, payload))
                {
                    Ok(payload) => payloads.push(payload),
                    Err(error) => faults.push(format!("block {}: {error}", quoted(name))),
                }
            }
        }
        if let Some(last) = faults.get_mut(MAX_REPORTED) {
            *last = "and more".into();
        }
        if faults.is_empty() {
            Ok((payloads, warnings))
        } else {
            Err(Error::Input(faults.join("\n")))
        }
    }
}

fn sound(payload: Payload, id: BlockId) -> Result<Payload> {
    if payload.block_type == 0 {
        return Err(Error::input("it has no `type`"));
    }
    payload.bytes().map_err(Error::input)?;
    Ok(Payload { block_id: id.0, ..payload })
}

impl FromStr for Backup {
    type Err = Error;

    fn from_str(source: &str) -> Result<Self> {
        let file: Value =
            serde_json::from_str(source.trim_start_matches('\u{feff}')).map_err(|error| {
                let cause =
                    if error.is_eof() { "the file is cut short" } else { "the file is not JSON" };
                Error::input(format!(
                    "{cause}{}: {error}",
                    last_place(source, error.line(), error.column())
                ))
            })?;
        let blocks = file["blocks"].as_array().ok_or_else(|| {
            Error::input("this is no Spark backup: it has no list named `blocks`")
        })?;
        if blocks.len() > MAX_BLOCKS {
            return Err(Error::input(format!(
                "the backup is over the limit of {MAX_BLOCKS} blocks"
            )));
        }
        let mut legacy = Names::default();
        for keys in file["store"].as_array().into_iter().flatten().map(|entry| &entry["keys"]) {
            legacy.insert(
                BlockId(keys[1].as_u64().and_then(|id| id.try_into().ok()).unwrap_or(0)),
                keys[0].as_str().unwrap_or_default(),
            );
        }
        let (mut identities, mut ids, mut names) = (Vec::new(), HashSet::new(), HashSet::new());
        for (number, block) in (1..).zip(blocks) {
            let name = block["id"].as_str().unwrap_or_default();
            let place = if name.is_empty() {
                format!("block {number} of the list")
            } else {
                format!("block {}", quoted(name))
            };
            let id = match &block["nid"] {
                Value::Null => legacy.id(name).unwrap_or_default(),
                nid => BlockId(
                    text::integer(nid.to_string().trim_matches('"'))
                        .map_err(|error| error.at("`nid`").at(&place))?,
                ),
            };
            let fault = match () {
                () if id.0 == 0 => {
                    "it has no `nid`; give it its id on the controller, or any unused number from 100 up"
                }
                () if name.is_empty() && !id.is_system() => "it has no name in `id`",
                () if !ids.insert(id) => "its `nid` is that of an earlier block",
                () if !name.is_empty() && !names.insert(name) => {
                    "its `id` is that of an earlier block"
                }
                () => {
                    identities.push((id, name.to_owned()));
                    continue;
                }
            };
            return Err(Error::input(fault).at(place));
        }
        Ok(Self { file, identities, surroundings: Names::system() })
    }
}

/// Names the last block and key that begin before a syntax error.
fn last_place(source: &str, line: usize, column: usize) -> String {
    let offset =
        source.split_inclusive('\n').take(line.saturating_sub(1)).map(str::len).sum::<usize>()
            + column;
    let before = &source[..source.floor_char_boundary(offset)];
    let pieces: Vec<_> = before.rsplit('"').take(4096).collect();
    let block = pieces
        .windows(5)
        .find(|five| five[4] == "id" && five[3].trim() == ":" && five[0] == "nid")
        .map(|five| five[2]);
    let key = pieces.windows(2).find(|two| two[0].trim_start().starts_with(':')).map(|two| two[1]);
    block
        .zip(key)
        .map(|(block, key)| {
            format!(" after block {} began, near the field {}", quoted(block), quoted(key))
        })
        .unwrap_or_default()
}

impl fmt::Display for Backup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:#}", self.file)
    }
}
