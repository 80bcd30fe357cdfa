//! Writing settings until the inverter has them, and so putting the owner's back.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use wirestack_core::{Error, Result, Stop};

use super::{
    GLANCE,
    journal::{Entry, Journal, Lock},
    recipe::Step,
    serial_of,
};
use crate::Client;

/// How long one setting is tried before the job gives up, or goes on to the next for now.
const PER_SETTING: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

/// Whether two answers in a row show the value, as for the confirmation of a write.
async fn holds(client: &Client, (name, wanted): &Step) -> Result<bool> {
    Ok(client.read_builtin(name).await? == *wanted && client.read_builtin(name).await? == *wanted)
}

/// Writes a setting that differs, again and again, for a while. It returns whether it differed.
pub(super) async fn insist(client: &Client, step: &Step, stop: &Stop) -> Result<bool> {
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
    mut lock: Lock,
    entry: &Entry,
) -> Result<()> {
    // This tells a program that starts now that the lock is worth waiting for.
    let _ = journal.request_stop();
    let mut pause = FIRST_PAUSE;
    loop {
        match restore_once(client, entry).await {
            Ok(false) => {
                return journal
                    .remove(&lock)
                    .map_err(|error| error.after_change("the battery was handed back"));
            }
            // One setting can move another, so only a pass that finds nothing to do is the last.
            Ok(true) => sleep(GLANCE).await,
            Err(error) => {
                tracing::warn!("the battery is not handed back yet: {error}; trying again");
                // The inverter may have a new address, which only another program knows.
                drop(lock);
                sleep(pause).await;
                lock = lock_again(journal, entry).await?;
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
        }
    }
}

/// Fails if another program has dealt with `entry` in the meantime.
async fn lock_again(journal: &Journal, entry: &Entry) -> Result<Lock> {
    loop {
        // The lock comes first, since the journal can change for as long as another has it.
        let lock = journal.try_lock();
        // A file that cannot be used for now is no reason to give up on the battery.
        if let Ok(found) = journal.read(&entry.serial)
            && found.is_none_or(|found| !found.is_same_order(entry))
        {
            return Err(Error::OutcomeUnknown(
                "this program could not hand the battery back, and another has taken its journal"
                    .into(),
            ));
        }
        match lock {
            Ok(Some(lock)) => return Ok(lock),
            _ => sleep(GLANCE).await,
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
