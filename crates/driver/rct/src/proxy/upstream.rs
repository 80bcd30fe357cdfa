//! The proxy's side towards the inverter: turns, merging and the cache.

use std::{
    collections::HashMap,
    pin::pin,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use futures_util::FutureExt;
use tokio::{
    sync::{Semaphore, SemaphorePermit, watch},
    time::{Instant, timeout, timeout_at},
};
use wirestack_core::sync::lock;
use wirestack_middleware::Event;
use wirestack_rct::{Command, Frame, Oid, PlantAddress};

use super::{
    flight::{Flight, Stage},
    writes::Writes,
};
use crate::{Client, Request};

/// Round trips take up to 250 ms, and pages of history longer. After this a request gives up its
/// turn, though it goes on waiting.
const READ_TURN: Duration = Duration::from_millis(300);
const QUERY_TURN: Duration = Duration::from_secs(1);

type Key = (Command, Option<PlantAddress>, Oid, Vec<u8>);

/// The object that a frame is about, and on which inverter.
pub(super) type Subject = (Option<PlantAddress>, Oid);

pub(super) fn subject(frame: &Frame<'_>) -> Subject {
    (frame.address(), frame.oid())
}

/// A request that is yet to be sent, and the way to tell those who wait for it.
type Departure = (Frame<'static>, watch::Sender<Stage>);

#[derive(Debug)]
pub(super) struct Upstream {
    pub(super) client: Client,
    pub(super) cache: Duration,
    pub(super) allows_writes: bool,
    pub(super) greets: bool,
    pub(super) writes: Writes,
    window: u16,
    turns: Semaphore,
    flights: Mutex<HashMap<Key, Flight>>,
}

impl Upstream {
    pub(super) fn new(client: Client, window: u16) -> Self {
        let window = window.max(1);
        Self {
            client,
            cache: Duration::ZERO,
            allows_writes: false,
            greets: false,
            writes: Writes::default(),
            window,
            turns: Semaphore::new(window.into()),
            flights: Mutex::default(),
        }
    }

    /// Where a request with this address goes.
    pub(super) fn address(&self, asked: Option<PlantAddress>) -> Option<PlantAddress> {
        asked.or(self.client.plant)
    }

    /// Whether it is a write, other than a query of the logger.
    pub(super) fn is_change(&self, request: &Frame<'_>) -> bool {
        let object = self.client.table().by_oid(request.oid());
        let is_logged = object.is_some_and(|object| object.data_type().is_logged());
        request.command().is_write() && !(is_logged && request.payload().len() == 4)
    }

    /// Starts or joins a flight for each request. Several are reads, and go out together.
    pub(super) fn ask(self: &Arc<Self>, requests: &[Frame<'static>]) -> Vec<Flight> {
        let mut known = self.flights();
        known.retain(|key, flight| {
            flight.is_usable(if key.0 == Command::Read { self.cache } else { Duration::ZERO })
        });
        let mut departures = Vec::new();
        let mut flights = Vec::new();
        for request in requests {
            let frame = request.clone().with_address(self.address(request.address()));
            let key = (frame.command(), frame.address(), frame.oid(), frame.payload().to_vec());
            let flight = known.entry(key).or_insert_with(|| {
                let (stage, flight) = Flight::start();
                departures.push((frame, stage));
                flight
            });
            flights.push(flight.clone());
        }
        if departures.len() > 1 {
            tokio::spawn(self.clone().ask_together(departures));
        } else if let Some(only) = departures.pop() {
            tokio::spawn(self.clone().ask_singly(only));
        }
        flights
    }

    /// Forgets what the inverter's other clients may have changed, and what a later answer contradicts.
    pub(super) fn overhear(&self, event: &Event<Frame<'static>>) {
        match event {
            Event::Message(frame) if frame.command().is_write() => {
                self.writes.overhear(frame);
                self.flights().retain(|key, _| key.2 != frame.oid());
            }
            Event::Message(frame) if frame.command().is_response() => {
                self.flights().retain(|_, flight| !flight.is_contradicted_by(frame))
            }
            Event::Message(_) => {}
            _ => self.flights().clear(),
        }
    }

    async fn ask_singly(self: Arc<Self>, (frame, stage): Departure) {
        let is_query = frame.command().is_write();
        let (share, time) =
            if is_query { (self.window.into(), QUERY_TURN) } else { (1, READ_TURN) };
        let turn = self.turns.acquire_many(share).await;
        let mut events = self.client.events();
        let mut call = pin!(self.client.stack.request(Request::relayed(frame, is_query)));
        let early = timeout(time, &mut call).await;
        drop(turn);
        let outcome = match early {
            Ok(outcome) => outcome,
            Err(_) => {
                stage.send_replace(Stage::Overdue);
                call.await
            }
        };
        stage.send_replace(
            outcome.map_or(Stage::Unanswered, |answer| Stage::Answered(Instant::now(), answer)),
        );
        // An answer that was owed to an earlier read has the right one close behind it.
        while let Some(Some(event)) = events.recv().now_or_never() {
            if matches!(&event, Event::Message(frame) if frame.command().is_response()) {
                self.overhear(&event);
            }
        }
    }

    /// Sends reads at once, as their client did, and holds the turn for as long as answers keep coming.
    async fn ask_together(self: Arc<Self>, mut open: Vec<Departure>) {
        let _turn = self.whole_turn().await;
        let mut events = self.client.events();
        let mut reads = open.iter().map(|(read, _)| read.clone());
        let Some(first) = reads.next() else { return };
        // If this fails, every read counts as lost.
        let _ = self.client.stack.send(Request::together(first, reads.collect())).await;
        let mut end = Instant::now() + READ_TURN;
        while !open.is_empty()
            && let Ok(Some(event)) = timeout_at(end, events.recv()).await
        {
            if let Event::Message(answer) = event
                && answer.command().is_response()
            {
                for (_, stage) in open.extract_if(.., |(read, _)| subject(read) == subject(&answer))
                {
                    stage.send_replace(Stage::Answered(Instant::now(), answer.clone()));
                    end = Instant::now() + READ_TURN;
                }
            }
        }
        for (_, stage) in open {
            stage.send_replace(Stage::Lost);
        }
    }

    /// Waits until no other request has a turn.
    pub(super) async fn whole_turn(&self) -> Option<SemaphorePermit<'_>> {
        self.turns.acquire_many(self.window.into()).await.ok()
    }

    pub(super) fn flights(&self) -> MutexGuard<'_, HashMap<Key, Flight>> {
        lock(&self.flights)
    }
}
