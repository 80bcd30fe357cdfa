//! What the broker has been told on this connection, and so what it has yet to be told.

use std::{collections::HashMap, ops::RangeInclusive, time::Duration};

use tokio::time::Instant;
use wirestack_plugin::Reading;

use super::{
    discovery::{Announcer, Leftover},
    entity::is_coded,
    topics::{self, Kind, Message, OFFLINE, ONLINE},
};
use crate::{
    board::{Board, Entry, Roster},
    broker::Broker,
    lock,
    status::{Slot, Status},
};

/// Home Assistant subscribes to a state only once it has read the config, so the states come again:
/// soon, and once more for a slow machine.
const REPEATS: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(10)];
/// Added to a sensor's expiry, as room for a round that is slower than the last.
const EXPIRY_MARGIN: Duration = Duration::from_secs(60);

pub(super) struct Mirror<'a> {
    broker: &'a Broker,
    /// Where nothing is retained, a subscriber that comes late must be told everything again.
    has_retain: bool,
    devices: HashMap<String, ToldDevice>,
    /// They are removed as soon as it is certain that they no longer apply.
    leftovers: Vec<Leftover>,
    /// When the gateway's status is to be repeated.
    repeats: Repeats,
}

#[derive(Default)]
struct ToldDevice {
    is_up: Option<bool>,
    points: HashMap<String, ToldPoint>,
    /// The time of the last command that was told of.
    command_at: Option<Instant>,
    /// The config topic of the entity for that, and the revision that it was made for.
    command_config: Option<(String, Option<u64>)>,
    repeats: Repeats,
}

#[derive(Default)]
struct ToldPoint {
    read_at: Option<Instant>,
    is_available: Option<bool>,
    config_topics: Vec<String>,
    /// What its configs were made for. When that no longer holds, they are made again.
    basis: Option<Basis>,
}

struct Basis {
    revision: u64,
    range: RangeInclusive<f64>,
    expiry: Duration,
    /// Without a value, the kind of entity was a guess.
    had_value: bool,
}

impl Basis {
    fn holds(&self, revision: u64, slot: &Slot, reading: &Reading) -> bool {
        self.revision == revision
            && slot.shelf_life <= self.expiry
            && (self.had_value || reading.value().is_null())
            && reading.value().as_f64().is_none_or(|value| self.range.contains(&value))
    }
}

#[derive(Default)]
struct Repeats(Vec<Instant>);

impl Repeats {
    fn plan(&mut self) {
        self.0 = REPEATS.iter().map(|delay| Instant::now() + *delay).collect();
    }

    fn take_due(&mut self) -> bool {
        let planned = self.0.len();
        self.0.retain(|time| *time > Instant::now());
        self.0.len() < planned
    }
}

fn presence(kind: Kind, topic: String, is_online: bool) -> Message {
    Message::new(kind, topic, if is_online { ONLINE } else { OFFLINE })
}

/// An empty config removes an entity.
fn removal(topic: String) -> Message {
    Message::new(Kind::Config, topic, "")
}

impl<'a> Mirror<'a> {
    pub(super) fn new(broker: &'a Broker, has_retain: bool) -> Self {
        Self {
            broker,
            has_retain,
            devices: HashMap::new(),
            leftovers: Vec::new(),
            repeats: Repeats::default(),
        }
    }

    pub(super) fn status(&self, payload: &str) -> Message {
        Message::new(Kind::Status, topics::status(self.broker), payload)
    }

    /// Says again what a Home Assistant that has just started cannot get from the broker.
    pub(super) fn repeat_for_newcomer(&mut self) {
        for device in self.devices.values_mut() {
            device.repeats.plan();
            if !self.has_retain {
                device.forget_configs();
            }
        }
    }

    pub(super) fn repeat_state(&mut self, device: &str, point: &str) {
        if let Some(told) = self.devices.get_mut(device).and_then(|told| told.points.get_mut(point))
        {
            told.read_at = None;
        }
    }

    /// Makes a device's configs anew, after a reload has changed it.
    pub(super) fn reconsider(&mut self, device: &str) {
        if let Some(told) = self.devices.get_mut(device) {
            told.forget_configs();
        }
    }

    /// Takes back an earlier run's word that a point is available, unless this run has spoken of it.
    pub(super) fn correction(&self, device: &str, point: &str) -> Vec<Message> {
        let told = self.devices.get(device).and_then(|told| told.points.get(point));
        match told.and_then(|told| told.is_available) {
            Some(_) => Vec::new(),
            None => vec![Pen { broker: self.broker, device }.available(point, false)],
        }
    }

