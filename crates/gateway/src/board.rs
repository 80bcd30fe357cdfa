//! What is known of each device now. The pollers write here, and HTTP and MQTT read, so a slow
//! reader skips values and queues none.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    sync::{Notify, mpsc},
    time::Instant,
};
use wirestack_core::{Error, Result};
use wirestack_plugin::{Point, Reading, Record};

use crate::{lock, source::Source};

/// Commands that may wait for one device, and outcomes that may wait for the broker.
const MAX_COMMANDS: usize = 16;
const MAX_OUTCOMES: usize = 1024;

pub(crate) struct Board {
    pub(crate) devices: Vec<Entry>,
    /// Whether points are to be described, for discovery.
    pub(crate) describes: bool,
    pub(crate) news: Mutex<News>,
    pub(crate) has_news: Notify,
}

pub(crate) struct Entry {
    pub(crate) source: Source,
    pub(crate) status: Mutex<Status>,
    commands: mpsc::Sender<Command>,
}

#[derive(Default)]
pub(crate) struct Status {
    pub(crate) points: BTreeMap<String, Slot>,
    pub(crate) shelf_life: Duration,
    pub(crate) polls: u64,
    pub(crate) missed_polls: u64,
}

#[derive(Default)]
pub(crate) struct Slot {
    pub(crate) last: Option<(Instant, Reading)>,
    pub(crate) described: Option<Point>,
    pub(crate) has_failed: bool,
}

#[derive(Default)]
pub(crate) struct News {
    /// The devices that have changed.
    pub(crate) devices: BTreeSet<usize>,
    /// Each with its device and its point.
    pub(crate) outcomes: VecDeque<(usize, String, Record)>,
}

pub(crate) struct Command {
    pub(crate) point: String,
    pub(crate) value: String,
    pub(crate) received: Instant,
}

impl Board {
    pub(crate) fn new(
        sources: Vec<Source>,
        describes: bool,
    ) -> (Arc<Self>, Vec<mpsc::Receiver<Command>>) {
        let entry = |source| {
            let (commands, inbox) = mpsc::channel(MAX_COMMANDS);
            (Entry { source, status: Mutex::default(), commands }, inbox)
        };
        let (devices, inboxes) = sources.into_iter().map(entry).unzip();
        (
            Arc::new(Self { devices, describes, news: Mutex::default(), has_news: Notify::new() }),
            inboxes,
        )
    }

    pub(crate) fn announce(&self, device: usize) {
        lock(&self.news).devices.insert(device);
        self.has_news.notify_one();
    }

    /// Queues a write, if the configuration allows it.
    pub(crate) fn submit(&self, device: usize, point: &str, value: &str) -> Result<()> {
        let entry = &self.devices[device];
        if !entry.source.writable.iter().any(|allowed| allowed == point) {
            return Err(Error::input("this point is not listed as `writable`"));
        }
        let command =
            Command { point: point.into(), value: value.into(), received: Instant::now() };
        entry.commands.try_send(command).map_err(|_| {
            Error::input(
                "too many commands are waiting, or the gateway is stopping; it was not sent",
            )
        })
    }

    pub(crate) fn conclude(&self, device: usize, point: &str, outcome: &Result<Reading>) {
        let mut news = lock(&self.news);
        if news.outcomes.len() == MAX_OUTCOMES {
            news.outcomes.pop_front();
        }
        news.outcomes.push_back((device, point.into(), Reading::report(point, outcome)));
        self.has_news.notify_one();
    }
}

impl Status {
    /// The reading of a slot with its time, unless the last try failed or it is too old.
    pub(crate) fn fresh<'a>(&self, slot: &'a Slot) -> Option<&'a (Instant, Reading)> {
        slot.last.as_ref().filter(|(time, _)| time.elapsed() <= self.shelf_life)
    }

    pub(crate) fn is_up(&self) -> bool {
        self.points.values().any(|slot| self.fresh(slot).is_some())
    }

    pub(crate) fn has_lost_every_point(&self) -> bool {
        !self.points.is_empty() && self.points.values().all(|slot| slot.has_failed)
    }

    /// Notes an outcome, and returns its error if the point had been working or is new.
    pub(crate) fn record(&mut self, point: &str, outcome: Result<Reading>) -> Option<Error> {
        let slot = self.points.entry(point.into()).or_default();
        let had_failed = std::mem::replace(&mut slot.has_failed, outcome.is_err());
        let error = outcome.as_ref().err().filter(|_| !had_failed).cloned();
        slot.last = outcome.ok().map(|reading| (Instant::now(), reading));
        error
    }
}
