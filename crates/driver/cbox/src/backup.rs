//! Reading the whole state of a controller.

use std::collections::BTreeMap;

use wirestack_cbox::{
    Backup, BlockId, Handshake, Mask, Names, Payload, ReadMode, Schema, Translator,
};
use wirestack_core::{Result, text::quoted};

use crate::{Block, Client, now};

/// Every block as it came, which no rounding has touched.
#[derive(Debug, Clone)]
pub(crate) struct Snapshot {
    pub(crate) schema: Schema,
    pub(crate) device_id: Option<String>,
    /// Whether the firmware keeps names. If not, the blocks have made-up ones.
    pub(crate) has_names: bool,
    pub(crate) stored: BTreeMap<BlockId, Payload>,
    /// A normal read shows claims, and where a sequence really is. It is empty for a file.
    pub(crate) live: BTreeMap<BlockId, Payload>,
}

impl Snapshot {
    /// The state that a file describes.
    pub(crate) fn of_backup(backup: &Backup, schema: &Schema) -> Result<Self> {
        let blocks = backup.payloads(schema)?.0.into_iter();
        Ok(Self {
            schema: schema.clone(),
            device_id: backup.device_id().map(String::from),
            has_names: true,
            stored: blocks.map(|block| (block.id(), block.with_mask(Mask::All))).collect(),
            live: BTreeMap::new(),
        })
    }

    pub(crate) fn names(&self) -> Names {
        let mut names = Names::default();
        names.learn(self.stored.values());
        names
    }

    pub(crate) fn translator(&self) -> Translator {
        Translator::new(self.schema.clone()).with_names(self.names())
    }

    pub(crate) fn to_backup(&self, handshake: &Handshake) -> Backup {
        let blocks: Vec<_> = self.stored.values().cloned().collect();
        Backup::new(&self.translator(), handshake, now(), &blocks)
    }
}

impl Client {
    /// Reads the stored state of every block.
    ///
    /// # Errors
    /// It also fails if the controller lists a block that it then does not give.
    pub async fn backup(&self) -> Result<Backup> {
        Ok(self.stored_state().await?.to_backup(&self.handshake().await?))
    }

    async fn stored_state(&self) -> Result<Snapshot> {
        let mut blocks = self.read_all(ReadMode::Stored).await?;
        let translator = self.fresh_translator().await?;
        let listed = translator.names().ids();
        for &id in &listed {
            if !blocks.iter().any(|block| block.id() == id) {
                let name = quoted(translator.names().name(id).unwrap_or_default());
                let block = self.read_as(id, ReadMode::Stored).await;
                blocks.push(block.map_err(|error| {
                    error.at(format_args!("block {name} is listed, but cannot be read"))
                })?);
            }
        }
        let named =
            |block: &Block| Payload { name: name_for_backup(block), ..block.payload.clone() };
        Ok(Snapshot {
            schema: translator.schema().clone(),
            device_id: Some(self.handshake().await?.device_id),
            has_names: !listed.is_empty(),
            stored: blocks.iter().map(|block| (block.id(), named(block))).collect(),
            live: BTreeMap::new(),
        })
    }

    pub(crate) async fn snapshot(&self) -> Result<Snapshot> {
        Ok(Snapshot { live: self.live_state().await?, ..self.stored_state().await? })
    }

    pub(crate) async fn live_state(&self) -> Result<BTreeMap<BlockId, Payload>> {
        let blocks = self.read_all(ReadMode::Default).await?;
        Ok(blocks.into_iter().map(|block| (block.id(), block.payload)).collect())
    }
}

/// Firmware from before May 2024 keeps no names, and a backup needs them.
fn name_for_backup(block: &Block) -> String {
    let name = block.name();
    if name == block.id().to_string() { format!("{}-{name}", block.type_name()) } else { name }
}
