//! Sequence and Variables blocks, typed.

use std::time::Duration;

use wirestack_cbox::{
    BlockId, Mask, Payload, ReadMode, TypedBlock,
    proto::blox::{sequence, variables},
    sequence::{Engine, Fault, Instruction, Name, Placement, Setup, Status, Value, Variables},
};
use wirestack_core::{Error, Result, Safety, text::quoted};

use crate::{Block, BlockRef, Client};

/// The tags of the fields that are patched here.
const ENABLED: u32 = 1;
const INSTRUCTIONS: u32 = 2;
const OVERRIDE_STATE: u32 = 3;
const ACTIVE_INSTRUCTION: u32 = 4;
const VARIABLES: u32 = 1;

/// What a Sequence block is doing.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct SequenceState {
    /// Its script, as the official service shows it.
    pub instructions: Vec<Instruction>,
    /// Whether it is enabled.
    pub is_enabled: bool,
    /// The index of the active instruction, from 0.
    pub index: usize,
    /// What its last update did.
    pub status: Status,
    /// Why that failed, if it did.
    pub fault: Option<Fault>,
    /// The time spent on the active instruction.
    pub elapsed: Duration,
    /// Its Variables block, if it has one.
    pub variables: Option<BlockId>,
}

impl SequenceState {
    fn of(block: &Block) -> Result<Self> {
        let (content, translator) = (block.decode::<sequence::Block>()?, &block.translator);
        let shown = |encoded| Ok(translator.instruction(encoded)?.rounded(translator.unit()));
        let status = Status::from_number(content.status).unwrap_or_default();
        Ok(Self {
            instructions: content.instructions.iter().map(shown).collect::<Result<_>>()?,
            is_enabled: content.enabled,
            index: content.active_instruction as usize,
            status,
            // Firmware from before 2024 leaves an old error in place.
            fault: Fault::from_number(content.error).filter(|_| status == Status::Error),
            elapsed: Duration::from_millis(content.elapsed.into()),
            variables: Some(BlockId(content.variables_id)).filter(|id| id.0 != 0),
        })
    }

    /// Whether the firmware keeps this position when it gets a new script: only if the sequence has
    /// not ended, and the opcodes before the active instruction stay the same.
    pub fn keeps_position(&self, new: &[Instruction]) -> bool {
        self.engine().keeps_position(&new.iter().cloned().map(Some).collect::<Vec<_>>())
    }

    /// Where [a push](Client::push_sequence) of a new script leaves this sequence.
    pub fn placement(&self, new: &[Instruction]) -> Placement {
        self.engine().placement(&new.iter().cloned().map(Some).collect::<Vec<_>>())
    }

    fn engine(&self) -> Engine {
        let mut engine = Engine::new(self.instructions.clone());
        engine.skip_to(self.index);
        engine.set_enabled(self.is_enabled);
        engine
    }
}

impl Client {
    /// The blocks as they are now, to check or rehearse a script against.
    pub async fn setup(&self) -> Result<Setup> {
        let payloads: Vec<_> = self
            .read_all(ReadMode::Default)
            .await?
            .into_iter()
            .map(|block| block.payload)
            .collect();
        let is_old_model = self.handshake().await?.firmware.is_spark_2_or_3();
        Ok(self.translator().await?.setup(&payloads).with_variable_support(!is_old_model))
    }

    /// Reads a Sequence block.
    pub async fn sequence(&self, block: impl Into<BlockRef>) -> Result<SequenceState> {
        SequenceState::of(&self.read_typed::<sequence::Block>(block.into()).await?)
    }

    /// Replaces the script, and returns the new state and whether the position was
    /// [kept](SequenceState::placement). An enabled sequence that starts over does so at once.
    /// An empty script, which is what a failed export leaves, has to be forced.
    ///
    /// [`Script::check`](crate::sequence::Script::check) against [`setup`](Self::setup) should come first.
    pub async fn push_sequence(
        &self,
        block: impl Into<BlockRef>,
        script: &[Instruction],
        safety: Safety,
    ) -> Result<(SequenceState, bool)> {
        if script.is_empty() {
            safety.guard("the script is empty, so this would erase the sequence")?;
        }
        let block = self.read_typed::<sequence::Block>(block.into()).await?;
        let before = SequenceState::of(&block).ok();
        let placement = before.as_ref().map_or(Placement::Lost, |before| before.placement(script));
        let index = match (placement, before) {
            (Placement::Kept, Some(before)) => before.index,
            (Placement::Moved(index), _) => index,
            _ => 0,
        };
        let encode = |(number, line)| {
            block
                .translator
                .encode_instruction(line)
                .map_err(|error| error.at(format_args!("instruction {number}")))
        };
        let instructions = (1..).zip(script).map(encode).collect::<Result<_>>()?;
        // Without the override, the firmware would keep a position past the end of a shorter script.
        let overrides = placement != Placement::Kept;
        let content = sequence::Block {
            instructions,
            override_state: overrides,
            active_instruction: if overrides { index as u32 } else { 0 },
            ..Default::default()
        };
        let tags: &[_] = if overrides {
            &[INSTRUCTIONS, OVERRIDE_STATE, ACTIVE_INSTRUCTION]
        } else {
            &[INSTRUCTIONS]
        };
        let after = self.patch_sequence(block, &content, tags, safety).await?;
        let is_in_place = after.index >= index || after.status == Status::Restart;
        Ok((after, placement != Placement::Lost && is_in_place))
    }

