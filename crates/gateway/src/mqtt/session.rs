//! What is said on one connection: values go out, and commands come in.

use std::{collections::HashSet, convert::Infallible, sync::Arc, time::Duration};

use tokio::time::{Instant, MissedTickBehavior, interval};
use wirestack_core::{Error, Result};

use super::{
    SETTLED,
    codec::{Incoming, Outgoing, Reason},
    discovery,
    line::{Line, REPLY_TIMEOUT, broken, ended},
    mirror::Mirror,
    topics::{self, Kind, Message, OFFLINE, ONLINE},
};
use crate::{
    board::{Board, Entry, Roster, log_span},
    broker::{Broker, Version},
    lock,
};

/// How often values are checked for having gone stale.
const SWEEP: Duration = Duration::from_secs(1);
pub(super) const NO_COMMANDS: &str = "MQTT 3.1.1 cannot always tell a retained message from a \
    command; set `commands_on_mqtt3 = true` to accept that";

pub(super) struct Session<'a> {
    broker: &'a Broker,
    board: &'a Board,
    line: Line,
    mirror: Mirror<'a>,
    /// The devices that this session knows of.
    roster: Arc<Roster>,
    /// The devices whose topics it has subscribed to.
    subscribed: HashSet<String>,
    /// The broker's reason for ending it.
    reason: Option<Reason>,
}

pub(super) struct Ending {
    pub(super) error: Error,
    /// It is there if the broker gave one.
    pub(super) reason: Option<Reason>,
}

impl<'a> Session<'a> {
    pub(super) fn new(broker: &'a Broker, board: &'a Board, line: Line) -> Self {
        Self {
            broker,
            board,
            mirror: Mirror::new(broker, line.abilities.has_retain),
            line,
            roster: Arc::default(),
            subscribed: HashSet::new(),
            reason: None,
        }
    }

    /// Runs until the connection fails.
    pub(super) async fn serve(&mut self) -> Ending {
        let Err(error) = self.run().await;
        if self.reason.is_none() {
            self.reason = self.line.last_words().await;
        }
        Ending { error, reason: self.reason.filter(|reason| reason.is_telling()) }
    }

