//! Sequences on a route. They are changed while they stand still, and started last.

use std::time::Duration;

use wirestack_cbox::{
    BlockId, Difference, Payload, Translator, TypedBlock,
    proto::blox::sequence::Block as Sequence,
    sequence::{Engine, Placement},
};
use wirestack_core::{Result, duration, text::quoted};
use wirestack_plugin::{Json, json};

use super::{
    route::{Route, Step},
    target::Target,
};
use crate::backup::Snapshot;

const ENABLED: &str = "enabled";
const POSITION: &str = "activeInstruction";

fn patch(translator: &Translator, id: BlockId, data: &Json) -> Result<Payload> {
    Ok(translator.patch(Sequence::TYPE, data)?.named(id, ""))
}

fn switch(translator: &Translator, id: BlockId, is_enabled: bool) -> Result<Step> {
    patch(translator, id, &json!({ENABLED: is_enabled})).map(Step::exact)
}

fn live(held: &Snapshot, id: BlockId) -> Option<Sequence> {
    held.live.get(&id)?.block().ok()
}

pub(super) fn is_enabled(block: &Payload) -> bool {
    block.block::<Sequence>().is_ok_and(|sequence| sequence.enabled)
}

pub(super) fn has_timer(held: &Snapshot, id: BlockId) -> bool {
    live(held, id).is_some_and(|sequence| sequence.elapsed > 0)
}

/// A stored sequence says where it starts after a boot. This gives it the place where it is.
pub(super) fn as_running(held: &Snapshot, stored: &Payload) -> Result<Payload> {
    let Some(now) = live(held, stored.id()) else { return Ok(stored.clone()) };
    let state =
        json!({ENABLED: now.enabled, "overrideState": true, POSITION: now.active_instruction});
    stored.overlaid(&patch(&Translator::new(held.schema.clone()), stored.id(), &state)?)
}

/// The position that a block of a file has.
fn position_of(sequence: &Sequence) -> usize {
    if sequence.override_state { sequence.active_instruction as usize } else { 0 }
}

fn place(index: usize, length: usize) -> String {
    if index < length { format!("line {}", index + 1) } else { "its end".into() }
}

impl Route {
    pub(super) fn pause_doomed(&mut self, held: &Snapshot, block: &Payload) -> Result<()> {
        let Some(now) = live(held, block.id()).filter(|now| now.enabled) else { return Ok(()) };
        self.pauses.push(switch(&held.translator(), block.id(), false)?);
        let place = place(now.active_instruction as usize, now.instructions.len());
        self.warnings.push(format!(
            "the sequence {} is at {place}, and would be deleted",
            quoted(&block.name)
        ));
        Ok(())
    }

    /// The block as it is to be created: an enabled sequence is started only at the end.
    pub(super) fn hold_back(
        &mut self,
        translator: &Translator,
        block: &Payload,
    ) -> Result<Payload> {
        let Ok(wanted) = block.block::<Sequence>() else { return Ok(block.clone()) };
        if !wanted.enabled {
            return Ok(block.clone());
        }
        self.start(translator, block, position_of(&wanted), wanted.instructions.len())?;
        block.overlaid(&patch(translator, block.id(), &json!({ENABLED: false}))?)
    }

    fn start(
        &mut self,
        translator: &Translator,
        block: &Payload,
        index: usize,
        length: usize,
    ) -> Result<()> {
        self.starts.push(switch(translator, block.id(), true)?);
        if index < length {
            let name = quoted(&block.name);
            self.warnings.push(format!("the sequence {name} would start at line {}", index + 1));
        }
        Ok(())
    }

    /// Does for a sequence what `write` does for other blocks, or `None` if it cannot be decoded.
    pub(super) fn write_sequence(
        &mut self,
        target: &Target,
        stored: &Payload,
        held: Option<&Snapshot>,
        wanted: &Payload,
    ) -> Result<Option<Vec<Difference>>> {
        let translator = &target.translator;
        let sets_position = target.sets_positions || held.is_none();
        let old = match held.filter(|_| sets_position) {
            Some(held) => as_running(held, stored)?,
            None => stored.clone(),
        };
        let now = held.and_then(|held| live(held, old.id())).or_else(|| old.block().ok());
        let (Some(now), Ok(new)) = (now, wanted.block::<Sequence>()) else { return Ok(None) };
        let mut differences = translator.changes(&old, &target.compared(wanted));
        if differences.iter().any(|difference| difference.path == "bytes") {
            return Ok(None);
        }
        let has =
            |start: &str| differences.iter().any(|difference| difference.path.starts_with(start));
        let is_to_run = if has(ENABLED) { new.enabled } else { now.enabled };
        let script = translator.engine(if has("instructions") { &new } else { &now });
        let engine = translator.engine(&now);
        let placement = match has("instructions") {
            true => engine.placement(script.instructions()),
            false => Placement::Kept,
        };
        let destination = match placement {
            _ if sets_position => Some(position_of(&new))
                .filter(|&index| placement != Placement::Kept || index != engine.index()),
            Placement::Kept => None,
            Placement::Moved(index) => Some(index),
            _ => Some(0),
        };

        let id = wanted.id();
        let name = quoted(&wanted.name);
        let stands_still = !is_to_run || destination.is_some();
        if now.enabled && stands_still {
            self.pauses.push(switch(translator, id, false)?);
        }
        let mut paths: Vec<_> =
            differences.iter().map(|difference| difference.path.as_str()).collect();
        paths.retain(|path| ![ENABLED, POSITION].contains(path));
        let mut write = translator.patch_of(wanted, &paths)?;
        if let Some(index) = destination {
            write = write.overlaid(&patch(
                translator,
                id,
                &json!({"overrideState": true, POSITION: index}),
            )?)?;
            self.warn_of_move(&name, &now, &script, index);
        }
        if !write.mask_fields.is_empty() {
            self.finishing.push(Step::exact(write));
        }
        match (now.enabled, is_to_run) {
            (false, true) => {
                let index = destination.unwrap_or(engine.index());
                self.start(translator, wanted, index, script.instructions().len())?
            }
            (true, true) if stands_still => self.starts.push(switch(translator, id, true)?),
            (true, false) => self.warnings.push(format!("the sequence {name} would be paused")),
            _ => {}
        }
        differences.retain(|difference| sets_position || difference.path != POSITION);
        Ok(Some(differences))
    }

    fn warn_of_move(&mut self, name: &str, now: &Sequence, script: &Engine, index: usize) {
        let from = place(now.active_instruction as usize, now.instructions.len());
        let to = place(index, script.instructions().len());
        let elapsed = duration::display(Duration::from_secs((now.elapsed / 1000).into()));
        let timer = format!("its timer would start again, after {elapsed}");
        self.warnings.extend(match (from != to, now.elapsed > 0) {
            (true, true) => {
                Some(format!("the sequence {name} would move from {from} to {to}; {timer}"))
            }
            (true, false) => Some(format!("the sequence {name} would move from {from} to {to}")),
            (false, true) => Some(format!("the sequence {name} would stay at {from}, but {timer}")),
            (false, false) => None,
        });
    }
}
