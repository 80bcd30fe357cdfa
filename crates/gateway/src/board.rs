//! What is known of each device now. The pollers write here, and HTTP and MQTT read, so a slow
//! reader skips values and queues none.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use tokio::{
    sync::{Notify, mpsc},
    time::Instant,
};
use wirestack_core::{Error, Result, text::printable};
use wirestack_middleware::Stats;
use wirestack_plugin::{Device, Point, Reading, Record};

use crate::{lock, source::Source, status::Status};

/// Commands that may wait for one device, and outcomes that may wait for the broker.
const MAX_COMMANDS: usize = 16;
const MAX_OUTCOMES: usize = 1024;
/// In characters. Home Assistant takes no state that is longer than 255.
const MAX_SUMMARY: usize = 250;
/// A command that has waited this long may no longer be wanted.
pub(crate) const MAX_WAIT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct Board {
    roster: Mutex<Arc<Roster>>,
    /// The last description of each name, so that devices of one kind share theirs.
    descriptions: Mutex<HashMap<String, Weak<Point>>>,
    pub(crate) outputs: Mutex<Outputs>,
    /// Each that this gateway has had. A reload can change it, also just by adding a device.
    pub(crate) status_topics: Mutex<BTreeSet<String>>,
    pub(crate) news: Mutex<News>,
    pub(crate) has_news: Notify,
}

/// Where values go.
#[derive(Clone, Copy, Default)]
pub(crate) struct Outputs {
    pub(crate) has_http: bool,
    pub(crate) has_mqtt: bool,
}

/// The devices, in the order of the configuration. A reload replaces it as a whole.
#[derive(Default)]
pub(crate) struct Roster {
    pub(crate) entries: Vec<Arc<Entry>>,
    by_name: HashMap<String, Arc<Entry>>,
}

pub(crate) struct Entry {
    pub(crate) source: Source,
    pub(crate) status: Mutex<Status>,
    /// Only the poller owns the device, so that its port is free as soon as the poller has ended.
    device: Weak<dyn Device>,
    commands: mpsc::Sender<Command>,
}

#[derive(Default)]
pub(crate) struct News {
    /// The names of the devices that have changed.
    pub(crate) devices: BTreeSet<String>,
    pub(crate) outcomes: VecDeque<Outcome>,
}

pub(crate) struct Command {
    pub(crate) point: String,
    pub(crate) value: String,
    pub(crate) received: Instant,
}

/// What came of a command.
pub(crate) struct Outcome {
    pub(crate) device: String,
    pub(crate) point: String,
    pub(crate) report: Record,
}

impl Roster {
    pub(crate) fn get(&self, name: &str) -> Option<&Arc<Entry>> {
        self.by_name.get(name)
    }
}

impl Entry {
    pub(crate) fn new(
        source: Source,
        device: &Arc<dyn Device>,
    ) -> (Arc<Self>, mpsc::Receiver<Command>) {
        let (commands, inbox) = mpsc::channel(MAX_COMMANDS);
        let device = Arc::downgrade(device);
        (Arc::new(Self { source, status: Mutex::default(), device, commands }), inbox)
    }

    pub(crate) fn stats(&self) -> Stats {
        self.device.upgrade().map(|device| device.stats()).unwrap_or_default()
    }

    /// Queues a write, if the configuration allows it.
    pub(crate) fn submit(&self, point: &str, value: &str) -> Result<()> {
        if !self.source.is_writable(point) {
            return Err(Error::input("this point is not listed as `writable`"));
        }
        let command =
            Command { point: point.into(), value: value.into(), received: Instant::now() };
        self.commands.try_send(command).map_err(|_| {
            Error::input(
                "too many commands are waiting, or the gateway is stopping; it was not sent",
            )
        })
    }
}

impl Board {
    pub(crate) fn roster(&self) -> Arc<Roster> {
        lock(&self.roster).clone()
    }

    pub(crate) fn set_roster(&self, entries: Vec<Arc<Entry>>) {
        let by_name =
            entries.iter().map(|entry| (entry.source.name.clone(), entry.clone())).collect();
        lock(&self.descriptions).retain(|_, point| point.strong_count() > 0);
        *lock(&self.roster) = Arc::new(Roster { entries, by_name });
        self.has_news.notify_one();
    }

    pub(crate) fn share(&self, point: Point) -> Arc<Point> {
        let mut descriptions = lock(&self.descriptions);
        let known = descriptions.get(point.name()).and_then(Weak::upgrade);
        known.filter(|known| **known == point).unwrap_or_else(|| {
            let point = Arc::new(point);
            descriptions.insert(point.name().into(), Arc::downgrade(&point));
            point
        })
    }

    pub(crate) fn mark_changed(&self, entry: &Entry) {
        lock(&self.news).devices.insert(entry.source.name.clone());
        self.has_news.notify_one();
    }

    /// Tells the log, the page and the broker what came of a command.
    pub(crate) fn conclude(&self, entry: &Entry, point: &str, outcome: &Result<Reading>) {
        let summary = match outcome {
            Ok(reading) => format!("{point} was set to {}", reading.masked()),
            Err(error @ (Error::Input(_) | Error::Guarded(_) | Error::Refused { .. })) => {
                format!("refused to write {point}: {error}")
            }
            Err(error) => format!("cannot confirm a write of {point}: {error}"),
        };
        match outcome {
            Ok(_) => tracing::info!("{summary}"),
            Err(_) => tracing::warn!("{summary}"),
        }
        let summary = printable(&summary).chars().take(MAX_SUMMARY).collect();
        lock(&entry.status).last_command = Some((Instant::now(), summary));

        let mut news = lock(&self.news);
        if news.outcomes.len() == MAX_OUTCOMES {
            news.outcomes.pop_front();
        }
        news.outcomes.push_back(Outcome {
            device: entry.source.name.clone(),
            point: point.into(),
            report: Reading::report(point, outcome),
        });
        drop(news);
        self.mark_changed(entry);
    }
}

/// Puts the device's name before each line that is logged in it, also by the driver.
pub(crate) fn log_span(device: &str) -> tracing::Span {
    tracing::info_span!("device", "{device}")
}
