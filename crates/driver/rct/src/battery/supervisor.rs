//! Battery control as points, for programs that know no protocol.

use std::{sync::Mutex, time::Duration};

use jiff::Timestamp;
use tokio::{
    sync::{oneshot, watch},
    time::{error::Elapsed, timeout},
};
use tracing::Instrument;
use wirestack_core::{Error, Result, Stop, sync::lock};
use wirestack_plugin::{Json, Point, Reading};

use super::{Battery, Mode, Order, Saved, Status};

const AUTO: &str = "auto";
/// How long a write waits for a hand-back, which goes on by itself after that.
const HAND_BACK_TIMEOUT: Duration = Duration::from_secs(60);

/// An order that runs as a task, so that it still hands back if its caller is cancelled.
#[derive(Clone)]
struct Job {
    stop: Stop,
    /// It closes when the task ends.
    alive: watch::Receiver<()>,
}

pub(crate) struct Supervisor {
    battery: Battery,
    job: Mutex<Option<Job>>,
    /// Held for the length of a write.
    writing: tokio::sync::Mutex<()>,
}

fn unfinished(_: Elapsed) -> Error {
    Error::OutcomeUnknown("the battery is still being handed back".into())
}

fn mode_reading(mode: Option<Mode>) -> Reading {
    let position = Mode::ALL.into_iter().position(|known| Some(known) == mode);
    Reading::new(mode.map_or(AUTO, Mode::name))
        .with_number(position.map_or(0.0, |at| at as f64 + 1.0))
}

impl Supervisor {
    pub(crate) const MODE: &str = "home.battery_mode";
    const UNTIL: &str = "home.battery_until";

    pub(crate) fn new(battery: Battery) -> Self {
        Self { battery, job: Mutex::default(), writing: Default::default() }
    }

    pub(crate) fn points() -> [Point; 2] {
        let words = [AUTO].into_iter().chain(Mode::ALL.map(Mode::name));
        let mode = Point::new(Self::MODE, "mode")
            .with_title("Battery mode")
            .with_description("A mode ends after an hour. Limits are written like `charge for=2h to=80% power=2kW`.")
            .with_choices((0..).zip(words))
            .with_deadline_point(Self::UNTIL)
            .writable(true);
        let until = Point::new(Self::UNTIL, "timestamp").with_title("Battery mode ends");
        [mode, until].map(|point| point.in_default_set(true))
    }

    /// The order that a written value stands for. `auto` is none.
    pub(crate) fn parse(value: &str) -> Result<Option<Order>> {
        (!value.trim().eq_ignore_ascii_case(AUTO)).then(|| value.parse()).transpose()
    }

    pub(crate) async fn read(&self, point: &str) -> Result<Reading> {
        Ok(match (self.battery.status().await?, point) {
            (Status::Taken(lease) | Status::Abandoned(lease), Self::MODE) => {
                mode_reading(Some(lease.mode))
            }
            (Status::Taken(lease), _) => Reading::new(
                Timestamp::try_from(lease.until).ok().map(|until| format!("{until:.0}")),
            ),
            (Status::Automatic, Self::MODE) => mode_reading(None),
            _ => Reading::new(Json::Null),
        })
    }

    /// An earlier order is handed back first, so the settings that are saved are always the owner's.
    pub(crate) async fn write(&self, value: &str) -> Result<Reading> {
        let order = Self::parse(value)?;
        let _alone = self.writing.lock().await;
        let had_job = self.is_in_control();
        timeout(HAND_BACK_TIMEOUT, self.end_job()).await.map_err(unfinished)?;
        let outcome = match order {
            Some(order) => self.start_job(order).await,
            None => {
                timeout(HAND_BACK_TIMEOUT, self.return_to_automatic()).await.map_err(unfinished)?
            }
        };
        outcome.map_err(|error| {
            if had_job { error.after_change("the earlier mode has ended") } else { error }
        })?;
        Ok(mode_reading(order.map(|order| order.mode)))
    }

    /// Carries out the write of an object. If a journal holds that setting, a later hand-back would
    /// undo the write, so an order of our own is ended first. Of another program's it can only warn.
    pub(crate) async fn write_object<T>(
        &self,
        builtin_name: &str,
        write: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if !Saved::NAMES.contains(&builtin_name) {
            return write.await;
        }
        let _alone = self.writing.lock().await;
        if self.is_in_control() {
            tracing::warn!("writing {builtin_name} ends the battery mode");
            timeout(HAND_BACK_TIMEOUT, self.end_job()).await.map_err(unfinished)?;
            return write.await.map_err(|error| error.after_change("the battery mode has ended"));
        }
        let written = write.await?;
        // A journal that cannot be read, or is another inverter's, says nothing of this setting.
        if self.battery.may_have_journal()
            && let Ok(Status::Taken(_) | Status::Abandoned(_)) = self.battery.status().await
        {
            tracing::warn!(
                "the battery is taken over, and its hand-back will put the earlier {builtin_name} back; `rct battery URL auto` does that now"
            );
        }
        Ok(written)
    }

    async fn return_to_automatic(&self) -> Result<()> {
        self.battery.hand_back().await?;
        match self.battery.status().await? {
            Status::Automatic => Ok(()),
            _ => Err(Error::Different("another program is in control of the battery".into())),
        }
    }

    async fn start_job(&self, order: Order) -> Result<()> {
        let stop = Stop::default();
        let (life, alive) = watch::channel(());
        let (report, taken) = oneshot::channel();
        *lock(&self.job) = Some(Job { stop: stop.clone(), alive });
        let battery = self.battery.clone();
        let job = async move {
            match battery.take(order, &stop).await {
                Ok(control) => {
                    let _ = report.send(Ok(()));
                    match control.run(&stop).await {
                        Ok(ending) => {
                            tracing::info!("the battery was handed back: {}", ending.name())
                        }
                        Err(error) => tracing::warn!("{error}"),
                    }
                }
                Err(error) => drop(report.send(Err(error))),
            }
            drop(life);
        };
        // The caller's span says which device the job's log lines are about.
        tokio::spawn(job.in_current_span());
        match timeout(HAND_BACK_TIMEOUT * 2, taken).await {
            Ok(Ok(outcome)) => outcome,
            _ => {
                self.request_stop();
                Err(Error::OutcomeUnknown(
                    "the order was not confirmed, and is being undone".into(),
                ))
            }
        }
    }

    fn request_stop(&self) -> Option<Job> {
        lock(&self.job).clone().inspect(|job| job.stop.request())
    }

    async fn end_job(&self) {
        if let Some(mut job) = self.request_stop() {
            let _ = job.alive.changed().await;
        }
    }

    pub(crate) fn is_in_control(&self) -> bool {
        lock(&self.job).as_ref().is_some_and(|job| job.alive.has_changed().is_ok())
    }

    pub(crate) async fn hand_back(&self) -> Result<()> {
        self.end_job().await;
        self.battery.recover().await
    }
}

/// A device that is dropped hands back too, for as long as the runtime lives.
impl Drop for Supervisor {
    fn drop(&mut self) {
        self.request_stop();
    }
}
