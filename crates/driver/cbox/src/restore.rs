//! Backups, and restoring one without ever losing the state that it replaces.

use wirestack_cbox::{
    Backup, Mask, Opcode, Payload, ReadMode, TempUnit, Translator, TypedBlock,
    proto::blox::{sequence, variables},
};
use wirestack_core::{Error, Irreversible, Result, Safety, text::quoted};

use crate::{Block, Client, client::is_missing, now, protocol::Call};

/// Fields that a running controller changes by itself.
const VOLATILE: [&str; 1] = ["settingMode"];

/// A restore that has been checked and not begun. [`Client::plan_restore`] makes one.
#[derive(Debug)]
pub struct Restore {
    client: Client,
    translator: Translator,
    safety: Safety,
    present: Vec<Block>,
    blocks: Vec<Payload>,
    warnings: Vec<String>,
}

impl Client {
    /// Reads the stored state of every block.
    pub async fn backup(&self) -> Result<Backup> {
        Ok(self.snapshot().await?.0)
    }

    /// The backup, and the same blocks as they came, which no rounding has touched.
    async fn snapshot(&self) -> Result<(Backup, Vec<Payload>)> {
        let translator = self.fresh_translator().await?;
        let blocks = self.read_all(ReadMode::Stored).await?;
        let payloads: Vec<_> = blocks
            .iter()
            .map(|block| Payload { name: name_for_backup(block), ..block.payload.clone() })
            .collect();
        let mut translator =
            translator.with_unit(TempUnit::Celsius).with_names(wirestack_cbox::Names::default());
        translator.names_mut().learn(&payloads);
        Ok((Backup::new(&translator, &self.handshake().await?, now(), &payloads), payloads))
    }

    /// Checks a whole backup against this controller, and changes nothing.
    pub async fn plan_restore(&self, backup: &Backup, safety: Safety) -> Result<Restore> {
        let firmware = self.handshake().await?.firmware;
        let schema = self.session.lock().schema();
        let (payloads, mut warnings) = backup.payloads(&schema)?;
        let present = self.read_all(ReadMode::Stored).await?;
        let system: Vec<_> = present.iter().filter(|block| block.id().is_system()).collect();
        let mut blocks = Vec::new();
        for payload in payloads {
            let fault = |why: &str| Error::input(format!("block {}: {why}", quoted(&payload.name)));
            Call::new(Opcode::BlockCreate, payload.clone(), ReadMode::Default)
                .line(u32::MAX, &mut Vec::new())
                .map_err(|error| fault(&error.to_string()))?;
            if payload.id().is_system() {
                match system.iter().find(|block| {
                    (block.id(), block.payload.kind()) == (payload.id(), payload.kind())
                }) {
                    Some(_) if payload.mask_fields.is_empty() => {}
                    Some(_) => blocks.push(Payload { name: String::new(), ..payload }),
                    None => warnings.push(format!(
                        "skipped {}: this model has no such system block",
                        quoted(&payload.name)
                    )),
                }
            } else if system
                .iter()
                .any(|block| block.payload.kind() == payload.kind() || block.name() == payload.name)
            {
                return Err(fault(
                    "it has the type or the name of a system block, but not its `nid`",
                ));
            } else if payload.kind() == variables::Block::TYPE && firmware.is_spark_2_or_3() {
                return Err(fault(
                    "a Spark 2 or 3 has no Variables block; take it out of the file",
                ));
            } else {
                blocks.push(payload);
            }
        }
        self.session.lock().guard_writes(safety)?;
        blocks.sort_by_key(is_running_sequence);
        Ok(Restore {
            client: self.clone(),
            translator: Translator::new(schema).with_names(backup.names()),
            safety,
            present,
            blocks,
            warnings,
        })
    }
}

/// Firmware from before May 2024 keeps no names, and a backup needs them.
fn name_for_backup(block: &Block) -> String {
    let name = block.name();
    if name == block.id().to_string() { format!("{}-{name}", block.type_name()) } else { name }
}

fn is_running_sequence(block: &Payload) -> bool {
    block.block::<sequence::Block>().is_ok_and(|sequence| sequence.enabled)
}

impl Restore {
    /// The user blocks that the controller has now, all of which will be deleted.
    pub fn deletes(&self) -> impl Iterator<Item = &Block> {
        self.present.iter().filter(|block| !block.id().is_system())
    }

    /// The blocks that will be created, or written if they are system blocks, in order. Enabled
    /// sequences come last, so that they find their targets.
    pub fn steps(&self) -> impl Iterator<Item = Block> {
        self.blocks.iter().map(|payload| Block {
            payload: payload.clone(),
            mode: ReadMode::Stored,
            translator: self.translator.clone(),
        })
    }

