//! The ids and names of blocks.

use std::fmt;

use rustc_hash::FxHashMap;
use wirestack_core::{
    Error, Result,
    text::{self, quoted},
};
use wirestack_sequence::Link;

use crate::Payload;

/// The number of a block. Id 0 is no block.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId(pub u32);

impl BlockId {
    /// `SystemInfo`, which every controller has.
    pub const SYSTEM_INFO: Self = Self(2);

    /// Whether the firmware owns the block, so that it can be neither created nor deleted.
    pub fn is_system(self) -> bool {
        (1..100).contains(&self.0)
    }
}

impl fmt::Display for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names by id, and ids by name. It holds 65,536 at most.
#[derive(Debug, Clone, Default)]
pub struct Names {
    names: FxHashMap<BlockId, String>,
    ids: std::collections::HashMap<String, BlockId>,
    /// Ids in a file that stand for other ids on the controller.
    pub(crate) moved: FxHashMap<BlockId, BlockId>,
}

impl Names {
    const MAX_COUNT: usize = 1 << 16;
    /// The longest name that is remembered; the official UI stops at 200 characters.
    const MAX_KNOWN: usize = 1024;
    /// The longest name that the firmware is known to store.
    const MAX_NEW: usize = 63;

    /// The system blocks of every model, retired ones included.
    pub fn system() -> Self {
        let mut names = Self::default();
        let known = [
            "ActiveGroups",
            "SystemInfo",
            "SystemTime",
            "OneWireBus",
            "WiFiSettings",
            "TouchSettings",
            "DisplaySettings",
        ];
        (1..)
            .zip(known)
            .chain([(19, "SparkPins")])
            .for_each(|(id, name)| names.insert(BlockId(id), name));
        names
    }

    /// Records a name, and forgets whatever had that name or that id. An empty name is ignored.
    pub fn insert(&mut self, id: BlockId, name: &str) {
        if id.0 == 0
            || !(1..=Self::MAX_KNOWN).contains(&name.len())
            || self.name(id) == Some(name)
            || self.names.len() >= Self::MAX_COUNT
        {
            return;
        }
        if let Some(old) = self.names.insert(id, name.into()) {
            self.ids.remove(&old);
        }
        if let Some(old) = self.ids.insert(name.into(), id) {
            self.names.remove(&old);
        }
    }

    /// Records the names that blocks carry.
    pub fn learn<'a>(&mut self, blocks: impl IntoIterator<Item = &'a Payload>) {
        blocks.into_iter().for_each(|block| self.insert(block.id(), &block.name));
    }

    /// Every id that has a name, in order.
    pub fn ids(&self) -> Vec<BlockId> {
        let mut ids: Vec<_> = self.names.keys().copied().collect();
        ids.sort();
        ids
    }

    /// The name of a block.
    #[inline]
    pub fn name(&self, id: BlockId) -> Option<&str> {
        self.names.get(&id).map(String::as_str)
    }

    /// The id of a block.
    pub fn id(&self, name: &str) -> Option<BlockId> {
        self.ids.get(name).copied()
    }

    /// The id that a link leads to. An unknown name gets the nearest ones.
    pub fn resolve(&self, link: &Link) -> Result<BlockId> {
        match link {
            Link::Id(id) => Ok(self.moved.get(&BlockId(*id)).copied().unwrap_or(BlockId(*id))),
            Link::Name(name) => self.id(name).ok_or_else(|| {
                let mut known: Vec<_> = self.ids.keys().map(String::as_str).collect();
                known.sort_unstable();
                text::unknown("block", name, known)
            }),
        }
    }

    /// Fails unless `name` suits a new block, by the rule of the official UI.
    pub fn check_new(name: &str) -> Result<()> {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || " ()_-|".contains(c);
        if name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.chars().all(is_allowed)
            && name.len() <= Self::MAX_NEW
        {
            return Ok(());
        }
        Err(Error::input(format!(
            "{} cannot name a block; start with a letter from A to Z, go on with those, digits, spaces and ()_-|, and stay within {} characters",
            quoted(name),
            Self::MAX_NEW
        )))
    }
}
