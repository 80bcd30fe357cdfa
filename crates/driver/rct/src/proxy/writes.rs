//! Passing writes on. Settings are confirmed and repeated, since most clients never read back.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};
use wirestack_core::sync::lock;
use wirestack_middleware::Event;
use wirestack_rct::{Access, Command, DataType, Frame, Value};

use super::{
    flight::{Flight, Stage},
    upstream::{Subject, Upstream, subject},
};
use crate::write::SETTLE;

/// A write that is older than this may no longer be wanted, and is neither sent nor repeated.
const MAX_AGE: Duration = Duration::from_secs(30);
/// If four in five are lost, this leaves one write in 7,500 undone.
const MAX_SENDS: usize = 40;

/// When a request came. Later ones compare as greater.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(Instant, u64);

impl Ticket {
    pub(super) fn age(self) -> Duration {
        self.0.elapsed()
    }
}

/// The newest write to each object.
#[derive(Debug, Default)]
pub(super) struct Writes {
    count: AtomicU64,
    newest: Mutex<HashMap<Subject, (Ticket, Vec<u8>)>>,
}

impl Writes {
    pub(super) fn ticket(&self, time: Instant) -> Ticket {
        Ticket(time, self.count.fetch_add(1, Ordering::Relaxed))
    }

    /// Notes a write, unless a newer one is known. It returns whether this is the newest.
    fn claim(&self, ticket: Ticket, write: &Frame<'_>) -> bool {
        let mut newest = lock(&self.newest);
        newest.retain(|_, (ticket, _)| ticket.age() <= MAX_AGE);
        let is_newest = newest.get(&subject(write)).is_none_or(|(other, _)| *other <= ticket);
        if is_newest {
            newest.insert(subject(write), (ticket, write.payload().into()));
        }
        is_newest
    }

    /// Notes a write that went to the inverter directly. One with our own value may be an echo.
    pub(super) fn overhear(&self, write: &Frame<'_>) {
        let is_echo = lock(&self.newest)
            .get(&subject(write))
            .is_some_and(|(_, payload)| payload == write.payload());
        if !is_echo {
            self.claim(self.ticket(Instant::now()), write);
        }
    }
}

impl Upstream {
    /// Passes a write on. The flight ends once it has been sent; the repeats go on by themselves.
    pub(super) fn write(self: &Arc<Self>, ticket: Ticket, write: &Frame<'static>) -> Flight {
        let write = write.clone().with_address(self.address(write.address()));
        let (stage, flight) = Flight::start();
        tokio::spawn(self.clone().see_through(ticket, write, stage));
        flight
    }

    pub(super) fn report_dropped(&self, write: &Frame<'_>, why: &str) {
        let object = self.client.table().by_oid(write.oid());
        let name = object.map_or_else(|| write.oid().to_string(), |object| object.name().into());
        tracing::warn!("a client's write to {name} was dropped; {why}");
    }

    async fn see_through(
        self: Arc<Self>,
        ticket: Ticket,
        write: Frame<'static>,
        stage: watch::Sender<Stage>,
    ) {
        let sent = self.send(ticket, &write).await;
        stage.send_replace(sent.clone().unwrap_or(Stage::Unanswered));
        // Only a setting is known to be harmless twice.
        let setting = self
            .client
            .table()
            .by_oid(write.oid())
            .filter(|object| object.access() == Access::Setting);
        let outcome = match (sent, setting) {
            (Ok(_) | Err(Unsent::Unreachable), Some(setting)) => {
                self.confirm(ticket, &write, setting.data_type()).await
            }
            (sent, _) => sent.map(drop),
        };
        if let Err(unsent) = outcome {
            self.report_dropped(&write, unsent.reason());
        }
    }

    async fn confirm(
        self: &Arc<Self>,
        ticket: Ticket,
        write: &Frame<'static>,
        data_type: DataType,
    ) -> Result<(), Unsent> {
        let Ok(wanted) = data_type.decode(write.payload()) else { return Ok(()) };
        let mut before = None;
        for _ in 1..MAX_SENDS {
            match self.read_back(write, data_type).await {
                Some(held) if held == wanted => return Ok(()),
                // A third value shows a write that we did not hear.
                Some(held) if *before.get_or_insert(held.clone()) != held => {
                    return Err(Unsent::Superseded);
                }
                Some(_) => match self.send(ticket, write).await {
                    Ok(_) | Err(Unsent::Unreachable) => {}
                    Err(unsent) => return Err(unsent),
                },
                None if ticket.age() > MAX_AGE => break,
                None => tokio::time::sleep(Duration::from_secs(1)).await,
            }
        }
        Err(Unsent::Unconfirmed)
    }

    async fn read_back(
        self: &Arc<Self>,
        write: &Frame<'static>,
        data_type: DataType,
    ) -> Option<Value> {
        let read = Frame::new(Command::Read, write.oid(), Vec::new()).with_address(write.address());
        match self.ask(&[read]).pop()?.at_end().await.1 {
            Stage::Answered(_, answer) => data_type.decode(answer.payload()).ok(),
            _ => None,
        }
    }

    /// Sends a write once, in a turn of its own, and gives the inverter's answer if there is one.
    async fn send(&self, ticket: Ticket, write: &Frame<'static>) -> Result<Stage, Unsent> {
        let _turn = self.whole_turn().await;
        if ticket.age() > MAX_AGE {
            return Err(Unsent::Late);
        }
        if !self.writes.claim(ticket, write) {
            return Err(Unsent::Superseded);
        }
        let mut events = self.client.events();
        // One write can change other objects too, so no earlier read may answer a later request.
        self.flights().clear();
        self.client
            .stack
            .send(self.client.write_request(write))
            .await
            .map_err(|_| Unsent::Unreachable)?;
        let end = Instant::now() + SETTLE;
        let mut stage = Stage::Unanswered;
        while let Ok(Some(event)) = timeout_at(end, events.recv()).await {
            if let Event::Message(reply) = event
                && reply.command().is_response()
                && subject(&reply) == subject(write)
            {
                stage = Stage::Answered(end, reply);
            }
        }
        Ok(stage)
    }
}

#[derive(Clone, Copy)]
enum Unsent {
    Late,
    Superseded,
    Unreachable,
    Unconfirmed,
}

impl Unsent {
    fn reason(self) -> &'static str {
        match self {
            Self::Late => "it was not through within 30 s",
            Self::Superseded => "a newer one has come",
            Self::Unreachable => "the inverter could not be reached",
            Self::Unconfirmed => "the inverter was not seen to take it",
        }
    }
}
