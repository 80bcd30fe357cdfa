//! Which block of the controller is to become what.

use std::collections::{BTreeMap, BTreeSet};

use wirestack_cbox::{
    Backup, BlockId, BlockType, Firmware, Mask, Names, Opcode, Payload, ReadMode, Translator,
    TypedBlock, proto::blox::variables,
};
use wirestack_core::{Error, Result, text::quoted};

use super::{ApplyOptions, sequences};
use crate::{backup::Snapshot, protocol::Call};

/// The state to reach, in the controller's own ids.
#[derive(Debug)]
pub(super) struct Target {
    /// Each is masked to the fields that the file gives.
    pub(super) blocks: Vec<Payload>,
    /// The controller's blocks that go. One of `blocks` may take the id of such a block.
    pub(super) doomed: BTreeSet<BlockId>,
    /// If set, only these blocks are changed, apart from the setting modes of others.
    pub(super) scope: Option<BTreeSet<BlockId>>,
    /// Whether a field of a user block that the file leaves out is to be zero.
    pub(super) is_whole: bool,
    /// Whether sequences go to the positions in `blocks`.
    pub(super) sets_positions: bool,
    /// It knows every block by its wanted name.
    pub(super) translator: Translator,
    pub(super) warnings: Vec<String>,
}

/// A block of the file, before it is encoded.
struct Entry<'a> {
    id: BlockId,
    name: &'a str,
    kind: Option<BlockType>,
}

fn user_blocks(held: &Snapshot) -> impl Iterator<Item = &Payload> {
    held.stored.values().filter(|block| !block.id().is_system())
}

impl Target {
    /// Blocks are the same if they have the same id and type.
    pub(super) fn of_restore(backup: &Backup, held: &Snapshot) -> Result<Self> {
        let mut target = Self::of_file(backup, held)?;
        // Firmware without names also lacks the nested masks that a patch needs.
        target.doomed = target.unmatched(held, held.has_names);
        target.is_whole = true;
        target.sets_positions = true;
        Ok(target)
    }

    /// The way back to `before`, for the blocks that were `touched` since.
    pub(super) fn of_rollback(
        before: &Snapshot,
        now: &Snapshot,
        touched: BTreeSet<BlockId>,
    ) -> Result<Self> {
        let blocks = before.stored.values().map(|block| sequences::as_running(before, block));
        let mut target = Self {
            blocks: blocks.collect::<Result<_>>()?,
            doomed: BTreeSet::new(),
            scope: None,
            is_whole: true,
            sets_positions: true,
            translator: before.translator(),
            warnings: Vec::new(),
        };
        clear_unnamed(&mut target.blocks, now)?;
        target.doomed = &target.unmatched(now, now.has_names) & &touched;
        target.scope = Some(touched);
        Ok(target)
    }

    /// Blocks are the same if they have the same name and type, or the file shows a rename.
    pub(super) fn of_apply(
        backup: &Backup,
        held: &Snapshot,
        options: &ApplyOptions,
    ) -> Result<Self> {
        let entries: Vec<_> = (backup.identities().zip(backup.blocks()))
            .map(|((id, name), block)| {
                let named = held.schema.block_named(block["type"].as_str().unwrap_or_default());
                let numbered = || Some(BlockType(block["data"]["blockType"].as_i64()? as i32));
                Entry { id, name, kind: named.map(|info| info.number()).ok().or_else(numbered) }
            })
            .collect();
        let pairs = pair(&entries, held, is_from(backup, held));
        let paired: BTreeSet<_> = pairs.values().copied().collect();
        // A block that the file holds only as an error is not one that the file lacks.
        let is_listed = |block: &Payload| {
            paired.contains(&block.id())
                || entries.iter().any(|entry| entry.kind.is_none() && entry.name == block.name)
        };
        let is_doomed =
            |block: &&Payload| options.prunes && options.takes(&block.name) && !is_listed(block);
        let doomed: BTreeSet<_> = user_blocks(held).filter(is_doomed).map(Payload::id).collect();

        let reusable = &doomed - &still_needed(held, &doomed);
        let is_free = |id: &BlockId| !held.stored.contains_key(id) || reusable.contains(id);
        let mut unused = (100..=u32::MAX).map(BlockId).filter(|id| {
            !held.stored.contains_key(id) && entries.iter().all(|entry| entry.id != *id)
        });
        let mut ids = BTreeMap::new();
        for entry in &entries {
            let partner = pairs.get(&entry.id);
            if options.takes(entry.name)
                || partner.is_some_and(|id| options.takes(&held.stored[id].name))
            {
                let own = Some(entry.id).filter(|id| id.is_system() || is_free(id));
                ids.extend(
                    partner.copied().or(own).or_else(|| unused.next()).map(|id| (entry.id, id)),
                );
            }
        }
        if ids.is_empty() && doomed.is_empty() && options.filter.is_some() {
            return Err(Error::input("no block has such a name"));
        }
        let mut others = Names::default();
        others.learn(held.stored.values().filter(|block| !doomed.contains(&block.id())));
        // A link by the name that a block has in the file also holds if the rename is left out.
        for entry in
            entries.iter().filter(|entry| others.id(entry.name).is_none()).collect::<Vec<_>>()
        {
            pairs.get(&entry.id).into_iter().for_each(|&id| others.insert(id, entry.name));
        }
        let target = Self::of_file(&backup.renumbered(&ids, &others), held)?;
        Ok(Self { doomed, is_whole: options.prunes, ..target })
    }

