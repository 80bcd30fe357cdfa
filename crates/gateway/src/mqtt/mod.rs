//! The connection to the broker.
//!
//! It speaks MQTT 5, since only that tells a retained command from a live one in every case. Each
//! connection starts clean and publishes the board as it stands, so nothing old is ever replayed.

mod codec;
mod discovery;
mod mirror;
mod topics;

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use futures_util::{SinkExt, StreamExt};
use rumqttc::v5::mqttbytes::{
    QoS,
    v5::{
        Codec, Connect, ConnectProperties, ConnectReturnCode, Disconnect, DisconnectReasonCode,
        Filter, LastWill, Login, Packet, PingReq, Publish, Subscribe, SubscribeReasonCode,
    },
};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, timeout};
use tokio_util::{codec::Framed, sync::CancellationToken};
use wirestack_core::{Error, Result};
use wirestack_transport::{Stream, Tcp, Transport};

use crate::{board::Board, broker::Broker, lock};
use codec::Packets;
use mirror::{Message, Mirror};
use topics::Kind;

const KEEP_ALIVE: u16 = 30;
/// How long the broker may take to answer, or to read.
const PATIENCE: Duration = Duration::from_secs(15);
const FAREWELL: Duration = Duration::from_secs(3);
const RETRY: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(5)];
/// How often values are checked for having gone stale.
const SWEEP: Duration = Duration::from_secs(1);
/// The broker drops a longer command.
const MAX_PACKET: u32 = 64 << 10;

pub(crate) async fn run(broker: &Broker, board: &Board, stop: &CancellationToken) {
    let (mut pause, mut warned) = (RETRY[0], None);
    loop {
        let error =
            match stop.run_until_cancelled(timeout(PATIENCE, Session::open(broker, board))).await {
                None => return,
                Some(Ok(Ok(mut session))) => {
                    tracing::info!("mqtt: connected to {} as {}", broker.host, broker.client_id);
                    (pause, warned) = (RETRY[0], None);
                    match stop.run_until_cancelled(session.serve()).await {
                        Some(Err(error)) => error,
                        _ => return drop(timeout(FAREWELL, session.close()).await),
                    }
                }
                Some(Ok(Err(error))) => error,
                Some(Err(_)) => Error::Timeout(PATIENCE),
            };
        if warned.as_ref() != Some(&error) {
            tracing::warn!("mqtt: {error}; trying again");
            warned = Some(error);
        }
        stop.run_until_cancelled(sleep(pause)).await;
        pause = (pause * 2).min(RETRY[1]);
    }
}

struct Session<'a> {
    line: Framed<Stream, Packets>,
    board: &'a Board,
    mirror: Mirror<'a>,
    /// Each device by the level that names it in a topic.
    devices: HashMap<String, usize>,
    ping_every: Duration,
    max_packet: usize,
    /// The topics that a message has been too long for.
    oversize: HashSet<String>,
}

fn broken(error: impl std::fmt::Display) -> Error {
    std::io::Error::other(error.to_string()).into()
}

async fn receive(line: &mut Framed<Stream, Packets>) -> Result<Packet> {
    line.next().await.ok_or_else(|| broken("the broker closed it"))?.map_err(broken)
}

