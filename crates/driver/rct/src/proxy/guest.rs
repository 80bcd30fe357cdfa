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

/// An inverter takes no more periodic reads than this.
const MAX_PERIODIC: usize = 64;
/// So many objects are named in the log for one client's dropped writes.
const MAX_REPORTED: usize = 64;
/// How long a client may leave its answers unread.
const SEND_TIMEOUT: Duration = Duration::from_secs(10);
/// evcc waits for a byte before it sends any, and other clients fail if one comes at once.
const GREETING_AFTER: Duration = Duration::from_secs(2);

/// A request whose flight has reached another stage.
struct Progress {
    /// As the client sent it, so with the client's own plant address.
    request: Frame<'static>,
    flight: Flight,
    stage: Stage,
}

type Waiting = FuturesUnordered<BoxFuture<'static, Progress>>;

fn watch(
    request: Frame<'static>,
    wait: impl Future<Output = (Flight, Stage)> + Send + 'static,
) -> BoxFuture<'static, Progress> {
    wait.map(|(flight, stage)| Progress { request, flight, stage }).boxed()
}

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
    cannot_be_sent_to: bool,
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
            cannot_be_sent_to: false,
        }
    }

    /// Serves the client until it has left and its writes have been passed on.
    pub(super) async fn attend(mut self) {
        let mut events = self.upstream.client.events();
        let greeting_time = Instant::now() + GREETING_AFTER;
        while !self.is_done() {
            // A flood is always ready to be read, and would never let another task run.
            consume_budget().await;
            let may_take_turn = self.in_turn.is_empty() && !self.inbox.is_empty();
            let pause = self.inbox.pause();
            let has_room = self.inbox.has_room();
            let owes_greeting = self.upstream.greets && !self.inbox.has_spoken;
            tokio::select! {
                // The order matters. Work that is under way comes before new work, so that a client
                // which never stops sending still gets its answers.
                biased;
                Some(progress) = self.in_turn.next() => self.advance(progress).await,
                Some(progress) = self.overdue.next() => self.advance(progress).await,
                Some(event) = events.recv() => self.overhear(event).await,
                () = wait(pause), if may_take_turn => self.take_turn(),
                () = self.inbox.fill(&mut self.stream, &self.upstream), if has_room => {}
                () = sleep_until(greeting_time), if owes_greeting => self.greet().await,
            }
        }
    }

    /// A client that has hung up is not done yet, since many send a write and leave at once.
    fn is_done(&self) -> bool {
        let has_work =
            !self.inbox.is_empty() || !self.in_turn.is_empty() || !self.overdue.is_empty();
        self.inbox.is_closed && !has_work
    }

    async fn greet(&mut self) {
        // It is greeted only once.
        self.inbox.has_spoken = true;
        self.send(&[0]).await;
    }

    fn take_turn(&mut self) {
        match self.inbox.next(&self.upstream) {
            Some(Turn::Ask(requests)) => self.ask(requests),
            Some(Turn::Write(ticket, write)) if self.upstream.allows_writes => {
                let flight = self.upstream.write(ticket, &write);
                self.in_turn.push(watch(write, flight.after_turn()));
            }
            Some(Turn::Write(_, write)) => self.drop_write(&write),
            None => {}
        }
    }

    fn ask(&mut self, requests: Vec<Frame<'static>>) {
        let flights = self.upstream.ask(&requests);
        for (request, flight) in requests.into_iter().zip(flights) {
            let is_periodic = request.command() == Command::ReadPeriodically;
            if is_periodic && self.periodic.len() < MAX_PERIODIC {
                self.periodic.insert(subject(&request));
            }
            self.in_turn.push(watch(request, flight.after_turn()));
        }
    }

    /// Clients repeat their writes, so each object is logged only once.
    fn drop_write(&mut self, write: &Frame<'_>) {
        if self.reported.len() < MAX_REPORTED && self.reported.insert(write.oid()) {
            self.upstream.report_dropped(write, "--allow-writes passes writes on");
        }
    }

    async fn advance(&mut self, Progress { request, flight, stage }: Progress) {
        match stage {
            Stage::Overdue => {
                // The read stays open in the inbox, which so drops the client's repeats of it.
                // Otherwise each repeat would get a copy of the one late answer.
                self.overdue.push(watch(request, flight.at_end()));
                return;
            }
            Stage::Lost => self.inbox.ask_again(request.clone()),
            Stage::Answered(_, answer) => self.answer(answer.with_address(request.address())).await,
            // The protocol has no way to say no, so the client is left to its own timeout.
            Stage::Started | Stage::Unanswered => {}
        }
        self.inbox.close(&request);
    }

    /// Passes on the pushed values that the client has registered for.
    async fn overhear(&mut self, event: Event<Frame<'static>>) {
        match event {
            Event::Message(frame) if frame.command().is_response() => {
                // A client that named no plant address means the proxy's own inverter.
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
        if self.cannot_be_sent_to {
            return;
        }
        match timeout(SEND_TIMEOUT, send(&mut self.stream, bytes)).await {
            Ok(Ok(())) => {}
            // It has hung up, but may have sent writes that we have yet to read.
            Ok(Err(_)) => self.cannot_be_sent_to = true,
            // It has only stopped reading, and is dropped.
            Err(_) => {
                self.cannot_be_sent_to = true;
                self.inbox.is_closed = true;
            }
        }
    }
}

async fn wait(pause: Option<Duration>) {
    if let Some(pause) = pause {
        sleep(pause).await;
    }
}
