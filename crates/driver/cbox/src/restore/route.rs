//! The requests that lead to a target, in an order that leaves no link dangling.

use std::collections::{BTreeMap, BTreeSet};

use wirestack_cbox::{BlockId, Difference, Mask, Payload, Translator, TypedBlock, proto::blox};
use wirestack_core::Result;

use super::{
    Change, ChangeKind, FieldChange, dressed, sequences,
    target::{Target, still_needed},
};
use crate::backup::Snapshot;

/// Who decides a block's setting. A claim changes it, so it is put right once all claims stand.
pub(super) const MODE: &str = "settingMode";

/// One request.
#[derive(Debug, Clone)]
pub(super) enum Step {
    Create(Payload),
    /// The second has the mask of what the controller must show afterwards.
    Patch(Payload, Payload),
    Rename(BlockId, String),
    Delete(BlockId),
}

impl Step {
    pub(super) fn exact(patch: Payload) -> Self {
        Self::Patch(patch.clone(), patch)
    }

    pub(super) fn id(&self) -> BlockId {
        match self {
            Self::Create(block) | Self::Patch(block, _) => block.id(),
            Self::Rename(id, _) | Self::Delete(id) => *id,
        }
    }
}

/// The lists of steps are followed in the order of these fields.
#[derive(Debug, Default)]
pub(super) struct Route {
    /// These keep sequences from acting on a state that is half built.
    pub(super) pauses: Vec<Step>,
    pub(super) building: Vec<Step>,
    /// Variables and scripts, which can make a running sequence change other blocks; then the last deletes.
    pub(super) finishing: Vec<Step>,
    pub(super) starts: Vec<Step>,
    pub(super) changes: Vec<Change>,
    pub(super) warnings: Vec<String>,
}

impl Route {
    pub(super) fn new(held: &Snapshot, target: &Target) -> Result<Self> {
        let mut route = Self::default();
        let is_in_scope =
            |block: &&Payload| target.scope.as_ref().is_none_or(|ids| ids.contains(&block.id()));
        let exists = |block: &&Payload| {
            held.stored.contains_key(&block.id()) && !target.doomed.contains(&block.id())
        };
        let (kept, new): (Vec<_>, Vec<_>) =
            target.blocks.iter().filter(is_in_scope).partition(exists);

        let mut late = still_needed(held, &target.doomed);
        late.retain(|id| new.iter().all(|block| block.id() != *id));
        route.building = route.deletes(held, &(&target.doomed - &late))?;
        let late_deletes = route.deletes(held, &late)?;
        route.renames(held, target, &kept, &late);
        let unfinished = route.creates(target, new)?;

        // Whatever is switched off goes first, and whatever is switched on goes last.
        let mut kept = kept;
        kept.sort_by_cached_key(|block| {
            target.translator.request_to_json(block)["data"]["enabled"] == true
        });
        for block in unfinished {
            route.write(target, &blank(block), None, block)?;
        }
        for block in kept {
            let fields = route.write(target, &held.stored[&block.id()], Some(held), block)?;
            if !fields.is_empty() {
                route.record(ChangeKind::Write, block, &target.translator, fields);
            }
        }
        route.finishing.extend(late_deletes);
        route.changes.sort_by_cached_key(|change| {
            change.kind != ChangeKind::Delete && sequences::is_enabled(change.block.payload())
        });
        Ok(route)
    }

    pub(super) fn len(&self) -> usize {
        self.pauses.len() + self.building.len() + self.finishing.len() + self.starts.len()
    }

    fn record(
        &mut self,
        kind: ChangeKind,
        block: &Payload,
        translator: &Translator,
        fields: Vec<Difference>,
    ) {
        let fields = fields.into_iter().map(FieldChange::from).collect();
        self.changes.push(Change { kind, block: dressed(block, translator), fields });
    }

    /// A block goes before those that it links to. A circle of links is cut first.
    fn deletes(&mut self, held: &Snapshot, ids: &BTreeSet<BlockId>) -> Result<Vec<Step>> {
        let translator = held.translator();
        let blocks = in_link_order(&translator, ids.iter().map(|id| &held.stored[id]).collect());
        let mut steps = Vec::new();
        for (block, is_in_circle) in blocks.iter().rev() {
            if *is_in_circle {
                steps.insert(0, Step::Patch(emptying(&translator, block)?, blank(block)));
            }
            steps.push(Step::Delete(block.id()));
            self.pause_doomed(held, block)?;
            self.record(ChangeKind::Delete, block, &translator, Vec::new());
        }
        Ok(steps)
    }

