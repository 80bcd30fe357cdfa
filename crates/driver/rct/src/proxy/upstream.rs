//! The proxy's side towards the inverter: turns, merging and the cache.

use std::{
    collections::HashMap,
    pin::pin,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use futures_util::FutureExt;
use tokio::{
    sync::{Semaphore, watch},
    time::{Instant, timeout, timeout_at},
};
use wirestack_core::sync::lock;
use wirestack_middleware::Event;
use wirestack_rct::{Command, Frame, Oid, PlantAddress};

use crate::{Client, Request, write::SETTLE};

/// Round trips take up to 250 ms, and pages of history longer. After this a request gives up its
/// turn, though it goes on waiting.
const READ_TURN: Duration = Duration::from_millis(300);
const QUERY_TURN: Duration = Duration::from_secs(1);

type Key = (Command, Option<PlantAddress>, Oid, Vec<u8>);

#[derive(Debug, Clone)]
enum Stage {
    Started,
    Overdue,
    Ended(Option<(Instant, Frame<'static>)>),
}

/// A request on its way, which any number of clients can wait for.
#[derive(Debug, Clone)]
pub(super) struct Flight(watch::Receiver<Stage>);

impl Flight {
    pub(super) async fn answer(mut self) -> Option<Frame<'static>> {
        match &*self.0.wait_for(|stage| matches!(stage, Stage::Ended(_))).await.ok()? {
            Stage::Ended(Some((_, frame))) => Some(frame.clone()),
            _ => None,
        }
    }

    pub(super) fn is_overdue(&self) -> bool {
        matches!(*self.0.borrow(), Stage::Overdue)
    }

    fn is_contradicted_by(&self, later: &Frame<'_>) -> bool {
        matches!(&*self.0.borrow(), Stage::Ended(Some((_, answer)))
            if (answer.address(), answer.oid()) == (later.address(), later.oid()) && answer.payload() != later.payload())
    }

    fn is_usable(&self, cache: Duration) -> bool {
        match &*self.0.borrow() {
            Stage::Ended(answer) => answer.as_ref().is_some_and(|(time, _)| time.elapsed() < cache),
            _ => true,
        }
    }
}

#[derive(Debug)]
pub(super) struct Upstream {
    pub(super) client: Client,
    pub(super) cache: Duration,
    pub(super) allows_writes: bool,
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

    /// Starts or joins a request, and waits until it is answered or overdue. It is `None` for a
    /// write that is not allowed.
    pub(super) async fn start(self: &Arc<Self>, request: &Frame<'static>) -> Option<Flight> {
        let frame = request.clone().with_address(self.address(request.address()));
        let is_query = frame.command().is_write() && !self.is_change(&frame);
        let (stage, receiver) = watch::channel(Stage::Started);
        let mut flight = Flight(receiver);
        if self.is_change(&frame) {
            self.allows_writes.then_some(())?;
            stage.send_replace(Stage::Ended(self.write(frame).await));
            return Some(flight);
        }
        {
            let key = (frame.command(), frame.address(), frame.oid(), frame.payload().to_vec());
            let mut flights = self.flights();
            flights.retain(|key, flight| {
                flight.is_usable(if key.0 == Command::Read { self.cache } else { Duration::ZERO })
            });
            match flights.get(&key) {
                Some(earlier) => flight = earlier.clone(),
                None => {
                    flights.insert(key, flight.clone());
                    tokio::spawn(self.clone().ask(frame, is_query, stage));
                }
            }
        }
        let _ = flight.0.wait_for(|stage| !matches!(stage, Stage::Started)).await;
        Some(flight)
    }

    /// Forgets what the inverter's other clients may have changed, and what a later answer contradicts.
    pub(super) fn overhear(&self, event: &Event<Frame<'static>>) {
        match event {
            Event::Message(frame) if frame.command().is_write() => {
                self.flights().retain(|key, _| key.2 != frame.oid())
            }
            Event::Message(frame) if frame.command().is_response() => {
                self.flights().retain(|_, flight| !flight.is_contradicted_by(frame))
            }
            Event::Message(_) => {}
            _ => self.flights().clear(),
        }
    }

    async fn ask(
        self: Arc<Self>,
        frame: Frame<'static>,
        is_query: bool,
        stage: watch::Sender<Stage>,
    ) {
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
        stage.send_replace(Stage::Ended(outcome.ok().map(|answer| (Instant::now(), answer))));
        // An answer that was owed to an earlier read has the right one close behind it.
        while let Some(Some(event)) = events.recv().now_or_never() {
            if matches!(&event, Event::Message(frame) if frame.command().is_response()) {
                self.overhear(&event);
            }
        }
    }

    /// One write can change other objects too, so no earlier read may answer a later request.
    async fn write(&self, frame: Frame<'static>) -> Option<(Instant, Frame<'static>)> {
        let _turn = self.turns.acquire_many(self.window.into()).await;
        let mut events = self.client.events();
        self.flights().clear();
        self.client.stack.send(self.client.write_request(&frame)).await.ok()?;
        let (end, mut answer) = (Instant::now() + SETTLE, None);
        while let Ok(Some(event)) = timeout_at(end, events.recv()).await {
            if let Event::Message(reply) = event
                && reply.command().is_response()
                && (reply.address(), reply.oid()) == (frame.address(), frame.oid())
            {
                answer = Some((end, reply));
            }
        }
        answer
    }

    fn flights(&self) -> MutexGuard<'_, HashMap<Key, Flight>> {
        lock(&self.flights)
    }
}
