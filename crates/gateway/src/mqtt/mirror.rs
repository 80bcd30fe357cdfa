//! What the broker has been told on this connection, and so what it has yet to be told.

use std::{collections::HashMap, time::Duration};

use tokio::time::Instant;

use super::{
    discovery,
    topics::{self, Kind},
};
use crate::{board::Board, broker::Broker, lock};

const ONLINE: &str = "online";
pub(super) const OFFLINE: &str = "offline";

/// Home Assistant subscribes to a state only once it has read the config, so the state comes again.
const REPEAT_AFTER: Duration = Duration::from_secs(2);

pub(super) struct Message {
    pub(super) topic: String,
    pub(super) payload: String,
    pub(super) is_retained: bool,
}

impl Message {
    pub(super) fn live(topic: String, payload: String) -> Self {
        Self { topic, payload, is_retained: false }
    }

    fn availability(topic: String, is_online: bool) -> Self {
        Self { topic, payload: if is_online { ONLINE } else { OFFLINE }.into(), is_retained: true }
    }
}

pub(super) struct Mirror<'a> {
    broker: &'a Broker,
    board: &'a Board,
    /// For each device, whether it is up, and its points.
    told: Vec<(Option<bool>, HashMap<String, Told>)>,
}

#[derive(Default)]
struct Told {
    read_at: Option<Instant>,
    is_available: Option<bool>,
    is_announced: bool,
    repeat_at: Option<Instant>,
}

impl<'a> Mirror<'a> {
    pub(super) fn new(broker: &'a Broker, board: &'a Board) -> Self {
        Self { broker, board, told: board.devices.iter().map(|_| Default::default()).collect() }
    }

    pub(super) fn status(&self, is_online: bool) -> Message {
        Message::availability(topics::status(&self.broker.client_id), is_online)
    }

    /// Sends every fresh state once more, for a Home Assistant that has just started.
    pub(super) fn repeat_states(&mut self) {
        for told in self.told.iter_mut().flat_map(|(_, points)| points.values_mut()) {
            told.repeat_at = Some(Instant::now() + REPEAT_AFTER);
        }
    }

    /// Where Home Assistant says that it has started.
    pub(super) fn birth_topic(&self) -> Option<String> {
        Some(format!("{}/status", self.broker.discovery_prefix.as_ref()?))
    }

    /// Takes back what an earlier run left the broker saying of a point that this one has not read.
    pub(super) fn correction(
        &self,
        device: usize,
        point: &str,
        retained: &[u8],
    ) -> Option<Message> {
        let is_told =
            self.told[device].1.get(point).is_some_and(|told| told.is_available.is_some());
        let topic = topics::of(&self.board.devices[device].source.name, Kind::Available, point);
        (!is_told && retained == ONLINE.as_bytes()).then(|| Message::availability(topic, false))
    }

    /// States are not retained, since a retained one would outlive its freshness.
    pub(super) fn changes(&mut self, device: usize, is_running: bool) -> Vec<Message> {
        let (entry, (told_up, told_points)) = (&self.board.devices[device], &mut self.told[device]);
        let (name, status, mut messages) = (&entry.source.name, lock(&entry.status), Vec::new());
        for (point, slot) in &status.points {
            let told = match told_points.get_mut(point) {
                Some(told) => told,
                None => told_points.entry(point.clone()).or_default(),
            };
            let fresh = status.fresh(slot).filter(|_| is_running);
            if let (false, Some((_, reading)), Some(described)) =
                (told.is_announced, fresh, &slot.described)
            {
                told.is_announced = true;
                told.repeat_at = Some(Instant::now() + REPEAT_AFTER);
                messages.extend(discovery::announce(
                    self.broker,
                    &entry.source,
                    point,
                    described,
                    reading,
                    status.shelf_life,
                ));
            }
            if told.repeat_at.take_if(|time| *time <= Instant::now()).is_some() {
                told.read_at = None;
            }
            let known = fresh.filter(|(_, reading)| !reading.value().is_null());
            if let Some((_, reading)) =
                known.filter(|(time, _)| told.read_at.replace(*time) != Some(*time))
            {
                messages.push(Message::live(topics::of(name, Kind::State, point), reading.text()));
            }
            // A glob that could not be expanded is no point.
            let is_point =
                known.is_some() || told.is_available.is_some() || !point.contains(['*', '?']);
            if is_point && told.is_available.replace(known.is_some()) != Some(known.is_some()) {
                messages.push(Message::availability(
                    topics::of(name, Kind::Available, point),
                    known.is_some(),
                ));
            }
        }
        let is_up = is_running && status.is_up();
        if told_up.replace(is_up) != Some(is_up) {
            messages.push(Message::availability(topics::availability(name), is_up));
        }
        messages
    }
}
