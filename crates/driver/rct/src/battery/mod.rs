//! Takes over a battery for a while, and hands it back with the owner's own settings.
//!
//! Those are saved in a journal before the first write. After a crash, the next program that uses
//! the journal hands back first.
//!
//! ```
//! use std::time::Duration;
//! use wirestack_driver_rct::{Client, Stop, battery::{Battery, Ending, Mode, Order}};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> wirestack_driver_rct::Result<()> {
//! # let folder = tempfile::tempdir()?;
//! # let journal = folder.path().join("battery.json");
//! let battery = Battery::new(Client::open("rct+sim://")?).with_journal(journal);
//! let stop = Stop::default();
//! let order = Order::new(Mode::Hold).lasting(Duration::from_secs(600));
//! let control = battery.take(order, &stop).await?;
//! assert_eq!(control.run(&stop).await?, Ending::Time);
//! # Ok(()) }
//! ```

mod control;
mod journal;
pub(crate) mod order;
mod recipe;
mod restore;
mod supervisor;

use std::{
    path::PathBuf,
    time::{Duration, SystemTime},
};

use jiff::Timestamp;
use tokio::time::{Instant, sleep};
use wirestack_core::{Error, Result, Stop};
use wirestack_plugin::Options;

pub use control::{Control, Ending};
use journal::{Entry, Journal, Lock};
pub use order::{Mode, Order};
use recipe::{Charge, Recipe, Saved};
use restore::restore;
pub(crate) use supervisor::Supervisor;

use crate::Client;

/// How often a stop, a free lock or the end of the time is looked for.
const GLANCE: Duration = Duration::from_millis(200);
/// A program that only looks at a journal has its lock for a moment.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);
/// How long another program gets to hand back when it is asked to.
const HAND_BACK_TIMEOUT: Duration = Duration::from_secs(120);

/// Who is in control of a battery.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Status {
    /// The inverter itself.
    Automatic,
    /// A program that keeps no journal here.
    External,
    /// A program that is running.
    Taken(Lease),
    /// Nobody: a program ended without handing back, and its settings may still hold.
    Abandoned(Lease),
}

/// What a journal says of the program that wrote it.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Lease {
    /// What it asked of the battery.
    pub mode: Mode,
    /// When its time is up.
    pub until: SystemTime,
    /// Its process id.
    pub process: u32,
}

/// The battery of one inverter.
#[derive(Debug, Clone)]
pub struct Battery {
    client: Client,
    journal: Option<Journal>,
}

async fn serial_of(client: &Client) -> Result<String> {
    let serial = client.read_builtin("inverter_sn").await?.to_string();
    match serial.trim() {
        "" => Err(Error::damaged("the inverter gives no serial number, which a journal needs")),
        serial => Ok(serial.into()),
    }
}

impl Battery {
    /// Its journal is in the user's state folder, named after the inverter's serial number.
    pub fn new(client: Client) -> Self {
        Self { client, journal: None }
    }

    pub(crate) fn configured(client: Client, options: &Options) -> Self {
        Self { client, journal: options.get("journal").map(|path| Journal(path.into())) }
    }

    /// Keeps the journal in this file. All programs that control one inverter need the same one.
    #[must_use]
    pub fn with_journal(self, path: impl Into<PathBuf>) -> Self {
        Self { journal: Some(Journal(path.into())), ..self }
    }

    /// The inverter's serial number, and its journal.
    async fn identify(&self) -> Result<(String, Journal)> {
        let serial = serial_of(&self.client).await?;
        let journal = self.journal.clone().map_or_else(|| Journal::usual(&serial), Ok)?;
        Ok((serial, journal))
    }

    /// Whether a journal exists that could be this inverter's. It sends nothing.
    fn may_have_journal(&self) -> bool {
        self.journal.as_ref().map_or_else(Journal::has_any_usual, |journal| journal.0.exists())
    }

