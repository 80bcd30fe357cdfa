//! One connection to the broker: the greeting, and the limits that the broker sets in it.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    future::poll_fn,
    hash::BuildHasher,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{SinkExt, StreamExt};
use tokio::time::timeout;
use tokio_util::codec::Framed;
use wirestack_core::{Error, Result};
use wirestack_transport::{Stream, Tcp, Transport};

use super::{
    codec::{Hello, Incoming, Outgoing, PacketId, Packets, Reason},
    topics::{self, Kind, Message, OFFLINE},
};
use crate::{
    board::log_span,
    broker::{Broker, Version, in_words},
};

const KEEP_ALIVE_SECONDS: u16 = 30;
/// How long the broker may take to answer, or to read.
pub(super) const REPLY_TIMEOUT: Duration = Duration::from_secs(15);
/// The most messages that wait for an acknowledgement. It leaves packet ids for every subscription.
const MAX_PROBES: u16 = 1024;
/// So many of them are kept for the first topic of a group.
const RESERVED_PROBES: u16 = 12;
/// The most bytes that a publish has besides its topic and its payload.
const PUBLISH_OVERHEAD: usize = 9;
/// The most packets that are set aside while a write waits.
const MAX_BACKLOG: usize = 1 << 17;

type WriteStep = fn(&mut Framed<Stream, Packets>, &mut Context<'_>) -> Poll<std::io::Result<()>>;

/// What a broker can do, as far as is known.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Abilities {
    pub(super) version: Version,
    pub(super) has_qos1: bool,
    pub(super) has_retain: bool,
}

/// Why no connection came about.
pub(super) enum Rebuff {
    OtherVersion,
    Refused(Reason),
    /// The broker hung up or said nothing, as some do to a version that they do not know.
    Ignored,
    Failed(Error),
}

/// What a packet was about, for the log if the broker denies it.
struct Subject {
    device: Option<String>,
    topic: String,
    is_publish: bool,
}

pub(super) struct Line {
    framed: Framed<Stream, Packets>,
    pub(super) abilities: Abilities,
    pub(super) ping_every: Duration,
    max_packet: usize,
    /// How many more messages may go at QoS 1 now.
    probes_left: u16,
    /// The hashes of the topics, and of the groups of topics, that have had a message at QoS 1.
    probed: HashSet<u64>,
    /// What has come while a write was waiting.
    backlog: VecDeque<std::io::Result<Incoming>>,
    unacknowledged: HashMap<PacketId, Subject>,
    last_id: PacketId,
    /// The topics that the log has warned of.
    warned: HashSet<String>,
}

pub(super) fn broken(error: impl std::fmt::Display) -> Error {
    Error::Link(std::io::ErrorKind::Other, error.to_string())
}

pub(super) fn ended(reason: Reason) -> Error {
    broken(format_args!("the broker ended the connection: {reason}"))
}

fn warn(device: Option<&str>, message: std::fmt::Arguments<'_>) {
    let _entered = device.map(|device| log_span(device).entered());
    tracing::warn!("mqtt: {message}");
}