    async fn run(&mut self) -> Result<Infallible> {
        // This comes before any config is published, so that we see what earlier runs left.
        for filter in discovery::filters(self.broker) {
            self.line.subscribe(None, vec![filter]).await?;
        }
        self.publish_news().await?;
        self.publish_all().await?;
        // This comes last, since what the broker holds of the devices counts only from now on.
        self.line.publish(None, vec![self.mirror.status(ONLINE)]).await?;

        let start = Instant::now();
        let mut pinged = start;
        let mut heard = start;
        let mut sweeps = interval(SWEEP);
        sweeps.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            self.line.flush().await?;
            tokio::select! {
                packet = self.line.receive() => {
                    heard = Instant::now();
                    self.hear(packet?).await?;
                }
                () = self.board.has_news.notified() => self.publish_news().await?,
                _ = sweeps.tick() => {
                    if heard.elapsed() > self.line.ping_every + REPLY_TIMEOUT {
                        return Err(broken("the broker has stopped answering"));
                    }
                    if pinged.elapsed() + SWEEP >= self.line.ping_every {
                        pinged = Instant::now();
                        self.line.queue(Outgoing::Ping).await?;
                    }
                    self.publish_news().await?;
                    let own = self.mirror.sweep(&self.roster, start.elapsed() > SETTLED);
                    self.line.publish(None, own).await?;
                    self.publish_all().await?;
                }
            }
        }
    }

    async fn hear(&mut self, packet: Incoming) -> Result<()> {
        match packet {
            Incoming::Publish { topic, payload, is_retained } => match str::from_utf8(&topic) {
                Ok(topic) => self.hear_message(topic, &payload, is_retained).await,
                Err(_) => Ok(()),
            },
            Incoming::Disconnect(reason) => {
                self.reason = Some(reason);
                Err(ended(reason))
            }
            _ => Ok(()),
        }
    }

    async fn hear_message(&mut self, topic: &str, payload: &[u8], is_retained: bool) -> Result<()> {
        let roster = self.roster.clone();
        let subject = |kind| {
            let (device, point) = topics::parse(self.broker, topic, kind)?;
            Some((roster.get(&device)?, point))
        };
        if let Some((entry, point)) = subject(Kind::Set) {
            // An empty retained message only clears an earlier one.
            if !(is_retained && payload.is_empty()) {
                self.take_command(entry, &point, payload, is_retained);
            }
        } else if let Some((entry, point)) = subject(Kind::Available) {
            let name = &entry.source.name;
            if is_retained && payload == ONLINE.as_bytes() {
                self.line.publish(Some(name), self.mirror.correction(name, &point)).await?;
            }
        } else if discovery::is_birth(self.broker, topic) {
            self.mirror.repeat_for_newcomer();
        } else if is_retained {
            self.mirror.note_config(topic, payload, self.board);
        }
        Ok(())
    }

    fn take_command(&self, entry: &Entry, point: &str, payload: &[u8], is_retained: bool) {
        let is_v3 = self.line.abilities.version == Version::V3;
        // In MQTT 3.1.1, this is also how the clearing of a retained message arrives.
        if is_v3 && payload.is_empty() {
            return;
        }
        let submitted = match str::from_utf8(payload) {
            _ if is_retained => Err(Error::input("a retained message is never taken as a command")),
            _ if is_v3 && !self.broker.allows_commands_on_mqtt3 => Err(Error::input(NO_COMMANDS)),
            Ok(value) => entry.submit(point, value),
            Err(_) => Err(Error::input("the value is not UTF-8")),
        };
        if let Err(error) = submitted {
            let _entered = log_span(&entry.source.name).entered();
            self.board.conclude(entry, point, &Err(error));
        }
    }

    /// Takes up the devices that a reload has added, and withdraws those that it has removed.
    async fn follow_roster(&mut self) -> Result<()> {
        let roster = self.board.roster();
        if Arc::ptr_eq(&roster, &self.roster) {
            return Ok(());
        }
        for entry in &std::mem::replace(&mut self.roster, roster.clone()).entries {
            let name = &entry.source.name;
            match roster.get(name) {
                Some(successor) if Arc::ptr_eq(entry, successor) => {}
                Some(_) => self.mirror.reconsider(name),
                None => self.line.publish(Some(name), self.mirror.withdraw(name)).await?,
            }
        }
        for name in roster.entries.iter().map(|entry| &entry.source.name) {
            if self.subscribed.insert(name.clone()) {
                let filters =
                    [Kind::Available, Kind::Set].map(|kind| topics::all(self.broker, name, kind));
                self.line.subscribe(Some(name), filters.into()).await?;
            }
        }
        Ok(())
    }

    async fn publish_news(&mut self) -> Result<()> {
        self.follow_roster().await?;
        let news = std::mem::take(&mut *lock(&self.board.news));
        for outcome in &news.outcomes {
            // After a refusal, this puts the owner's control back where the device is.
            self.mirror.repeat_state(&outcome.device, &outcome.point);
        }
        for name in news.devices {
            if let Some(entry) = self.roster.get(&name) {
                self.line.publish(Some(&name), self.mirror.changes(entry)).await?;
            }
        }
        for outcome in news.outcomes {
            let topic = topics::of(self.broker, &outcome.device, Kind::Result, &outcome.point);
            let message = Message::new(Kind::Result, topic, outcome.report.to_string());
            self.line.publish(Some(&outcome.device), vec![message]).await?;
        }
        Ok(())
    }

    async fn publish_all(&mut self) -> Result<()> {
        for entry in &self.roster.entries {
            self.line.publish(Some(&entry.source.name), self.mirror.changes(entry)).await?;
        }
        Ok(())
    }

    pub(super) async fn close(mut self) -> Result<()> {
        self.publish_news().await?;
        self.line.publish(None, vec![self.mirror.status(OFFLINE)]).await?;
        for name in self.roster.entries.iter().map(|entry| &entry.source.name) {
            self.line.publish(Some(name), self.mirror.farewell(name)).await?;
        }
        self.line.close().await
    }
}