impl<'a> Session<'a> {
    async fn open(broker: &'a Broker, board: &'a Board) -> Result<Self> {
        let mut stream = Tcp::new(&broker.host, broker.port).connect().await?;
        if let Some(tls) = &broker.tls {
            stream = tls.secure(stream).await?;
        }
        let mut line = Framed::new(
            stream,
            Packets(Codec { max_incoming_size: Some(MAX_PACKET), max_outgoing_size: None }),
        );
        let properties = Some(ConnectProperties {
            max_packet_size: Some(MAX_PACKET),
            ..ConnectProperties::new()
        });
        let connect = Connect {
            keep_alive: KEEP_ALIVE,
            client_id: broker.client_id.clone(),
            clean_start: true,
            properties,
        };
        let will = LastWill::new(
            topics::status(&broker.client_id),
            mirror::OFFLINE,
            QoS::AtLeastOnce,
            true,
            None,
        );
        let login =
            broker.login.as_ref().map(|(username, password)| Login::new(username, password));
        line.send(Packet::Connect(connect, Some(will), login)).await.map_err(broken)?;
        let granted =
            match receive(&mut line).await.map_err(|error| error.at("no MQTT 5 greeting"))? {
                Packet::ConnAck(answer) if answer.code == ConnectReturnCode::Success => {
                    answer.properties
                }
                Packet::ConnAck(answer) => {
                    return Err(Error::refused(
                        None,
                        format_args!("the broker refused the connection: {:?}", answer.code),
                    ));
                }
                _ => return Err(broken("the broker did not greet")),
            };
        let keep_alive = granted
            .as_ref()
            .and_then(|granted| granted.server_keep_alive)
            .filter(|&seconds| seconds > 0)
            .unwrap_or(KEEP_ALIVE);
        Ok(Self {
            line,
            board,
            mirror: Mirror::new(broker, board),
            oversize: HashSet::new(),
            devices: board
                .devices
                .iter()
                .enumerate()
                .map(|(index, entry)| (topics::level(&entry.source.name), index))
                .collect(),
            ping_every: Duration::from_secs(keep_alive.into()) / 2,
            max_packet: granted.and_then(|granted| granted.max_packet_size).unwrap_or(u32::MAX)
                as usize,
        })
    }