    fn of_file(backup: &Backup, held: &Snapshot) -> Result<Self> {
        let (mut blocks, mut warnings) = backup.payloads(&held.schema)?;
        if let (Some(false), Some(theirs), Some(own)) =
            (is_from(backup, held), backup.device_id(), &held.device_id)
        {
            let [theirs, own] = [theirs, own].map(quoted);
            warnings
                .insert(0, format!("the file is from another controller, {theirs}; this is {own}"));
        }
        blocks.retain(|block| {
            let exists = held.stored.get(&block.id()).is_some_and(|own| own.kind() == block.kind());
            if block.id().is_system() && !exists {
                let name = quoted(&block.name);
                warnings.push(format!("skipped {name}: this model has no such system block"));
            }
            exists || !block.id().is_system()
        });
        if backup.has_raw_for(&held.schema) {
            clear_unnamed(&mut blocks, held)?;
        }
        let mut names = held.names();
        let wanted = backup.names();
        wanted
            .ids()
            .into_iter()
            .for_each(|id| names.insert(id, wanted.name(id).unwrap_or_default()));
        Ok(Self {
            blocks,
            doomed: BTreeSet::new(),
            scope: None,
            is_whole: false,
            sets_positions: false,
            translator: Translator::new(held.schema.clone()).with_names(names),
            warnings,
        })
    }

    /// The user blocks whose id is not wanted for a block of their type.
    fn unmatched(&self, held: &Snapshot, may_keep: bool) -> BTreeSet<BlockId> {
        let wanted: BTreeSet<_> =
            self.blocks.iter().map(|block| (block.id(), block.kind())).collect();
        let goes = |block: &&Payload| !may_keep || !wanted.contains(&(block.id(), block.kind()));
        user_blocks(held).filter(goes).map(Payload::id).collect()
    }

    /// The block with the mask by which it is compared.
    pub(super) fn compared(&self, block: &Payload) -> Payload {
        match self.is_whole && !block.id().is_system() {
            true => block.clone().with_mask(Mask::All),
            false => block.clone(),
        }
    }

    /// Fails if the controller could not be brought to this state.
    pub(super) fn check(&self, held: &Snapshot, firmware: &Firmware) -> Result<()> {
        let wanted: BTreeSet<_> = self.blocks.iter().map(Payload::id).collect();
        let untouched = || {
            let blocks = held.stored.values();
            blocks
                .filter(|block| !wanted.contains(&block.id()) && !self.doomed.contains(&block.id()))
        };
        let system = || held.stored.values().filter(|block| block.id().is_system());
        for block in self.blocks.iter().filter(|block| !block.id().is_system()) {
            let create = Call::new(Opcode::BlockCreate, block.clone(), ReadMode::Default);
            let fault = if let Err(error) = create.line(&held.schema, u32::MAX, &mut Vec::new()) {
                error.to_string()
            } else if system().any(|own| own.kind() == block.kind() || own.name == block.name) {
                "it has the type or the name of a system block, but not its `nid`".into()
            } else if block.kind() == variables::Block::TYPE && firmware.is_spark_2_or_3() {
                "a Spark 2 or 3 has no Variables block; take it out of the file".into()
            } else if let Some(other) = untouched().find(|other| other.name == block.name) {
                let other = held.schema.type_name(other.kind());
                format!("the controller has a {other} of this name; only pruning replaces it")
            } else {
                continue;
            };
            return Err(Error::input(format!("block {}: {fault}", quoted(&block.name))));
        }
        for user in untouched().filter(|block| !block.id().is_system()) {
            if let Some(id) = self.translator.links(user).intersection(&self.doomed).next() {
                let [user, used] = [&user.name, &held.stored[id].name].map(|name| quoted(name));
                return Err(Error::input(format!("{used} would be deleted, but {user} uses it")));
            }
        }
        Ok(())
    }
}