    /// Checks the inverter, saves the owner's settings and carries out the order. It first hands
    /// back whatever a crashed program left.
    ///
    /// # Errors
    /// [`Error::Input`] if the order is faulty or already met, another program is in control, a
    /// calibration runs or the grid is down. [`Error::Different`] if a write could not be
    /// confirmed or `stop` came; then the owner's settings are back.
    pub async fn take(&self, order: Order, stop: &Stop) -> Result<Control> {
        let order = order.checked()?;
        let client = self.client.clone();
        let (serial, journal) = self.identify().await?;
        let lock = loop {
            let lock = wait_for_lock(&journal, LOCK_TIMEOUT, false).await?;
            match (lock, journal.read(&serial)?) {
                (Some(lock), None) => break lock,
                (Some(lock), Some(entry)) => self.restore_abandoned(&journal, lock, &entry).await?,
                (None, entry) => return Err(in_use(entry)),
            }
        };
        let saved = Saved::read(&client).await?;
        let towers = client.towers().await?;
        let recipe = Recipe::new(&client, towers, &order, &saved).await?;
        stop.check()?;
        let until = Timestamp::now().checked_add(order.time).map_err(Error::input)?;
        let entry = Entry::new(serial, order.mode, until, saved);
        journal.write(&lock, &entry)?;
        let deadline = Instant::now() + order.time;
        Control { client, journal, lock, entry, recipe, towers, deadline }.begin(stop).await
    }

    /// Puts back the settings of a journal, and returns whether there was one. A program that is
    /// in control is asked to do that itself. It is safe to cancel, since the journal goes last.
    ///
    /// # Errors
    /// If the inverter cannot be reached at first, the journal is unreadable or another
    /// inverter's, or the other program has not finished in two minutes.
    pub async fn hand_back(&self) -> Result<bool> {
        let (serial, journal) = self.identify().await?;
        if journal.read(&serial)?.is_none() {
            return Ok(false);
        }
        let lock = wait_for_lock(&journal, HAND_BACK_TIMEOUT, true).await?;
        let lock = lock.ok_or_else(|| {
            Error::OutcomeUnknown(
                "the program in control was asked to hand back, and has not finished".into(),
            )
        })?;
        if let Some(entry) = journal.read(&serial)? {
            restore(&self.client, &journal, lock, &entry).await?;
        }
        Ok(true)
    }

    /// Hands back only what no running program looks after.
    async fn recover(&self) -> Result<()> {
        if !self.may_have_journal() {
            return Ok(());
        }
        let (serial, journal) = self.identify().await?;
        while journal.read(&serial)?.is_some() {
            match wait_for_lock(&journal, LOCK_TIMEOUT, false).await? {
                Some(lock) => {
                    let Some(entry) = journal.read(&serial)? else { break };
                    return self.restore_abandoned(&journal, lock, &entry).await;
                }
                // Its keeper is handing back. If it cannot reach the inverter, it lets go of the lock.
                None if journal.is_stop_requested() => {}
                None => break,
            }
        }
        Ok(())
    }

    async fn restore_abandoned(&self, journal: &Journal, lock: Lock, entry: &Entry) -> Result<()> {
        restore(&self.client, journal, lock, entry).await?;
        tracing::warn!("an earlier program had not handed the battery back; that is now done");
        Ok(())
    }

    /// Who is in control. It changes nothing.
    ///
    /// # Errors
    /// If the inverter cannot be read, or the journal is unreadable or another inverter's.
    pub async fn status(&self) -> Result<Status> {
        if self.may_have_journal() {
            let (serial, journal) = self.identify().await?;
            if let Some(Entry { mode, until, process, .. }) = journal.read(&serial)? {
                let lease = Lease { mode, until: until.into(), process };
                let is_free = journal.try_lock()?.is_some();
                return Ok(if is_free { Status::Abandoned(lease) } else { Status::Taken(lease) });
            }
        }
        let is_external =
            self.client.read_number(recipe::STRATEGY).await? == f64::from(recipe::EXTERNAL);
        Ok(if is_external { Status::External } else { Status::Automatic })
    }

    /// The charge from 0 to 1. With two towers it is their mean.
    ///
    /// # Errors
    /// If the inverter cannot be read.
    pub async fn charge(&self) -> Result<f64> {
        Ok(Charge::read(&self.client, self.client.towers().await?).await?.mean)
    }
}

fn in_use(entry: Option<Entry>) -> Error {
    let keeper = entry.map_or("another program".into(), |entry| {
        format!("process {} ({} until {:.0})", entry.process, entry.mode.name(), entry.until)
    });
    Error::input(format!("{keeper} is in control of this battery; `auto` ends that"))
}

async fn wait_for_lock(
    journal: &Journal,
    limit: Duration,
    asks_to_stop: bool,
) -> Result<Option<Lock>> {
    let start = Instant::now();
    loop {
        let lock = journal.try_lock()?;
        if lock.is_some() || start.elapsed() >= limit {
            return Ok(lock);
        }
        if asks_to_stop {
            journal.request_stop()?;
        }
        sleep(GLANCE).await;
    }
}
