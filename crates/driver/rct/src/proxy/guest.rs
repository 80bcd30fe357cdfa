//! The proxy's side towards one client.

use std::{collections::HashSet, sync::Arc, time::Duration};

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use tokio::{
    task::coop::consume_budget,
    time::{Instant, sleep, sleep_until, timeout},
};
use wirestack_middleware::Event;
use wirestack_rct::{Command, Frame, Oid};
use wirestack_transport::{Stream, send};

use super::{
    flight::{Flight, Stage},
    inbox::{Inbox, Turn},
    upstream::{Subject, Upstream, subject},
};

const MAX_PERIODIC: usize = 64;
/// How long a client may leave its answers unread.
const PATIENCE: Duration = Duration::from_secs(10);
/// evcc waits for a byte before it sends any, and other clients fail if one comes at once.
const GREETING_AFTER: Duration = Duration::from_secs(2);

/// Requests as the client sent them, each with the stage that it has reached.
type Waiting = FuturesUnordered<BoxFuture<'static, (Frame<'static>, Flight, Stage)>>;

pub(super) struct Guest {
    upstream: Arc<Upstream>,
    stream: Stream,
    inbox: Inbox,
    /// The requests of the present turn. The next turn begins when this is empty.
    in_turn: Waiting,
    /// The requests that have given up their turn, and may still be answered.
    overdue: Waiting,
    periodic: HashSet<Subject>,
    /// The objects whose dropped writes have been logged.
    reported: HashSet<Oid>,
    is_deaf: bool,
}

impl Guest {
    pub(super) fn new(upstream: Arc<Upstream>, stream: Stream) -> Self {
        Self {
            upstream,
            stream,
            inbox: Inbox::default(),
            in_turn: Waiting::new(),
            overdue: Waiting::new(),
            periodic: HashSet::new(),
            reported: HashSet::new(),
            is_deaf: false,
        }
    }

    /// Serves the client until it has left and its writes have been passed on.
    pub(super) async fn attend(mut self) {
        let mut events = self.upstream.client.events();
        let greeting_time = Instant::now() + GREETING_AFTER;
        while !(self.inbox.is_closed
            && self.inbox.is_empty()
            && self.in_turn.is_empty()
            && self.overdue.is_empty())
        {
            // A flood is always ready to be read, and would never let another task run.
            consume_budget().await;
            let is_ready = self.in_turn.is_empty() && !self.inbox.is_empty();
            let has_room = self.inbox.has_room();
            let owes_greeting = self.upstream.greets && !self.inbox.has_spoken;
            let pause = self.inbox.pause();
            tokio::select! {
                biased;
                Some((request, flight, stage)) = self.in_turn.next() => self.advance(request, flight, stage).await,
                Some((request, flight, stage)) = self.overdue.next() => self.advance(request, flight, stage).await,
                Some(event) = events.recv() => self.overhear(event).await,
                () = wait(pause), if is_ready => self.take_turn(),
                () = self.inbox.fill(&mut self.stream, &self.upstream), if has_room => {}
                () = sleep_until(greeting_time), if owes_greeting => {
                    self.inbox.has_spoken = true;
                    self.send(&[0]).await;
                }
            }
        }
    }

    fn take_turn(&mut self) {
        let started = match self.inbox.next(&self.upstream) {
            Some(Turn::Ask(requests)) => {
                for request in &requests {
                    if request.command() == Command::ReadPeriodically
                        && self.periodic.len() < MAX_PERIODIC
                    {
                        self.periodic.insert(subject(request));
                    }
                }
                self.upstream.ask(&requests).into_iter().zip(requests).collect()
            }
            Some(Turn::Write(ticket, write)) if self.upstream.allows_writes => {
                vec![(self.upstream.write(ticket, &write), write)]
            }
            Some(Turn::Write(_, write)) => {
                if self.reported.len() < MAX_PERIODIC && self.reported.insert(write.oid()) {
                    self.upstream.report_dropped(&write, "--allow-writes passes writes on");
                }
                Vec::new()
            }
            None => Vec::new(),
        };
        for (flight, request) in started {
            self.in_turn
                .push(flight.after_turn().map(|(flight, stage)| (request, flight, stage)).boxed());
        }
    }

    async fn advance(&mut self, request: Frame<'static>, flight: Flight, stage: Stage) {
        match stage {
            // It stays open: the client's own repeats would each get the one late answer.
            Stage::Overdue => {
                return self
                    .overdue
                    .push(flight.at_end().map(|(flight, stage)| (request, flight, stage)).boxed());
            }
            Stage::Lost => self.inbox.ask_again(request.clone()),
            Stage::Answered(_, answer) => self.answer(answer.with_address(request.address())).await,
            Stage::Started | Stage::Unanswered => {}
        }
        self.inbox.close(&request);
    }

    /// Passes on the pushed values that the client has registered for.
    async fn overhear(&mut self, event: Event<Frame<'static>>) {
        match event {
            Event::Message(frame) if frame.command().is_response() => {
                let is_wanted = |&asked: &_| {
                    self.upstream.address(asked) == frame.address()
                        && self.periodic.contains(&(asked, frame.oid()))
                };
                if let Some(asked) = [frame.address(), None].into_iter().find(is_wanted) {
                    self.answer(frame.with_address(asked)).await;
                }
            }
            // Its periodic reads have ended, and only hanging up makes it ask again.
            Event::Disconnected if !self.periodic.is_empty() => self.inbox.is_closed = true,
            _ => {}
        }
    }

    async fn answer(&mut self, answer: Frame<'static>) {
        let mut bytes = Vec::new();
        if answer.long_if_needed().encode(&mut bytes).is_ok() {
            self.send(&bytes).await;
        }
    }

    async fn send(&mut self, bytes: &[u8]) {
        if !self.is_deaf {
            let outcome = timeout(PATIENCE, send(&mut self.stream, bytes)).await;
            // After a hang-up there may be writes left to read. One that only stops reading is dropped.
            self.inbox.is_closed |= outcome.is_err();
            self.is_deaf = !matches!(outcome, Ok(Ok(())));
        }
    }
}

async fn wait(pause: Option<Duration>) {
    if let Some(pause) = pause {
        sleep(pause).await;
    }
}
