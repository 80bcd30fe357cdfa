//! Moving nodes to other addresses, on ports 1 and 3 of v0.

use std::{collections::BTreeSet, ops::RangeInclusive, time::Duration};

use wirestack_cdnet::{Command, Dialect, Info, Mac, Search};
use wirestack_core::{Error, Result, Safety, text::quoted};

use crate::{Client, protocol::Attempts};

/// Nodes that share a MAC collide unless their random pauses keep them apart, so one round can miss some.
const SEARCH_ROUNDS: usize = 3;
const SEARCH_TIME: Duration = Duration::from_millis(500);
const MAX_FILTER: usize = 240;

/// A node that has been seen at its new address.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Moved {
    /// What it is.
    pub info: Info,
    /// Where it was.
    pub from: Mac,
    /// Where it is.
    pub to: Mac,
}

impl Client {
    /// Gives the node another MAC, and returns once it answers there. Unless forced, that must be free.
    pub async fn set_mac(&self, mac: Mac, safety: Safety) -> Result<Moved> {
        if mac == Mac::BROADCAST || mac == self.own_mac() {
            return Err(Error::input(format!("{mac} is the broadcast address or this host's own")));
        }
        let info = self.identify().await?.info;
        if mac == self.node.mac() {
            return Ok(Moved { info, from: mac, to: mac });
        }
        if let Some(other) = self.occupant(mac).await? {
            safety.guard(format_args!("{mac} is taken by {}", quoted(other.as_str())))?;
        }
        self.relocate(info, mac).await
    }

    /// Finds nodes that share a MAC, and moves all but one of each to free ones among `pool`.
    /// `moved` hears of each move as it is confirmed.
    pub async fn allocate(
        &self,
        pool: RangeInclusive<Mac>,
        mut moved: impl FnMut(Moved),
    ) -> Result<()> {
        let bus = self.clone().with_dialect(Dialect::V0);
        let search = vec![Command::SpecSearch(Search::new(SEARCH_TIME)); SEARCH_ROUNDS];
        let mut nodes = bus.poll_all(&search, SEARCH_TIME).await?;
        if nodes.is_empty() {
            return Err(Error::refused(
                None,
                "no node answered the search of v0, which allocation needs",
            ));
        }
        // A filter matches every text that contains it, so the longer texts must leave first.
        nodes.sort_by_key(|(mac, info)| (*mac, std::cmp::Reverse(info.as_str().len())));
        let taken: BTreeSet<_> =
            nodes.iter().map(|node| node.0).chain([self.own_mac(), Mac::BROADCAST]).collect();
        let mut free = (pool.start().0..=pool.end().0).map(Mac).filter(|mac| !taken.contains(mac));
        let mut plan = Vec::new();
        for (from, info) in
            nodes.chunk_by(|a, b| a.0 == b.0).flat_map(|sharing| &sharing[..sharing.len() - 1])
        {
            if filter(info).is_empty() {
                return Err(Error::refused(
                    None,
                    format_args!("{} has no text that sets it apart", quoted(info.as_str())),
                ));
            }
            loop {
                let to = free.next().ok_or_else(|| {
                    Error::input("the pool has too few free addresses; nothing was changed")
                })?;
                // Newer nodes do not answer that search.
                if self.occupant(to).await?.is_none() {
                    break plan.push((*from, info.clone(), to));
                }
            }
        }
        for (done, (from, info, to)) in plan.into_iter().enumerate() {
            match bus.clone().with_node(self.node.with_mac(from)).relocate(info, to).await {
                Ok(node) => moved(node),
                Err(error) if done == 0 => return Err(error),
                Err(error) => {
                    return Err(error.after_change(format_args!("{done} nodes were moved")));
                }
            }
        }
        Ok(())
    }

    async fn occupant(&self, mac: Mac) -> Result<Option<Info>> {
        match self.neighbour(mac).identify_within(2).await {
            Err(Error::Timeout(_)) => Ok(None),
            found => Ok(Some(found?.info)),
        }
    }

    /// The command is repeated only by way of the old address, which the node has left if it heard.
    async fn relocate(&self, info: Info, to: Mac) -> Result<Moved> {
        let command = Command::SetMac { mac: to, filter: filter(&info).into() };
        let unknown = |cause: &dyn std::fmt::Display| {
            Error::OutcomeUnknown(format!("{} was told to move to {to}, but {cause}", self.node))
        };
        for round in 0..=self.stack.settings().retries() {
            match self
                .run(command.clone(), Attempts::One, Some(self.probe_timeout(round + 1)))
                .await
            {
                Ok(_) | Err(Error::OutcomeUnknown(_) | Error::Timeout(_)) => {}
                Err(error) if round == 0 => return Err(error),
                Err(error) => return Err(unknown(&error)),
            }
            if self.occupant(to).await.map_err(|error| unknown(&error))?.as_ref() == Some(&info) {
                return Ok(Moved { info, from: self.node.mac(), to });
            }
        }
        Err(unknown(
            &"it does not answer there; much firmware has no port 3, and keeps its address in a register",
        ))
    }
}

/// Text that only this node's info contains, or none.
fn filter(info: &Info) -> &str {
    let is_usable =
        |text: &&str| text.len() <= MAX_FILTER && !text.contains(char::REPLACEMENT_CHARACTER);
    Some(info.as_str()).filter(is_usable).or(info.serial().filter(is_usable)).unwrap_or_default()
}
