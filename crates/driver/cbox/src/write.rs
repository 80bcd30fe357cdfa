//! Everything that changes a controller. Only a plain write is ever sent twice.

use wirestack_cbox::{
    BlockId, Difference, Names, Opcode, Payload, ReadMode, Translator,
    proto::blox::sequence::{self, SequenceStatus},
    sequence::Timestamp,
};
use wirestack_core::{Error, Irreversible, Result, Safety, text::quoted};
use wirestack_plugin::{Json, json};

use crate::{Block, BlockRef, Client, client::identity, protocol::Call};

/// How far a controller's clock may have moved between taking a time and showing it.
const CLOCK_SLACK: u32 = 5;

impl Client {
    /// Sets fields, given as paths and as a person types them, and touches nothing else.
    ///
    /// A read-only or unknown field, or a value beyond the controller's limit, is refused before
    /// anything is sent. The empty path takes JSON for several fields.
    ///
    /// # Errors
    /// [`Error::Different`] or [`Error::OutcomeUnknown`] if it was sent and not confirmed. Any other
    /// error means that nothing was changed.
    pub async fn patch(
        &self,
        block: impl Into<BlockRef>,
        fields: &[(&str, &str)],
        safety: Safety,
    ) -> Result<Block> {
        let (translator, patch) = self.prepare(block.into(), fields, safety).await?;
        self.write_with(translator, patch, safety).await
    }

    /// Makes every check, and the patch.
    pub(crate) async fn prepare(
        &self,
        block: BlockRef,
        fields: &[(&str, &str)],
        safety: Safety,
    ) -> Result<(Translator, Payload)> {
        let assign = |current: &Block, data: &mut Json| {
            fields.iter().try_for_each(|(path, typed)| {
                current.translator.assign(current.payload.kind(), data, path, typed)
            })
        };
        let (translator, patch) = self.make_patch(block, assign).await?;
        Call::new(Opcode::BlockWrite, patch.clone(), ReadMode::Default).line(
            translator.schema(),
            u32::MAX,
            &mut Vec::new(),
        )?;
        self.session.lock().guard_writes(safety)?;
        Ok((translator, patch))
    }

    /// Reads a block, and makes a patch for it of the fields that `fill` puts into an empty object.
    pub(crate) async fn make_patch(
        &self,
        block: BlockRef,
        fill: impl FnOnce(&Block, &mut Json) -> Result<()>,
    ) -> Result<(Translator, Payload)> {
        // A link by a stale name would lead to the wrong block.
        self.fresh_translator().await?;
        let current = self.read(block).await?;
        let mut data = json!({});
        fill(&current, &mut data)?;
        let Block { payload, translator, .. } = current;
        let patch = translator.patch(payload.kind(), &data)?.named(payload.id(), payload.name);
        Ok((translator, patch))
    }

    /// Writes a block as it is given (BLOCK_WRITE). Without a mask, that resets every field left out.
    ///
    /// It fails with [`Error::Different`] unless the reply shows what was sent.
    pub async fn write(&self, block: Payload, safety: Safety) -> Result<Block> {
        self.write_with(self.translator().await?, block, safety).await
    }

    pub(crate) async fn write_with(
        &self,
        translator: Translator,
        sent: Payload,
        safety: Safety,
    ) -> Result<Block> {
        let call = Call {
            has_trigger: translator.has_trigger(&sent),
            ..Call::new(Opcode::BlockWrite, sent.clone(), ReadMode::Default)
        };
        let payload = self.call_for_one(call.with_safety(safety)).await?;
        confirm(&translator, &sent, &payload)?;
        Ok(Block { payload, mode: ReadMode::Default, translator })
    }

    /// Creates a block of the type named, with the `data` of block JSON.
    pub async fn create_json(
        &self,
        name: &str,
        type_name: &str,
        data: &Json,
        safety: Safety,
    ) -> Result<Block> {
        let block = json!({"type": type_name, "data": data});
        let payload =
            self.fresh_translator().await?.from_json(&block, wirestack_cbox::Purpose::Patch)?;
        self.create(payload.named(BlockId(0), name), safety).await
    }

    /// Creates a block (BLOCK_CREATE). With id 0 the controller picks one.
    ///
    /// The reply is checked against the fields in the block's mask, or against all if it has none.
    pub async fn create(&self, block: Payload, safety: Safety) -> Result<Block> {
        let translator = self.fresh_translator().await?;
        check_free(translator.names(), &block.name)?;
        let payload = self.send_create(&block, safety).await?;
        confirm(&translator, &block, &payload)
            .map_err(|error| error.at("the block was created"))?;
        Ok(Block { payload, mode: ReadMode::Default, translator })
    }

    pub(crate) async fn send_create(&self, block: &Payload, safety: Safety) -> Result<Payload> {
        let whole = block.clone().with_mask(wirestack_cbox::Mask::All);
        let outcome = self
            .call_for_one(
                Call::new(Opcode::BlockCreate, whole, ReadMode::Default).with_safety(safety),
            )
            .await;
        self.forget_names().await;
        outcome
    }

    /// Deletes a block (BLOCK_DELETE). Links to it are left dangling.
    pub async fn delete(
        &self,
        block: impl Into<BlockRef>,
        _: Irreversible,
        safety: Safety,
    ) -> Result<()> {
        let block = identity(&self.fresh_translator().await?, &block.into())?;
        self.change_names(
            Call::new(Opcode::BlockDelete, block, ReadMode::Default).with_safety(safety),
        )
        .await
        .map(drop)
    }