    /// A config is ours if it depends on our status topic, or on one that we had before a reload.
    /// Any other may be another gateway's, and so may a former topic's for a device that is not ours.
    pub(super) fn note_config(&mut self, topic: &str, payload: &[u8], board: &Board) {
        let is_ours = |leftover: &Leftover| {
            let was_ours = lock(&board.status_topics).contains(&leftover.status_topic);
            leftover.status_topic == topics::status(self.broker)
                || (was_ours && board.roster().get(&leftover.device).is_some())
        };
        self.leftovers.extend(Leftover::parse(topic, payload).filter(is_ours));
    }

    /// The messages that belong to no device. Until the connection `is_settled`, the configs of
    /// unknown devices are left alone, since they could be those of a rival with our id.
    pub(super) fn sweep(&mut self, roster: &Roster, is_settled: bool) -> Vec<Message> {
        let mut messages = Vec::new();
        if self.repeats.take_due() {
            messages.push(self.status(ONLINE));
        }
        for leftover in std::mem::take(&mut self.leftovers) {
            let applies = match roster.get(&leftover.device) {
                Some(entry) => self.applies(&leftover, entry),
                None => is_settled.then_some(false),
            };
            match applies {
                Some(true) => {}
                Some(false) => messages.push(removal(leftover.topic)),
                None => self.leftovers.push(leftover),
            }
        }
        messages
    }

    /// It is `None` while the device has not said enough to tell.
    fn applies(&self, leftover: &Leftover, entry: &Entry) -> Option<bool> {
        let Some(point) = &leftover.point else { return Some(!entry.source.writable.is_empty()) };
        let status = lock(&entry.status);
        if !status.points.contains_key(point) {
            return status.is_complete.then_some(false);
        }
        let told = self.devices.get(&leftover.device)?.points.get(point)?;
        told.basis.as_ref().filter(|basis| basis.had_value)?;
        Some(told.config_topics.contains(&leftover.topic))
    }

    /// Says that a device and its points are offline.
    pub(super) fn farewell(&self, device: &str) -> Vec<Message> {
        let pen = Pen { broker: self.broker, device };
        let points = self.devices.get(device).into_iter().flat_map(|told| &told.points);
        let online = points.filter(|(_, told)| told.is_available == Some(true));
        online
            .map(|(point, _)| pen.available(point, false))
            .chain([pen.availability(false)])
            .collect()
    }

    /// Also removes the device's entities.
    pub(super) fn withdraw(&mut self, device: &str) -> Vec<Message> {
        let mut messages = self.farewell(device);
        let told = self.devices.remove(device).unwrap_or_default();
        let of_points = told.points.into_values().flat_map(|told| told.config_topics);
        messages.extend(of_points.chain(told.command_config.map(|(topic, _)| topic)).map(removal));
        messages
    }

    /// What the broker has to be told of a device, so that it knows what the board does.
    pub(super) fn changes(&mut self, entry: &Entry) -> Vec<Message> {
        let source = &entry.source;
        let status = lock(&entry.status);
        let pen = Pen { broker: self.broker, device: &source.name };
        let told = self.devices.entry(source.name.clone()).or_default();
        let mut messages = Vec::new();
        told.drop_lost_points(&pen, &status, &mut messages);

        // A config comes before its state, since it may have to widen the bounds for it.
        let before = messages.len();
        let nameplate = status.nameplate.as_ref();
        if let Some(announcer) =
            nameplate.and_then(|plate| Announcer::new(self.broker, source, plate))
        {
            told.announce_points(&announcer, &status, &mut messages);
            told.announce_last_command(&announcer, entry, status.revision, &mut messages);
        }
        if messages.len() > before {
            told.repeats.plan();
            if !self.has_retain {
                self.repeats.plan();
            }
        }
        if told.repeats.take_due() {
            told.forget_states(self.has_retain);
        }
        told.tell_states(&pen, &status, &mut messages);
        messages
    }
}

/// Writes the messages of one device.
struct Pen<'a> {
    broker: &'a Broker,
    device: &'a str,
}

impl Pen<'_> {
    fn of_point(&self, kind: Kind, point: &str, payload: impl Into<String>) -> Message {
        Message::new(kind, topics::of(self.broker, self.device, kind, point), payload)
    }

    fn available(&self, point: &str, is_online: bool) -> Message {
        let kind = Kind::Available;
        presence(kind, topics::of(self.broker, self.device, kind, point), is_online)
    }

    fn availability(&self, is_online: bool) -> Message {
        let kind = Kind::Availability;
        presence(kind, topics::of_device(self.broker, self.device, kind), is_online)
    }
}

