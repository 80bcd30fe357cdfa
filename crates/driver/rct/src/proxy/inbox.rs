//! What one client has asked for, and what of it goes next.

use std::{
    collections::{HashSet, VecDeque},
    time::Duration,
};

use futures_util::FutureExt;
use tokio::{io::AsyncReadExt, task::coop::unconstrained, time::Instant};
use wirestack_rct::{Command, Frame};
use wirestack_transport::Stream;

use super::{
    requests::RequestDecoder,
    upstream::{Subject, Upstream, subject},
    writes::Ticket,
};

const MAX_QUEUED: usize = 128;
const READ_SIZE: usize = 1024;
/// The pause between the reads that are asked again, so that absent objects leave room for others.
const REPEAT_PAUSE: Duration = Duration::from_millis(20);

/// What a client does with one turn.
pub(super) enum Turn {
    /// Reads that came together, or a single read or query.
    Ask(Vec<Frame<'static>>),
    Write(Ticket, Frame<'static>),
}

#[derive(Default)]
pub(super) struct Inbox {
    decoder: RequestDecoder,
    requests: VecDeque<(Ticket, Frame<'static>)>,
    /// The reads that a batch has lost. They go singly, when the client has nothing new.
    lost: VecDeque<Frame<'static>>,
    /// The reads since the client's last write that are queued, or in a turn that has not ended.
    open: HashSet<Subject>,
    /// The repeats that were dropped since a request last ended. They take up room, or a flood of
    /// one read would be decoded without a pause.
    repeats: usize,
    /// Since when bytes may have been waiting unread.
    backlog: Option<Instant>,
    pub(super) has_spoken: bool,
    pub(super) is_closed: bool,
}

impl Inbox {
    pub(super) fn has_room(&self) -> bool {
        !self.is_closed && self.requests.len() + self.repeats < MAX_QUEUED
    }

    pub(super) fn is_empty(&self) -> bool {
        self.requests.is_empty() && self.lost.is_empty()
    }

    /// Waits for more requests. It is safe to cancel.
    pub(super) async fn fill(&mut self, stream: &mut Stream, upstream: &Upstream) {
        let mut buffer = [0; READ_SIZE];
        let read = match unconstrained(stream.read(&mut buffer)).now_or_never() {
            Some(read) => read,
            None => {
                self.backlog = None;
                stream.read(&mut buffer).await
            }
        };
        // A client that resets the connection still wants the writes that it sent before.
        let len = read.unwrap_or(0);
        let sent = self.backlog.unwrap_or_else(Instant::now);
        self.has_spoken = true;
        self.is_closed = len == 0;
        for &byte in &buffer[..len] {
            if let Some(request) = self.decoder.push(byte) {
                self.add(upstream.writes.ticket(sent), request);
            }
        }
        self.backlog = (len == READ_SIZE || !self.has_room()).then_some(sent);
    }

    fn add(&mut self, ticket: Ticket, request: Frame<'static>) {
        if request.command().is_write() {
            // A read after a write needs an answer of its own.
            self.open.clear();
        } else if request.command() == Command::Read && !self.open.insert(subject(&request)) {
            self.repeats += 1;
            return;
        }
        self.lost.retain(|lost| *lost != request);
        self.requests.push_back((ticket, request));
    }

    /// Notes that the same read, if it comes again, is a new one.
    pub(super) fn close(&mut self, request: &Frame<'_>) {
        self.repeats = 0;
        let is_queued = self.requests.iter().any(|(_, queued)| queued == request);
        if !is_queued {
            self.open.remove(&subject(request));
        }
    }

    pub(super) fn ask_again(&mut self, request: Frame<'static>) {
        if !self.is_closed && self.lost.len() < MAX_QUEUED && !self.lost.contains(&request) {
            self.lost.push_back(request);
        }
    }

    /// How long the next turn waits.
    pub(super) fn pause(&self) -> Option<Duration> {
        self.requests.is_empty().then_some(REPEAT_PAUSE)
    }

    pub(super) fn next(&mut self, upstream: &Upstream) -> Option<Turn> {
        let Some((ticket, first)) = self.requests.pop_front() else {
            return self
                .lost
                .pop_front()
                .filter(|_| !self.is_closed)
                .map(|read| Turn::Ask(vec![read]));
        };
        if upstream.is_change(&first) {
            return Some(Turn::Write(ticket, first));
        }
        let mut batch = vec![first];
        // A query of the logger is a write on the wire, and runs alone.
        while !batch[0].command().is_write()
            && let Some((_, read)) =
                self.requests.pop_front_if(|(_, next)| !next.command().is_write())
        {
            batch.push(read);
        }
        // A client that left long ago wants no more answers.
        let is_late = ticket.age() > upstream.client.stack.settings().timeout();
        (!(is_late && self.is_closed)).then_some(Turn::Ask(batch))
    }
}