impl Line {
    pub(super) async fn open(broker: &Broker, mut abilities: Abilities) -> Result<Self, Rebuff> {
        let connect = async {
            let stream = Tcp::new(&broker.host, broker.port).connect().await?;
            match &broker.tls {
                Some(tls) => tls.secure(stream).await,
                None => Ok(stream),
            }
        };
        let stream = timeout(REPLY_TIMEOUT, connect).await;
        let stream =
            stream.unwrap_or(Err(Error::Timeout(REPLY_TIMEOUT))).map_err(Rebuff::Failed)?;
        let mut framed = Framed::new(stream, Packets::new(abilities.version));
        let hello = Hello {
            client_id: broker.client_id.clone(),
            login: broker.login.clone(),
            keep_alive_seconds: KEEP_ALIVE_SECONDS,
            will_topic: topics::status(broker),
            will: OFFLINE,
            is_will_retained: abilities.has_retain,
            is_will_at_qos1: abilities.has_qos1,
        };
        // If this fails, reading says why.
        let _ = framed.send(Outgoing::Connect(hello)).await;
        let granted = match timeout(REPLY_TIMEOUT, framed.next()).await {
            Ok(Some(Ok(Incoming::Welcome(granted)))) => *granted,
            Ok(Some(Ok(Incoming::OtherVersion))) => return Err(Rebuff::OtherVersion),
            Ok(Some(Ok(Incoming::Refusal(reason)))) => return Err(Rebuff::Refused(reason)),
            Ok(Some(Err(error))) if error.kind() == std::io::ErrorKind::InvalidData => {
                return Err(Rebuff::Failed(broken(in_words(&error))));
            }
            _ => return Err(Rebuff::Ignored),
        };
        let granted = granted.as_ref();
        abilities.has_qos1 &= abilities.version == Version::V5
            && granted.is_none_or(|granted| granted.max_qos != Some(0));
        abilities.has_retain &= granted.is_none_or(|granted| granted.retain_available != Some(0));
        let keep_alive = granted.and_then(|granted| granted.server_keep_alive);
        let keep_alive = keep_alive.filter(|&seconds| seconds > 0).unwrap_or(KEEP_ALIVE_SECONDS);
        let window = granted.and_then(|granted| granted.receive_max).unwrap_or(MAX_PROBES);
        let max_packet = granted.and_then(|granted| granted.max_packet_size).unwrap_or(u32::MAX);
        Ok(Self {
            framed,
            abilities,
            ping_every: Duration::from_secs(keep_alive.into()) / 2,
            max_packet: max_packet as usize,
            probes_left: if abilities.has_qos1 { window.min(MAX_PROBES) } else { 0 },
            probed: HashSet::new(),
            backlog: VecDeque::new(),
            unacknowledged: HashMap::new(),
            last_id: 0,
            warned: HashSet::new(),
        })
    }

    /// It is safe to cancel.
    pub(super) async fn receive(&mut self) -> Result<Incoming> {
        let packet = match self.backlog.pop_front() {
            Some(packet) => packet,
            None => self.framed.next().await.ok_or_else(|| broken("the broker hung up"))?,
        };
        let packet = packet.map_err(|error| broken(in_words(&error)))?;
        if let Incoming::Acknowledgement { id, denial } = packet
            && let Some(Subject { device, topic, is_publish }) = self.unacknowledged.remove(&id)
        {
            self.probes_left += u16::from(is_publish);
            if let Some(reason) = denial.filter(|_| self.warned.insert(topic.clone())) {
                let what = if is_publish { "a publish" } else { "a subscription" };
                warn(
                    device.as_deref(),
                    format_args!("the broker denied {what} to {topic}: {reason}"),
                );
            }
        }
        Ok(packet)
    }

    fn await_acknowledgement(&mut self, subject: Subject) -> PacketId {
        loop {
            self.last_id = self.last_id.checked_add(1).unwrap_or(1);
            // A broker that never acknowledges must not make this search endless.
            let is_full = self.unacknowledged.len() == usize::from(PacketId::MAX);
            if is_full || !self.unacknowledged.contains_key(&self.last_id) {
                self.unacknowledged.insert(self.last_id, subject);
                return self.last_id;
            }
        }
    }

    /// The log says so if the last of the filters is denied.
    pub(super) async fn subscribe(
        &mut self,
        device: Option<&str>,
        filters: Vec<String>,
    ) -> Result<()> {
        let topic = filters.last().cloned().unwrap_or_default();
        let subject = Subject { device: device.map(String::from), topic, is_publish: false };
        let id = self.await_acknowledgement(subject);
        self.queue(Outgoing::Subscribe { filters, id }).await
    }