    /// Renames a block (NAME_WRITE), and returns its id.
    pub async fn rename(
        &self,
        block: impl Into<BlockRef>,
        name: &str,
        safety: Safety,
    ) -> Result<BlockId> {
        let translator = self.fresh_translator().await?;
        let id = identity(&translator, &block.into())?.id();
        if translator.names().id(name) != Some(id) {
            check_free(translator.names(), name)?;
        }
        let call =
            Call::new(Opcode::NameWrite, Payload::default().named(id, name), ReadMode::Default);
        match self.change_names(call.with_safety(safety)).await?.pop() {
            Some(renamed) if renamed.name == name => Ok(id),
            other => Err(Error::Different(format!(
                "the block is named {}",
                quoted(&other.unwrap_or_default().name)
            ))),
        }
    }

    pub(crate) async fn change_names(&self, call: Call) -> Result<Vec<Payload>> {
        let outcome = self.call(call).await;
        self.forget_names().await;
        outcome
    }

    /// Has the controller look for new hardware (BLOCK_DISCOVER), and returns the blocks that it made.
    pub async fn discover_blocks(&self) -> Result<Vec<Block>> {
        let found = self.change_names(Call::bare(Opcode::BlockDiscover)).await?;
        self.blocks(found, ReadMode::Default)
            .await
            .map_err(|error| Error::OutcomeUnknown(format!("it looked, but then: {error}")))
    }

    /// Deletes every user block (CLEAR_BLOCKS), and returns those that the controller lists.
    ///
    /// That list overflows the reply of a full controller. It then counts as done if no user block
    /// is left, and returns the blocks as they were read just before.
    pub async fn clear_blocks(&self, _: Irreversible) -> Result<Vec<Block>> {
        let translator = self.fresh_translator().await?;
        // A block that cannot be read must not stand in the way of its own removal.
        let mut before = self.read_all(ReadMode::Default).await.unwrap_or_default();
        before.retain(|block| !block.id().is_system());
        let dress =
            |payload| Block { payload, mode: ReadMode::Default, translator: translator.clone() };
        match self.change_names(Call::bare(Opcode::ClearBlocks)).await {
            Ok(removed) => Ok(removed.into_iter().map(dress).collect()),
            Err(Error::OutcomeUnknown(_)) if self.has_no_user_block().await == Ok(true) => {
                Ok(before)
            }
            Err(error) => Err(error),
        }
    }

    async fn has_no_user_block(&self) -> Result<bool> {
        Ok(self.read_all(ReadMode::Stored).await?.iter().all(|block| block.id().is_system()))
    }

    /// Restarts the controller (REBOOT), about 100 ms after it has answered.
    pub async fn reboot(&self) -> Result<()> {
        self.call(Call::bare(Opcode::Reboot)).await.map(drop)
    }

    /// Erases the Wi-Fi credentials (CLEAR_WIFI). Over Wi-Fi no answer may come, so the outcome is unknown.
    pub async fn clear_wifi(&self, _: Irreversible) -> Result<()> {
        self.call(Call::bare(Opcode::ClearWifi)).await.map(drop)
    }

    /// Erases every block and setting, and restarts (FACTORY_RESET).
    pub async fn factory_reset(&self, _: Irreversible) -> Result<()> {
        self.change_names(Call::bare(Opcode::FactoryReset)).await.map(drop)
    }
}

fn check_free(names: &Names, name: &str) -> Result<()> {
    Names::check_new(name)?;
    names.id(name).map_or(Ok(()), |id| {
        Err(Error::input(format!("block {id} is already named {}", quoted(name))))
    })
}

fn confirm(translator: &Translator, sent: &Payload, held: &Payload) -> Result<()> {
    let mut differences = translator.differences(sent, held);
    differences.retain(|difference| !has_moved_on(difference, sent, held));
    match differences.iter().map(Difference::to_string).collect::<Vec<_>>().join(", ") {
        list if list.is_empty() => Ok(()),
        list => Err(Error::Different(format!("in the controller's reply, {list}"))),
    }
}

/// Whether a field took the value, and changed by itself before the reply was made.
fn has_moved_on(difference: &Difference, sent: &Payload, held: &Payload) -> bool {
    let time = |value: &Json| value.as_str()?.parse::<Timestamp>().ok();
    match (
        difference.path.as_str(),
        sent.block::<sequence::Block>(),
        held.block::<sequence::Block>(),
    ) {
        ("systemTime", ..) => match (time(&difference.sent), time(&difference.held)) {
            (Some(sent), Some(held)) => held.0.abs_diff(sent.0) <= CLOCK_SLACK,
            // Null asks for nothing, since a clock cannot be unset.
            (sent, _) => sent.is_none(),
        },
        // A sequence runs one instruction before it replies.
        ("activeInstruction", Ok(sent), Ok(held))
            if sent.override_state
                || sent.active_instruction == 0 && !sent.instructions.is_empty() =>
        {
            match held.status() {
                SequenceStatus::Next => {
                    [sent.active_instruction + 1, 1].contains(&held.active_instruction)
                }
                status => status == SequenceStatus::Restart,
            }
        }
        ("enabled", Ok(sent), Ok(held)) => sent.enabled && held.status() == SequenceStatus::Next,
        _ => false,
    }
}
