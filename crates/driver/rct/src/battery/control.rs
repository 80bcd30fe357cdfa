//! A battery that has been taken over: watching it, and giving it back.

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, sleep, timeout};
use wirestack_core::{Error, Result, Stop};

use super::{
    GLANCE,
    journal::{Entry, Journal, Lock},
    recipe::{Charge, Recipe, Step},
    restore::{insist, restore},
};
use crate::Client;

const READ_EVERY: Duration = Duration::from_secs(2);
/// Without a reading for this long, the target could be passed unseen.
const STALE: Duration = Duration::from_secs(30);

/// Why a battery was handed back.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// The time was up.
    Time,
    /// The charge reached the target.
    Target,
    /// This program or another asked for it.
    Stopped,
    /// The charge could not be read for 30 s.
    Stale,
    /// The settings were changed from outside, or lost in a reboot.
    Overruled,
}

impl Ending {
    /// `time`, `target`, `stopped`, `stale` or `overruled`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Time => "time",
            Self::Target => "target",
            Self::Stopped => "stopped",
            Self::Stale => "stale",
            Self::Overruled => "overruled",
        }
    }
}

/// A battery that has been taken over. If this is dropped, the journal stays for the next program.
#[derive(Debug)]
#[must_use = "only `run` hands the battery back"]
pub struct Control {
    pub(super) client: Client,
    pub(super) journal: Journal,
    pub(super) lock: Lock,
    pub(super) entry: Entry,
    pub(super) recipe: Recipe,
    pub(super) towers: &'static [&'static str],
    pub(super) deadline: Instant,
}

impl Control {
    /// Makes the writes of the recipe. If one fails, those before it are undone.
    pub(super) async fn begin(self, stop: &Stop) -> Result<Self> {
        for step in &self.recipe.steps {
            if let Err(error) = insist(&self.client, step, stop).await {
                restore(&self.client, &self.journal, self.lock, &self.entry).await?;
                return Err(Error::Different(format!(
                    "the battery was not taken over, and the owner's settings are back: {}: {error}",
                    step.0
                )));
            }
        }
        Ok(self)
    }

    /// Watches the battery until there is a reason to end, and hands it back. It succeeds only when
    /// every setting has been confirmed, however long the inverter is away.
    ///
    /// # Errors
    /// [`Error::OutcomeUnknown`] if the inverter was away, and another program took the journal
    /// meanwhile. It also fails if the journal cannot be removed afterwards.
    pub async fn run(self, stop: &Stop) -> Result<Ending> {
        let ending = tokio::select! {
            biased;
            ending = self.wait_for_stop_or_time(stop) => ending,
            ending = self.watch_charge() => ending,
            ending = self.watch_settings() => ending,
        };
        restore(&self.client, &self.journal, self.lock, &self.entry).await?;
        Ok(ending)
    }

    async fn wait_for_stop_or_time(&self, stop: &Stop) -> Ending {
        loop {
            if stop.is_requested() || self.journal.is_stop_requested() {
                return Ending::Stopped;
            }
            // The first clock stands still while the computer sleeps, and the second can be set back.
            if Instant::now() >= self.deadline || Timestamp::now() > self.entry.until {
                return Ending::Time;
            }
            sleep(GLANCE).await;
        }
    }

    async fn watch_charge(&self) -> Ending {
        let next_charge = async || loop {
            sleep(READ_EVERY).await;
            if let Ok(charge) = Charge::read(&self.client, self.towers).await {
                return charge;
            }
        };
        while let Ok(charge) = timeout(STALE, next_charge()).await {
            if self.recipe.is_done(charge) {
                return Ending::Target;
            }
        }
        Ending::Stale
    }

    /// Any one setting may equal what is in flash, so only all of them are sure to show a reboot.
    async fn watch_settings(&self) -> Ending {
        loop {
            for step in &self.recipe.steps {
                sleep(READ_EVERY).await;
                if is_changed(&self.client, step).await == Ok(true) {
                    return Ending::Overruled;
                }
            }
        }
    }
}

/// Whether two answers in a row show another value. One may be an old one, meant for another client.
async fn is_changed(client: &Client, (name, wanted): &Step) -> Result<bool> {
    Ok(client.read_builtin(name).await? != *wanted && client.read_builtin(name).await? != *wanted)
}