    pub(super) async fn publish(
        &mut self,
        device: Option<&str>,
        messages: Vec<Message>,
    ) -> Result<()> {
        for Message { kind, topic, payload } in messages {
            let size = topic.len() + payload.len() + PUBLISH_OVERHEAD;
            if size > self.max_packet || topic.len() > u16::MAX.into() {
                if self.warned.insert(topic.clone()) {
                    warn(
                        device,
                        format_args!(
                            "{size} bytes for {topic} are too long for the broker, and were dropped"
                        ),
                    );
                }
                continue;
            }
            let mut id = None;
            if self.should_probe(device, kind, &topic) {
                self.probes_left -= 1;
                let subject = Subject {
                    device: device.map(String::from),
                    topic: topic.clone(),
                    is_publish: true,
                };
                id = Some(self.await_acknowledgement(subject));
            }
            let is_retained = kind.is_retained() && self.abilities.has_retain;
            self.queue(Outgoing::Publish { topic, payload, is_retained, id }).await?;
        }
        Ok(())
    }

    /// At QoS 0 a broker drops what it denies without a word. So the first message of a topic goes
    /// at QoS 1, only to hear the answer; it is never sent twice. A burst of configs is more than a
    /// broker lets wait for answers, so some room is kept for the first topic of each group.
    fn should_probe(&mut self, device: Option<&str>, kind: Kind, topic: &str) -> bool {
        let hasher = self.probed.hasher();
        // A config's topic ends in its component, its device, its entity and `config`.
        let component = topic.rsplit('/').nth(3).filter(|_| kind == Kind::Config);
        let group = hasher.hash_one((device, kind, component));
        let own = hasher.hash_one(topic);
        let is_first_of_group = self.probes_left > 0 && self.probed.insert(group);
        let has_room = is_first_of_group || self.probes_left > RESERVED_PROBES;
        (has_room && self.probed.insert(own)) || is_first_of_group
    }

    /// The buffer is small, so this waits while the broker is behind.
    pub(super) async fn queue(&mut self, packet: Outgoing) -> Result<()> {
        self.write_while_reading(SinkExt::<Outgoing>::poll_ready_unpin).await?;
        self.framed.start_send_unpin(packet).map_err(broken)
    }

    pub(super) async fn flush(&mut self) -> Result<()> {
        self.write_while_reading(SinkExt::<Outgoing>::poll_flush_unpin).await
    }

    /// Some brokers stop reading until we have read what they send, such as the echoes of our own
    /// configs in MQTT 3.1.1. If we only wrote, each side would wait for the other.
    async fn write_while_reading(&mut self, write: WriteStep) -> Result<()> {
        let both = poll_fn(|cx| {
            let written = write(&mut self.framed, cx);
            while written.is_pending()
                && self.backlog.len() < MAX_BACKLOG
                && let Poll::Ready(Some(packet)) = self.framed.poll_next_unpin(cx)
            {
                self.backlog.push_back(packet);
            }
            written
        });
        in_time(both).await
    }

    /// The reason for which the broker ended the connection, if that is among the unread packets.
    /// A write often fails before it has been read.
    pub(super) async fn last_words(&mut self) -> Option<Reason> {
        let search = async {
            loop {
                if let Incoming::Disconnect(reason) = self.receive().await.ok()? {
                    return Some(reason);
                }
            }
        };
        timeout(Duration::from_millis(100), search).await.ok()?
    }

    pub(super) async fn close(mut self) -> Result<()> {
        self.queue(Outgoing::Disconnect).await?;
        in_time(self.framed.close()).await?;
        // Closing with bytes unread would reset the connection, and lose what was just sent.
        while self.receive().await.is_ok() {}
        Ok(())
    }
}

async fn in_time(write: impl Future<Output = std::io::Result<()>>) -> Result<()> {
    let written = timeout(REPLY_TIMEOUT, write).await;
    written.map_err(|_| broken("the broker has stopped reading"))?.map_err(broken)
}