    /// What in the backup is passed over, and why.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Hands the present state to `save`, and only if that succeeds restores and verifies.
    ///
    /// On a failure it puts the present state back, and fails with [`Error::Refused`]. If that fails
    /// too, the error is [`Error::OutcomeUnknown`], and what `save` got is the way back. `progress`
    /// gets the steps done and their number.
    pub async fn apply(
        self,
        _: Irreversible,
        save: impl FnOnce(&Backup) -> Result<()>,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<()> {
        let (backup, mut before) = self.client.snapshot().await?;
        save(&backup)?;
        for block in &mut before {
            self.keep_position(block).await?;
        }
        let Err(failure) = self.load(&self.blocks, &mut progress).await else { return Ok(()) };

        before.retain(|block| {
            !block.id().is_system() || self.blocks.iter().any(|written| written.id() == block.id())
        });
        before.sort_by_key(is_running_sequence);
        let before: Vec<_> = before.into_iter().map(|block| block.with_mask(Mask::All)).collect();
        Err(match self.load(&before, &mut progress).await {
            Ok(()) => {
                Error::refused(None, format!("the restore failed, and was rolled back: {failure}"))
            }
            Err(second) => Error::OutcomeUnknown(format!(
                "the restore failed: {failure}; and so did the rollback: {second}"
            )),
        })
    }

    /// A stored sequence may say where it starts after a boot, but a rollback goes on where it was.
    async fn keep_position(&self, block: &mut Payload) -> Result<()> {
        let Ok(stored) = block.block::<sequence::Block>() else { return Ok(()) };
        let sequence::Block { enabled, active_instruction, .. } =
            self.client.read(block.id()).await?.decode()?;
        if (enabled, active_instruction) != (stored.enabled, stored.active_instruction) {
            let live =
                sequence::Block { enabled, active_instruction, override_state: true, ..stored };
            block.content = Payload::from_block(&live).content;
        }
        Ok(())
    }

    async fn load(&self, blocks: &[Payload], progress: &mut impl FnMut(u64, u64)) -> Result<()> {
        self.clear().await?;
        let (idle, running) =
            blocks.split_at(blocks.partition_point(|block| !is_running_sequence(block)));
        let mut done = 0;
        let mut put = async |block: &Payload| {
            done += 1;
            progress(done, blocks.len() as u64);
            self.put(block).await.map_err(|error| self.blame(block, error))
        };
        for block in idle {
            put(block).await?;
        }
        // Running sequences change other blocks, so those are verified first.
        let held = self.client.read_all(ReadMode::Stored).await?;
        for block in idle.iter().filter(|block| block.kind() != sequence::Block::TYPE) {
            self.verify(block, held.iter().find(|held| held.id() == block.id()))?;
        }
        // A stored read of a sequence shows its store mode at work, and not its state.
        for block in idle.iter().filter(|block| block.kind() == sequence::Block::TYPE) {
            self.verify(block, Some(&self.client.read(block.id()).await?))?;
        }
        for block in running {
            put(block).await?;
            self.verify(block, Some(&self.client.read(block.id()).await?))?;
        }
        Ok(())
    }

    fn blame(&self, block: &Payload, error: Error) -> Error {
        let name = Some(block.name.as_str())
            .filter(|name| !name.is_empty())
            .or(self.translator.names().name(block.id()));
        error.at(format_args!("block {}", quoted(name.unwrap_or_default())))
    }

    /// The reply lists every block and may be lost or overflow, so what is left is what counts.
    async fn clear(&self) -> Result<()> {
        let mut spare = self.client.stack.settings().retries();
        loop {
            let Err(error) = self.client.call(Call::bare(Opcode::ClearBlocks)).await else {
                return Ok(());
            };
            if self.client.has_no_user_block().await? {
                return Ok(());
            }
            spare = spare.checked_sub(1).ok_or(error)?;
        }
    }

    /// A create is sent again only after the controller has said that the block is not there.
    async fn put(&self, block: &Payload) -> Result<()> {
        if block.id().is_system() {
            return self
                .client
                .call(
                    Call::new(Opcode::BlockWrite, block.clone(), ReadMode::Default)
                        .with_safety(self.safety),
                )
                .await
                .map(drop);
        }
        let mut spare = self.client.stack.settings().retries();
        loop {
            let error = match self.client.send_create(block, self.safety).await {
                Err(error @ Error::OutcomeUnknown(_)) => error,
                outcome => return outcome.map(drop),
            };
            match self.client.read(block.id()).await {
                Err(missing) if is_missing(&missing) => {
                    spare = spare.checked_sub(1).ok_or(error)?
                }
                found => return found.map(drop),
            }
        }
    }

    fn verify(&self, sent: &Payload, held: Option<&Block>) -> Result<()> {
        let fault = |why: String| Err(self.blame(sent, Error::Different(why)));
        let Some(held) = held else { return fault("it is missing".into()) };
        if !sent.id().is_system() && !held.payload.name.is_empty() && held.payload.name != sent.name
        {
            return fault(format!("it is named {}", quoted(&held.name())));
        }
        let stored = self.translator.to_json(&sent.clone().with_mask(Mask::All), ReadMode::Stored);
        let counts = |path: &str| {
            // A sequence may be moved on or switched by one that is already running.
            let moves =
                is_running_sequence(sent) && matches!(path, "activeInstruction" | "enabled");
            !moves
                && !VOLATILE.contains(&path)
                && (path == "type"
                    || stored["data"].get(path.split('/').next().unwrap_or(path)).is_some())
        };
        let mut differences = self.translator.differences(sent, &held.payload).into_iter();
        differences
            .find(|difference| counts(&difference.path))
            .map_or(Ok(()), |difference| fault(difference.to_string()))
    }
}