    /// Puts a sequence back to its first instruction, and there starts it or leaves it stopped.
    pub async fn reset_sequence(
        &self,
        block: impl Into<BlockRef>,
        enabled: bool,
        safety: Safety,
    ) -> Result<SequenceState> {
        let block = self.read_typed::<sequence::Block>(block.into()).await?;
        let content = sequence::Block { enabled, override_state: true, ..Default::default() };
        self.patch_sequence(block, &content, &[ENABLED, OVERRIDE_STATE, ACTIVE_INSTRUCTION], safety)
            .await
    }

    /// Pauses or resumes a sequence.
    pub async fn enable_sequence(
        &self,
        block: impl Into<BlockRef>,
        enabled: bool,
        safety: Safety,
    ) -> Result<SequenceState> {
        let block = self.read_typed::<sequence::Block>(block.into()).await?;
        let content = sequence::Block { enabled, ..Default::default() };
        self.patch_sequence(block, &content, &[ENABLED], safety).await
    }

    /// Moves a sequence to the instruction at `index`, or with `None` past the active one.
    pub async fn skip_sequence(
        &self,
        block: impl Into<BlockRef>,
        index: Option<usize>,
        safety: Safety,
    ) -> Result<SequenceState> {
        let block = self.read_typed::<sequence::Block>(block.into()).await?;
        let current = block.decode::<sequence::Block>()?;
        let (index, count) =
            (index.unwrap_or(current.active_instruction as usize + 1), current.instructions.len());
        if index > count {
            return Err(Error::input(format!(
                "that is past the end of the sequence, which has {count} instructions"
            )));
        }
        let content = sequence::Block {
            override_state: true,
            active_instruction: index as u32,
            ..Default::default()
        };
        self.patch_sequence(block, &content, &[OVERRIDE_STATE, ACTIVE_INSTRUCTION], safety).await
    }

    /// Reads a Variables block, or that of a Sequence block.
    pub async fn variables(&self, block: impl Into<BlockRef>) -> Result<Variables> {
        let block = self.variables_block(block.into()).await?;
        block.translator.variables(&block.decode()?)
    }

    /// Sets variables, or with `None` removes them, and returns all that there are then.
    ///
    /// Giving a variable another type would stop the sequences that use it, so it has to be forced.
    pub async fn set_variables(
        &self,
        block: impl Into<BlockRef>,
        changes: &[(Name, Option<Value>)],
        safety: Safety,
    ) -> Result<Variables> {
        let block = self.variables_block(block.into()).await?;
        let (translator, current) =
            (block.translator.clone(), block.translator.variables(&block.decode()?)?);
        for (name, new) in changes {
            if let Some((old, new)) =
                current.get(name).zip(new.as_ref()).filter(|(old, new)| old.kind() != new.kind())
            {
                safety.guard(format!(
                    "`{name}` has the type {}, and {} has the type {}",
                    old.kind(),
                    quoted(&new.to_string()),
                    new.kind()
                ))?;
            }
        }
        let content = translator.encode_variables(changes)?;
        let reply = self.patch_typed(block, &content, &[VARIABLES], safety).await?;
        reply.decode().and_then(|held| translator.variables(&held)).map_err(Error::unconfirmed)
    }

    async fn variables_block(&self, block: BlockRef) -> Result<Block> {
        let linked = match self.read(block.clone()).await?.decode::<sequence::Block>() {
            Ok(sequence::Block { variables_id: 0, .. }) => {
                return Err(Error::input(
                    "this sequence has no Variables block; write its `variablesId`",
                ));
            }
            Ok(sequence) => BlockId(sequence.variables_id).into(),
            Err(_) => block,
        };
        self.read_typed::<variables::Block>(linked).await
    }

    async fn read_typed<B: TypedBlock>(&self, block: BlockRef) -> Result<Block> {
        let translator = self.fresh_translator().await?;
        let block = self.read(block).await?;
        if block.payload.kind() != B::TYPE {
            return Err(Error::input(format!(
                "{} is a {}, not a {}",
                quoted(&block.name()),
                block.type_name(),
                translator.schema().type_name(B::TYPE)
            )));
        }
        Ok(block)
    }

    async fn patch_sequence(
        &self,
        block: Block,
        content: &sequence::Block,
        tags: &[u32],
        safety: Safety,
    ) -> Result<SequenceState> {
        SequenceState::of(&self.patch_typed(block, content, tags, safety).await?)
            .map_err(Error::unconfirmed)
    }

    async fn patch_typed(
        &self,
        block: Block,
        content: &impl TypedBlock,
        tags: &[u32],
        safety: Safety,
    ) -> Result<Block> {
        let mask = Mask::Inclusive(tags.iter().map(|&tag| vec![tag]).collect());
        let patch =
            Payload::from_block(content).named(block.id(), block.payload.name).with_mask(mask);
        self.write_with(block.translator, patch, safety).await
    }
}