    async fn serve(&mut self) -> Result<()> {
        for (index, entry) in self.board.devices.iter().enumerate() {
            let all = |kind| Filter::new(topics::all(&entry.source.name, kind), QoS::AtMostOnce);
            let filters =
                [Filter { preserve_retain: true, ..all(Kind::Set) }, all(Kind::Available)];
            self.queue(Packet::Subscribe(Subscribe {
                pkid: index as u16 + 1,
                ..Subscribe::new_many(filters, None)
            }))
            .await?;
        }
        if let Some(topic) = self.mirror.birth_topic() {
            let birth = Subscribe::new(Filter::new(topic, QoS::AtMostOnce), None);
            self.queue(Packet::Subscribe(Subscribe { pkid: u16::MAX, ..birth })).await?;
        }
        self.publish(0..self.board.devices.len()).await?;
        self.send(vec![self.mirror.status(true)]).await?;
        let (mut sweeps, mut pinged, mut heard) = (interval(SWEEP), Instant::now(), Instant::now());
        sweeps.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            timeout(PATIENCE, self.line.flush())
                .await
                .map_err(|_| broken("the broker has stopped reading"))?
                .map_err(broken)?;
            tokio::select! {
                packet = receive(&mut self.line) => {
                    heard = Instant::now();
                    let answer = self.hear(packet?)?;
                    self.send(answer.into_iter().collect()).await?;
                }
                () = self.board.has_news.notified() => self.publish_news().await?,
                _ = sweeps.tick() => {
                    if heard.elapsed() > self.ping_every + PATIENCE {
                        return Err(broken("the broker has stopped answering"));
                    }
                    if pinged.elapsed() + SWEEP >= self.ping_every {
                        pinged = Instant::now();
                        self.queue(Packet::PingReq(PingReq)).await?;
                    }
                    self.publish(0..self.board.devices.len()).await?;
                    self.publish_news().await?;
                }
            }
        }
    }

    /// Returns what the broker must be told in answer.
    fn hear(&mut self, packet: Packet) -> Result<Option<Message>> {
        match packet {
            Packet::Publish(Publish { topic, .. })
                if self.mirror.birth_topic().is_some_and(|birth| topic == birth) =>
            {
                self.mirror.repeat_states()
            }
            Packet::Publish(Publish { topic, payload, retain, .. }) => {
                let subject = |kind| {
                    let (level, point) = topics::parse(str::from_utf8(&topic).ok()?, kind)?;
                    Some((*self.devices.get(level)?, point))
                };
                if let Some((device, point)) = subject(Kind::Available).filter(|_| retain) {
                    return Ok(self.mirror.correction(device, &point, &payload));
                }
                // An empty retained message only clears an earlier one.
                let Some((device, point)) =
                    subject(Kind::Set).filter(|_| !(retain && payload.is_empty()))
                else {
                    return Ok(None);
                };
                let submitted = match str::from_utf8(&payload) {
                    _ if retain => {
                        Err(Error::input("a retained message is never taken as a command"))
                    }
                    Ok(value) => self.board.submit(device, &point, value),
                    Err(_) => Err(Error::input("the value is not UTF-8")),
                };
                submitted.unwrap_or_else(|error| self.board.conclude(device, &point, &Err(error)));
            }
            Packet::SubAck(answer)
                if !matches!(answer.return_codes[..], [SubscribeReasonCode::Success(_), ..]) =>
            {
                tracing::warn!(
                    "mqtt: the broker refused a subscription to commands: {:?}",
                    answer.return_codes
                );
            }
            Packet::Disconnect(Disconnect {
                reason_code: DisconnectReasonCode::SessionTakenOver,
                ..
            }) => {
                return Err(broken(
                    "another client has taken this `client_id`; each gateway needs its own",
                ));
            }
            Packet::Disconnect(notice) => {
                return Err(broken(format_args!("the broker ended it: {:?}", notice.reason_code)));
            }
            _ => {}
        }
        Ok(None)
    }

    async fn publish_news(&mut self) -> Result<()> {
        let news = std::mem::take(&mut *lock(&self.board.news));
        let outcome = |(device, point, record): (usize, String, wirestack_plugin::Record)| {
            Message::live(
                topics::of(&self.board.devices[device].source.name, Kind::Result, &point),
                record.to_string(),
            )
        };
        let outcomes = news.outcomes.into_iter().map(outcome).collect();
        self.publish(news.devices).await?;
        self.send(outcomes).await
    }

    async fn publish(&mut self, devices: impl IntoIterator<Item = usize>) -> Result<()> {
        for device in devices {
            let messages = self.mirror.changes(device, true);
            self.send(messages).await?;
        }
        Ok(())
    }

    async fn send(&mut self, messages: Vec<Message>) -> Result<()> {
        for Message { topic, payload, is_retained } in messages {
            let publish = Publish {
                retain: is_retained,
                ..Publish::new(topic, QoS::AtMostOnce, payload, None)
            };
            if publish.size() > self.max_packet || publish.topic.len() > u16::MAX.into() {
                let topic = String::from_utf8_lossy(&publish.topic);
                if self.oversize.insert(topic.to_string()) {
                    tracing::warn!(
                        "mqtt: {} bytes for {topic} are too long for the broker, and were dropped",
                        publish.size()
                    );
                }
            } else {
                self.queue(Packet::Publish(publish)).await?;
            }
        }
        Ok(())
    }

    /// The codec's buffer is small, so this waits while the broker is behind.
    async fn queue(&mut self, packet: Packet) -> Result<()> {
        timeout(PATIENCE, self.line.feed(packet))
            .await
            .map_err(|_| broken("the broker has stopped reading"))?
            .map_err(broken)
    }

    async fn close(mut self) -> Result<()> {
        self.publish_news().await?;
        self.send(vec![self.mirror.status(false)]).await?;
        for device in 0..self.board.devices.len() {
            let messages = self.mirror.changes(device, false);
            self.send(messages).await?;
        }
        self.queue(Packet::Disconnect(Disconnect::new(DisconnectReasonCode::NormalDisconnection)))
            .await?;
        self.line.close().await.map_err(broken)?;
        // Closing with bytes unread would reset the connection, and lose what was just sent.
        while receive(&mut self.line).await.is_ok() {}
        Ok(())
    }
}
