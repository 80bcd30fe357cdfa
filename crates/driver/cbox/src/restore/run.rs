//! Sending the steps of a route, and making sure of each.

use std::collections::BTreeSet;

use wirestack_cbox::{
    BlockId, Opcode, Payload, ReadMode, Translator, TypedBlock,
    proto::blox::sequence::{Block as Sequence, SequenceStatus},
};
use wirestack_core::{Error, Result, Safety, Stop, text::quoted};

use super::{
    route::{MODE, Route, Step, is_claimed},
    target::Target,
};
use crate::{Client, backup::Snapshot, client::is_missing, protocol::Call};

pub(super) struct Runner<'a> {
    client: &'a Client,
    safety: Safety,
    stop: Stop,
    /// The blocks that a request has been sent for.
    touched: BTreeSet<BlockId>,
}

impl<'a> Runner<'a> {
    pub(super) fn new(client: &'a Client, safety: Safety, stop: Stop) -> Self {
        Self { client, safety, stop, touched: BTreeSet::new() }
    }

    pub(super) async fn follow(
        &mut self,
        route: &Route,
        target: &Target,
        progress: &mut impl FnMut(u64, u64),
    ) -> Result<()> {
        let translator = &target.translator;
        let mut done = 0;
        let mut advance = || {
            done += 1;
            progress(done, route.len() as u64);
        };
        for step in route.pauses.iter().chain(&route.building) {
            self.take(translator, step).await?;
            advance();
        }
        self.verify_stored(translator, &route.building).await?;
        for step in &route.finishing {
            self.take(translator, step).await?;
            advance();
        }
        self.set_modes(target).await?;
        for step in &route.starts {
            self.take(translator, step).await?;
            advance();
        }
        Ok(())
    }

    /// Puts back what was touched, and says which timers could not be.
    pub(super) async fn roll_back(
        self,
        before: &Snapshot,
        progress: &mut impl FnMut(u64, u64),
    ) -> Result<Vec<String>> {
        if self.touched.is_empty() {
            return Ok(Vec::new());
        }
        let now = self.client.snapshot().await?;
        let target = Target::of_rollback(before, &now, self.touched)?;
        let route = Route::new(&now, &target)?;
        Self::new(self.client, self.safety, Stop::default())
            .follow(&route, &target, progress)
            .await?;
        let elapsed = |block: &Payload| block.block::<Sequence>().map_or(0, |block| block.elapsed);
        let mut remarks = Vec::new();
        for (id, block) in self.client.live_state().await? {
            let was_touched = target.scope.as_ref().is_some_and(|touched| touched.contains(&id));
            if was_touched && before.live.get(&id).is_some_and(|old| elapsed(old) > elapsed(&block))
            {
                remarks.push(format!("the timer of {} has started again", quoted(&block.name)));
            }
        }
        Ok(remarks)
    }

    async fn take(&mut self, translator: &Translator, step: &Step) -> Result<()> {
        self.stop.check()?;
        self.touched.insert(step.id());
        self.send(translator, step).await.map_err(|error| blame(translator, step.id(), error))
    }

    /// A request goes again only after the controller has shown that it was not carried out.
    async fn send(&self, translator: &Translator, step: &Step) -> Result<()> {
        let mut spare = self.client.stack.settings().retries();
        loop {
            let outcome = self.request(translator, step).await;
            let doubt = match outcome {
                Ok(reply) => return verify(translator, step, reply.as_ref()),
                Err(doubt @ Error::OutcomeUnknown(_)) => doubt,
                Err(error) => return Err(error),
            };
            let asked = Payload::default().named(step.id(), "");
            let held = match self
                .client
                .call_for_one(Call::new(Opcode::BlockRead, asked, ReadMode::Default))
                .await
            {
                Err(error) if is_missing(&error) => None,
                held => Some(held?),
            };
            match verify(translator, step, held.as_ref()) {
                Ok(()) => return Ok(()),
                Err(error) if matches!(step, Step::Create(_)) && held.is_some() => {
                    return Err(error);
                }
                Err(_) => spare = spare.checked_sub(1).ok_or(doubt)?,
            }
        }
    }

    /// Returns the block as the reply shows it.
    async fn request(&self, translator: &Translator, step: &Step) -> Result<Option<Payload>> {
        let named = |name: &str| Payload::default().named(step.id(), name);
        let call = |opcode, payload| {
            Call::new(opcode, payload, ReadMode::Default).with_safety(self.safety)
        };
        match step {
            Step::Create(block) => self.client.send_create(block, self.safety).await.map(Some),
            Step::Patch(patch, _) => {
                let write = call(Opcode::BlockWrite, patch.clone());
                let write = Call { has_trigger: translator.has_trigger(patch), ..write };
                self.client.call_for_one(write).await.map(Some)
            }
            Step::Rename(_, name) => {
                Ok(self.client.change_names(call(Opcode::NameWrite, named(name))).await?.pop())
            }
            Step::Delete(_) => {
                self.client.change_names(call(Opcode::BlockDelete, named(""))).await.map(|_| None)
            }
        }
    }

