//! A battery that has been taken over: watching it, and giving it back.

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, sleep, timeout};
use wirestack_core::{Error, Result, Stop};

use super::{
    journal::{Entry, Journal, Lock},
    recipe::{Charge, Recipe, Step},
    serial_of,
};
use crate::Client;

/// How often a stop or the end of the time is looked for.
pub(super) const GLANCE: Duration = Duration::from_millis(200);
const READ_EVERY: Duration = Duration::from_secs(2);
/// Without a reading for this long, the target could be passed unseen.
const STALE: Duration = Duration::from_secs(30);
/// How long one setting is tried before the job gives up, or goes on to the next for now.
const PER_SETTING: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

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
                restore(&self.client, &self.journal, &self.lock, &self.entry).await?;
                return Err(Error::Different(format!(
                    "the battery was not taken over, and the owner's settings are back: {}: {error}",
                    step.0
                )));
            }
        }
        Ok(self)
    }

    /// Watches the battery until there is a reason to end, and hands it back. It returns only when
    /// every setting has been confirmed, however long the inverter is away.
    ///
    /// # Errors
    /// If the journal cannot be removed afterwards.
    pub async fn run(self, stop: &Stop) -> Result<Ending> {
        let ending = tokio::select! {
            biased;
            ending = self.wait_for_stop_or_time(stop) => ending,
            ending = self.watch_battery() => ending,
        };
        restore(&self.client, &self.journal, &self.lock, &self.entry).await?;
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

    async fn watch_battery(&self) -> Ending {
        loop {
            let look = async {
                loop {
                    sleep(READ_EVERY).await;
                    if let Ok(ending) = self.look().await {
                        return ending;
                    }
                }
            };
            if let Some(ending) = timeout(STALE, look).await.unwrap_or(Some(Ending::Stale)) {
                return ending;
            }
        }
    }

    async fn look(&self) -> Result<Option<Ending>> {
        if self.recipe.is_done(Charge::read(&self.client, self.towers).await?) {
            return Ok(Some(Ending::Target));
        }
        // Any one setting may equal what is in flash, so only all of them are sure to show a reboot.
        for (name, wanted) in &self.recipe.steps {
            // One other answer may be an old one, meant for another client.
            if self.client.read_builtin(name).await? != *wanted
                && self.client.read_builtin(name).await? != *wanted
            {
                return Ok(Some(Ending::Overruled));
            }
        }
        Ok(None)
    }
}

/// Whether two answers in a row show the value, as for the confirmation of a write.
async fn holds(client: &Client, (name, wanted): &Step) -> Result<bool> {
    Ok(client.read_builtin(name).await? == *wanted && client.read_builtin(name).await? == *wanted)
}

/// Writes a setting that differs, again and again, for a while. It returns whether it differed.
async fn insist(client: &Client, step: &Step, stop: &Stop) -> Result<bool> {
    if holds(client, step).await == Ok(true) {
        return Ok(false);
    }
    let start = Instant::now();
    loop {
        stop.check()?;
        match client.write_builtin(step.0, &step.1).await {
            Ok(_) => return Ok(true),
            Err(error) if start.elapsed() > PER_SETTING => return Err(error),
            Err(Error::Different(_)) => {}
            Err(_) => sleep(FIRST_PAUSE).await,
        }
    }
}

/// Puts the owner's settings back and removes the journal. It never gives up on the inverter.
pub(super) async fn restore(
    client: &Client,
    journal: &Journal,
    lock: &Lock,
    entry: &Entry,
) -> Result<()> {
    let mut pause = FIRST_PAUSE;
    loop {
        match restore_once(client, entry).await {
            Ok(false) => {
                return journal
                    .remove(lock)
                    .map_err(|error| error.after_change("the battery was handed back"));
            }
            // One setting can move another, so only a pass that finds nothing to do is the last.
            Ok(true) => sleep(GLANCE).await,
            Err(error) => {
                tracing::warn!("the battery is not handed back yet: {error}; trying again");
                sleep(pause).await;
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
        }
    }
}

/// Returns whether any setting differed. One that fails does not keep the others waiting.
async fn restore_once(client: &Client, entry: &Entry) -> Result<bool> {
    if serial_of(client).await? != entry.serial {
        return Err(Error::input("another inverter now answers at this address"));
    }
    let mut outcome = Ok(false);
    for step in &entry.saved.steps() {
        match insist(client, step, &Stop::default()).await {
            Ok(differed) => outcome = outcome.map(|before| before || differed),
            Err(error @ Error::Different(_)) => outcome = Err(error.at(step.0)),
            // The line is down. The next pass begins with the strategy again.
            Err(error) => return Err(error),
        }
    }
    outcome
}