/// Raw bytes leave out a field that is zero, so one that only the controller has must be cleared.
fn clear_unnamed(blocks: &mut [Payload], held: &Snapshot) -> Result<()> {
    let translator = Translator::new(held.schema.clone());
    for block in blocks {
        if let Some(own) = held.stored.get(&block.id()).filter(|own| own.kind() == block.kind()) {
            *block = translator.clearing_unnamed(block, own)?;
        }
    }
    Ok(())
}

/// Whether the file was made from this controller, if both say which they are.
fn is_from(backup: &Backup, held: &Snapshot) -> Option<bool> {
    Some(backup.device_id()?.eq_ignore_ascii_case(held.device_id.as_ref()?))
}

/// For each id of the file, that of the controller's block which it describes.
fn pair(
    entries: &[Entry<'_>],
    held: &Snapshot,
    is_own_file: Option<bool>,
) -> BTreeMap<BlockId, BlockId> {
    let names = held.names();
    let entries: Vec<_> = entries.iter().filter(|entry| !entry.id.is_system()).collect();
    let fitting = |entry: &Entry<'_>, id: Option<BlockId>| {
        id.filter(|id| {
            !id.is_system()
                && held.stored.get(id).map(Payload::kind) == entry.kind
                && entry.kind.is_some()
        })
    };
    // Ids from 100 on occur in most files, and taking one for a rename would hijack another block.
    let agrees = |entry: &&Entry<'_>| fitting(entry, names.id(entry.name)) == Some(entry.id);
    let has_same_ids = entries.len() == user_blocks(held).count()
        && entries.iter().all(|entry| fitting(entry, Some(entry.id)).is_some());
    let trusts_ids = is_own_file != Some(false) && (has_same_ids || entries.iter().any(agrees));
    // An earlier apply of this file may have kept other ids, and must not look like a rename now.
    let has_all_names = entries.iter().all(|entry| fitting(entry, names.id(entry.name)).is_some());
    let passes: &[bool] = match is_own_file {
        Some(true) if trusts_ids && (has_same_ids || !has_all_names) => &[true, false],
        _ if trusts_ids => &[false, true],
        _ => &[false],
    };
    let mut pairs = BTreeMap::new();
    let mut taken = BTreeSet::new();
    for &by_id in passes {
        for entry in &entries {
            let partner = fitting(entry, if by_id { Some(entry.id) } else { names.id(entry.name) });
            if let Some(partner) = partner.filter(|_| !pairs.contains_key(&entry.id))
                && taken.insert(partner)
            {
                pairs.insert(entry.id, partner);
            }
        }
    }
    pairs
}

/// The doomed blocks that must go last: sequences with a timer that a rollback could still save,
/// and whatever those or the remaining blocks link to.
pub(super) fn still_needed(held: &Snapshot, doomed: &BTreeSet<BlockId>) -> BTreeSet<BlockId> {
    let translator = Translator::new(held.schema.clone());
    let is_root = |id: &BlockId| !doomed.contains(id) || sequences::has_timer(held, *id);
    let mut pending: Vec<_> = held.stored.keys().copied().filter(is_root).collect();
    let mut reached = BTreeSet::new();
    while let Some(id) = pending.pop() {
        if let Some(block) = held.stored.get(&id).filter(|_| reached.insert(id)) {
            pending.extend(translator.links(block));
        }
    }
    &reached & doomed
}