impl ToldDevice {
    fn forget_configs(&mut self) {
        self.points.values_mut().for_each(|told| told.basis = None);
        if let Some((_, revision)) = &mut self.command_config {
            *revision = None;
        }
    }

    fn forget_states(&mut self, has_retain: bool) {
        self.command_at = None;
        self.is_up.take_if(|_| !has_retain);
        for told in self.points.values_mut() {
            told.read_at = None;
            told.is_available.take_if(|_| !has_retain);
        }
    }

    fn drop_lost_points(&mut self, pen: &Pen<'_>, status: &Status, messages: &mut Vec<Message>) {
        self.points.retain(|name, told| {
            if status.points.contains_key(name) {
                return true;
            }
            if told.is_available.replace(false) == Some(true) {
                messages.push(pen.available(name, false));
            }
            if status.is_complete {
                messages.extend(told.config_topics.drain(..).map(removal));
            }
            !status.is_complete
        });
        for name in status.points.keys() {
            if !self.points.contains_key(name) {
                self.points.insert(name.clone(), ToldPoint::default());
            }
        }
    }

    fn announce_points(
        &mut self,
        announcer: &Announcer<'_>,
        status: &Status,
        messages: &mut Vec<Message>,
    ) {
        for (name, slot) in &status.points {
            let (Some(told), Some((_, reading)), Some(point)) =
                (self.points.get_mut(name), slot.fresh(), &slot.described)
            else {
                continue;
            };
            if told.basis.as_ref().is_some_and(|basis| basis.holds(status.revision, slot, reading))
            {
                continue;
            }
            let expiry = slot.shelf_life.saturating_mul(2).saturating_add(EXPIRY_MARGIN);
            let announcement = announcer.point(name, point, reading, expiry);
            let topics: Vec<_> =
                announcement.configs.iter().map(|config| config.topic.clone()).collect();
            // An entity may have changed its kind, as when its point was made writable.
            let outdated = told.config_topics.drain(..).filter(|topic| !topics.contains(topic));
            messages.extend(outdated.map(removal).chain(announcement.configs));
            told.config_topics = topics;
            let had_value = !reading.value().is_null();
            told.basis = Some(Basis {
                revision: status.revision,
                range: announcement.range,
                expiry,
                had_value,
            });
        }
    }

    fn announce_last_command(
        &mut self,
        announcer: &Announcer<'_>,
        entry: &Entry,
        revision: u64,
        messages: &mut Vec<Message>,
    ) {
        if entry.source.writable.is_empty() {
            messages.extend(self.command_config.take().map(|(topic, _)| removal(topic)));
        } else if self.command_config.as_ref().is_none_or(|(_, told)| *told != Some(revision)) {
            let config = announcer.last_command();
            self.command_config = Some((config.topic.clone(), Some(revision)));
            messages.push(config);
        }
    }

    fn tell_states(&mut self, pen: &Pen<'_>, status: &Status, messages: &mut Vec<Message>) {
        for (name, slot) in &status.points {
            let Some(told) = self.points.get_mut(name) else { continue };
            // Until its config has gone out, Home Assistant would read a value in an earlier unit.
            let is_early = pen.broker.discovery_prefix.is_some()
                && told.basis.is_none()
                && !slot.was_looked_up;
            let known = slot.fresh().filter(|(_, reading)| !is_early && !reading.value().is_null());
            if let Some((time, reading)) = known
                && told.read_at.replace(time) != Some(time)
            {
                messages.push(pen.of_point(Kind::State, name, reading.text()));
                if slot.described.as_ref().is_some_and(|point| is_coded(point, reading)) {
                    let words = reading.label().map_or_else(|| reading.text(), String::from);
                    messages.push(pen.of_point(Kind::Label, name, words));
                }
            }
            if told.is_available.replace(known.is_some()) != Some(known.is_some()) {
                messages.push(pen.available(name, known.is_some()));
            }
        }
        if let Some((time, summary)) = &status.last_command
            && self.command_at.replace(*time) != Some(*time)
        {
            let topic = topics::of_device(pen.broker, pen.device, Kind::LastCommand);
            messages.push(Message::new(Kind::LastCommand, topic, summary));
        }
        let is_up = status.is_up();
        if self.is_up.replace(is_up) != Some(is_up) {
            messages.push(pen.availability(is_up));
        }
    }
}
