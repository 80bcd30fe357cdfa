//! The proxy's side towards one client.

use std::{
    collections::{HashSet, VecDeque},
    io,
    sync::Arc,
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use tokio::{
    io::AsyncReadExt,
    task::coop::{consume_budget, unconstrained},
    time::{Instant, sleep_until, timeout},
};
use wirestack_core::{Decoded, Decoder};
use wirestack_middleware::Event;
use wirestack_rct::{Command, Frame, FrameDecoder, Message};
use wirestack_transport::{Stream, send};

use super::upstream::Upstream;

/// How many of a client's requests may be overdue before its next has to wait.
const MAX_OVERDUE: usize = 4;
const MAX_QUEUED: usize = 64;
const MAX_PERIODIC: usize = 64;
const READ_SIZE: usize = 1024;
/// How long a client may leave its answers unread.
const PATIENCE: Duration = Duration::from_secs(10);
/// After a request that went unanswered, a client waits so many times as long as it held up the others.
const PENALTY: u32 = 4;
const MAX_PENALTY: Duration = Duration::from_secs(4);

/// The requests that wait for their turn, each with the earliest time at which it may have been sent.
#[derive(Default)]
struct Inbox {
    decoder: FrameDecoder,
    requests: VecDeque<(Instant, Frame<'static>)>,
    /// Since when bytes may have been waiting unread.
    backlog: Option<Instant>,
    is_closed: bool,
}

impl Inbox {
    fn has_room(&self) -> bool {
        !self.is_closed && self.requests.len() < MAX_QUEUED
    }

    /// Waits for more requests. It is safe to cancel.
    async fn fill(&mut self, stream: &mut Stream) -> io::Result<()> {
        let mut buffer = [0; READ_SIZE];
        let len = match unconstrained(stream.read(&mut buffer)).now_or_never() {
            Some(len) => len?,
            None => {
                self.backlog = None;
                stream.read(&mut buffer).await?
            }
        };
        self.take(&buffer[..len]);
        Ok(())
    }

    fn take(&mut self, bytes: &[u8]) {
        let sent = self.backlog.unwrap_or_else(Instant::now);
        self.is_closed = bytes.is_empty();
        self.decoder.feed(bytes, |_, item| match item {
            Decoded::Frame(Message::Frame(frame)) if !frame.command().is_response() => {
                self.requests.push_back((sent, frame.into_owned()))
            }
            _ => {}
        });
        self.backlog = (bytes.len() == READ_SIZE || !self.has_room()).then_some(sent);
    }

    /// A write that has waited could undo a newer one, and a client that has left wants no more answers.
    fn next(&mut self, upstream: &Upstream) -> Option<Frame<'static>> {
        let (sent, request) = self.requests.pop_front()?;
        let is_late = sent.elapsed() > upstream.client.stack.settings().timeout();
        if is_late && upstream.is_change(&request) {
            warn_of_write(upstream, &request, "it had waited too long");
            return None;
        }
        (!is_late || !self.is_closed).then_some(request)
    }
}

/// Takes one client's requests in order. The next starts when the last is answered or overdue.
pub(super) async fn attend(upstream: Arc<Upstream>, mut stream: Stream) -> io::Result<()> {
    let (mut inbox, mut answers) = (Inbox::default(), FuturesUnordered::new());
    let (mut events, mut periodic) = (upstream.client.events(), HashSet::new());
    let (mut next_turn, mut has_warned) = (None, false);
    while !inbox.is_closed || !inbox.requests.is_empty() || !answers.is_empty() {
        // A flood is always ready to be read, and would never let another task run.
        consume_budget().await;
        let has_room = inbox.has_room();
        let is_ready = !inbox.requests.is_empty() && answers.len() < MAX_OVERDUE;
        let answer = tokio::select! {
            biased;
            Some(answer) = answers.next() => {
                next_turn = next_turn.filter(|_| Option::is_none(&answer));
                answer
            }
            Some(event) = events.recv() => match event {
                Event::Message(frame) if frame.command().is_response() => {
                    let is_wanted = |&asked: &_| upstream.address(asked) == frame.address() && periodic.contains(&(asked, frame.oid()));
                    [frame.address(), None].into_iter().find(is_wanted).map(|asked| frame.with_address(asked))
                }
                // Its periodic reads have ended, and only this makes it ask again.
                Event::Disconnected if !periodic.is_empty() => break,
                _ => None,
            },
            filled = inbox.fill(&mut stream), if has_room => filled.map(|()| None)?,
            () = wait(next_turn), if is_ready => {
                let Some(request) = inbox.next(&upstream) else { continue };
                if request.command() == Command::ReadPeriodically && periodic.len() < MAX_PERIODIC {
                    periodic.insert((request.address(), request.oid()));
                }
                let start = Instant::now();
                let Some(flight) = upstream.start(&request).await else {
                    if !std::mem::replace(&mut has_warned, true) {
                        warn_of_write(&upstream, &request, "--allow-writes passes writes on");
                    }
                    continue;
                };
                next_turn = flight.is_overdue().then(|| Instant::now() + (start.elapsed() * PENALTY).min(MAX_PENALTY));
                answers.push(flight.answer().map(move |answer| Some(answer?.with_address(request.address()))));
                None
            }
        };
        let mut bytes = Vec::new();
        if answer.is_some_and(|answer: Frame<'static>| {
            answer.long_if_needed().encode(&mut bytes).is_ok()
        }) {
            timeout(PATIENCE, send(&mut stream, &bytes)).await??;
        }
    }
    Ok(())
}

async fn wait(until: Option<Instant>) {
    if let Some(until) = until {
        sleep_until(until).await;
    }
}

fn warn_of_write(upstream: &Upstream, write: &Frame<'_>, why: &str) {
    let object = upstream.client.table().by_oid(write.oid());
    let name = object.map_or_else(|| write.oid().to_string(), |object| object.name().into());
    tracing::warn!("a client's write to {name} was dropped; {why}");
}