    /// Reads back what was built, before any script or variable lets a sequence change it.
    async fn verify_stored(&self, translator: &Translator, steps: &[Step]) -> Result<()> {
        // A stored read of a sequence shows its store mode at work, and not its state.
        let is_checked = |step: &&Step| match step {
            Step::Patch(_, expected) if expected.mask_fields.is_empty() => false,
            Step::Create(block) | Step::Patch(block, _) => block.kind() != Sequence::TYPE,
            _ => false,
        };
        if !steps.iter().any(|step| is_checked(&step)) {
            return Ok(());
        }
        let held = self.client.read_all(ReadMode::Stored).await?;
        let is_driven = self.client.live_state().await?.values().any(super::sequences::is_enabled);
        for step in steps.iter().filter(is_checked) {
            let block =
                held.iter().find(|block| block.id() == step.id()).map(|block| &block.payload);
            // The reply showed the value, and a running sequence may have changed it since.
            let is_excused =
                is_driven && block.is_some_and(|block| is_only_driven(translator, step, block));
            if !is_excused {
                verify(translator, step, block)
                    .map_err(|error| blame(translator, step.id(), error))?;
            }
        }
        Ok(())
    }

    /// A block that a claimer has let go of on the way would stay off.
    async fn set_modes(&mut self, target: &Target) -> Result<()> {
        let translator = &target.translator;
        let live = self.client.live_state().await?;
        for wanted in &target.blocks {
            let Some(block) = live.get(&wanted.id()).filter(|block| !is_claimed(translator, block))
            else {
                continue;
            };
            let changes = translator.changes(block, &target.compared(wanted));
            if changes.iter().any(|change| change.path == MODE) {
                self.take(translator, &Step::exact(translator.patch_of(wanted, &[MODE])?)).await?;
            }
        }
        Ok(())
    }
}

fn blame(translator: &Translator, id: BlockId, error: Error) -> Error {
    let name = translator.names().name(id).map_or(id.to_string(), quoted);
    error.at(format_args!("block {name}"))
}

/// Whether `held` differs from what a step wrote only in fields that a sequence can set.
fn is_only_driven(translator: &Translator, step: &Step, held: &Payload) -> bool {
    const DRIVEN: [&str; 5] = ["enabled", "storedSetting", "storedState", "start", MODE];
    let (Step::Create(expected) | Step::Patch(_, expected)) = step else { return false };
    translator.changes(held, expected).iter().all(|change| DRIVEN.contains(&change.path.as_str()))
}

/// Fails unless `held` is what the block must be after the step. `None` is no block.
fn verify(translator: &Translator, step: &Step, held: Option<&Payload>) -> Result<()> {
    let fault = |why: String| Err(Error::Different(why));
    let (held, name, expected) = match (step, held) {
        (Step::Delete(_), None) => return Ok(()),
        (Step::Delete(_), Some(_)) => return fault("it is still there".into()),
        (_, None) => return fault("it is missing".into()),
        (Step::Rename(_, name), Some(held)) => (held, Some(name), None),
        (Step::Create(block), Some(held)) => {
            (held, Some(&block.name).filter(|_| !held.name.is_empty()), Some(block))
        }
        (Step::Patch(_, expected), Some(held)) => (held, None, Some(expected)),
    };
    if name.is_some_and(|name| *name != held.name) {
        return fault(format!("it is named {}", quoted(&held.name)));
    }
    // A sequence runs an instruction before it replies, and that may disable it again.
    let has_run =
        held.block::<Sequence>().is_ok_and(|block| block.status() == SequenceStatus::Next);
    let counts = |path: &str| match path {
        MODE => !is_claimed(translator, held) && matches!(step, Step::Patch(..)),
        "enabled" => !has_run,
        // Only the bytes of a stored read can be compared with those of a backup.
        "bytes" => false,
        // Nothing says whether a normal read shows a field that the schema lacks.
        _ => !path.starts_with('#'),
    };
    let changes = expected.map(|expected| translator.changes(held, expected)).unwrap_or_default();
    changes
        .iter()
        .find(|change| counts(&change.path))
        .map_or(Ok(()), |change| fault(change.to_string()))
}