    /// Names are unique, so a block that stands in the way first gets a spare one.
    fn renames(
        &mut self,
        held: &Snapshot,
        target: &Target,
        kept: &[&Payload],
        late: &BTreeSet<BlockId>,
    ) {
        let is_renamed = |block: &&&Payload| {
            held.has_names && !block.id().is_system() && held.stored[&block.id()].name != block.name
        };
        let renamed: Vec<_> = kept.iter().filter(is_renamed).collect();
        let wanted: BTreeSet<_> = target.blocks.iter().map(|block| block.name.as_str()).collect();
        let names = held.names();
        for id in renamed.iter().map(|block| block.id()).chain(late.iter().copied()) {
            if wanted.contains(held.stored[&id].name.as_str()) {
                let mut spares = (1..).map(|number: u32| format!("Spare-{id}-{number}"));
                let spare =
                    spares.find(|name| names.id(name).is_none() && !wanted.contains(name.as_str()));
                self.building.extend(spare.map(|name| Step::Rename(id, name)));
            }
        }
        for block in renamed {
            self.building.push(Step::Rename(block.id(), block.name.clone()));
            let from = held.stored[&block.id()].name.as_str().into();
            let name = FieldChange { path: "id".into(), from, to: block.name.as_str().into() };
            let block = dressed(block, &target.translator);
            self.changes.push(Change { kind: ChangeKind::Rename, block, fields: vec![name] });
        }
    }

    /// Returns the blocks that had to be created empty, since their links go round in a circle.
    fn creates<'a>(&mut self, target: &Target, new: Vec<&'a Payload>) -> Result<Vec<&'a Payload>> {
        let mut unfinished = Vec::new();
        for (block, is_early) in in_link_order(&target.translator, new) {
            let first = match is_early {
                true => {
                    unfinished.push(block);
                    blank(block)
                }
                false => self.hold_back(&target.translator, block)?,
            };
            self.building.push(Step::Create(first));
            self.record(ChangeKind::Create, block, &target.translator, Vec::new());
        }
        Ok(unfinished)
    }

    /// Adds the patches that make `old` into `wanted`, and returns the differences. `held` is `None`
    /// for a block that this route creates.
    fn write(
        &mut self,
        target: &Target,
        old: &Payload,
        held: Option<&Snapshot>,
        wanted: &Payload,
    ) -> Result<Vec<Difference>> {
        if wanted.kind() == blox::sequence::Block::TYPE
            && let Some(differences) = self.write_sequence(target, old, held, wanted)?
        {
            return Ok(differences);
        }
        let translator = &target.translator;
        let compared = target.compared(wanted);
        let mut differences = translator.changes(old, &compared);
        if held
            .and_then(|held| held.live.get(&old.id()))
            .is_some_and(|live| is_claimed(translator, live))
        {
            differences.retain(|difference| difference.path != MODE);
        }
        let mut paths: Vec<_> =
            differences.iter().map(|difference| difference.path.as_str()).collect();
        paths.retain(|path| *path != MODE);
        if paths.is_empty() {
            return Ok(differences);
        }
        // The firmware may put a value of its own in place of a zero that the file does not ask for.
        let given = translator.request_to_json(wanted);
        let is_given = |path: &&str| {
            *path == "bytes" || given["data"].get(path.split('/').next().unwrap_or(path)).is_some()
        };
        let checked: Vec<_> = paths.iter().copied().filter(is_given).collect();
        // A stored setting on its own would switch on a block that is meant to stay off.
        if paths.iter().any(|path| path.starts_with("stored")) && is_given(&MODE) {
            paths.push(MODE);
        }
        let step = Step::Patch(
            translator.patch_of(wanted, &paths)?,
            translator.patch_of(wanted, &checked)?,
        );
        match wanted.kind() == blox::variables::Block::TYPE {
            true => self.finishing.push(step),
            false => self.building.push(step),
        }
        Ok(differences)
    }
}

/// A block of the same type and name, with no field given.
fn blank(block: &Payload) -> Payload {
    let empty = Payload::from_bytes(block.kind(), &[]).named(block.id(), &block.name);
    empty.with_mask(Mask::Inclusive(Vec::new()))
}

/// The patch that clears every setting of a block.
fn emptying(translator: &Translator, block: &Payload) -> Result<Payload> {
    let empty = blank(block).with_mask(Mask::All);
    let settings = translator.changes(block, &empty);
    translator
        .patch_of(&empty, &settings.iter().map(|setting| setting.path.as_str()).collect::<Vec<_>>())
}

/// `live` is from a normal read.
pub(super) fn is_claimed(translator: &Translator, live: &Payload) -> bool {
    translator.to_json(live, wirestack_cbox::ReadMode::Default)["data"]["claimedBy"]["id"]
        .is_string()
}

/// The blocks, each after those of them that it links to. Where links go round in a circle, one has
/// to come early, and is marked.
fn in_link_order<'a>(
    translator: &Translator,
    blocks: Vec<&'a Payload>,
) -> Vec<(&'a Payload, bool)> {
    let mut pending: BTreeMap<_, _> =
        blocks.into_iter().map(|block| (block.id(), (block, translator.links(block)))).collect();
    let mut ordered = Vec::new();
    while let Some(&first) = pending.keys().next() {
        // Links are followed until a block waits for no other, or one comes up again.
        let mut path = vec![first];
        while let Some(&id) = path.last() {
            let waits_for =
                pending[&id].1.iter().find(|link| **link != id && pending.contains_key(link));
            match waits_for {
                Some(next) if !path.contains(next) => path.push(*next),
                _ => {
                    let is_early = waits_for.is_some();
                    ordered.extend(pending.remove(&id).map(|(block, _)| (block, is_early)));
                    path.pop();
                }
            }
        }
    }
    ordered
}
