//! The calls of one connection: who waits for a turn, and who for a reply.

use std::{collections::VecDeque, io, sync::Arc, task::Context};

use tokio::{sync::oneshot, time::Instant};
use wirestack_core::{Decoded, Error, Span, duration};

use super::{Event, Outcome, Shared};
use crate::{Checked, FrameOf, Protocol, Request, Route};

pub(super) fn unsent(cause: impl std::fmt::Display) -> Error {
    Error::Unreachable(io::ErrorKind::NotConnected, format!("{cause} before the request was sent"))
}

struct Call<P: Protocol> {
    request: P::Request,
    key: Option<P::Key>,
    caller: oneshot::Sender<Outcome<P>>,
}

pub(super) struct Calls<P: Protocol> {
    queued: VecDeque<Call<P>>,
    /// Each with the time until which it keeps its key, even if its caller has gone.
    sent: Vec<(Call<P>, Instant)>,
    shared: Arc<Shared<P::Message>>,
    /// Requests that went unanswered since the last byte was heard.
    pub(super) unanswered: u32,
}

impl<P: Protocol> Calls<P> {
    pub(super) fn new(shared: Arc<Shared<P::Message>>) -> Self {
        Self { queued: VecDeque::new(), sent: Vec::new(), shared, unanswered: 0 }
    }

    pub(super) fn enqueue(
        &mut self,
        protocol: &mut P,
        request: P::Request,
        caller: oneshot::Sender<Outcome<P>>,
    ) {
        self.queued.retain(|call| !call.caller.is_closed());
        self.queued.push_back(Call { key: protocol.key(&request), request, caller });
    }

    /// Encodes the first call whose turn it is into `out`, which must be empty.
    pub(super) fn start_next(&mut self, protocol: &mut P, now: Instant, out: &mut Vec<u8>) -> bool {
        loop {
            let is_free = |call: &Call<P>| self.sent.iter().all(|(sent, _)| sent.key != call.key);
            let Some(call) =
                self.queued.iter().position(is_free).and_then(|index| self.queued.remove(index))
            else {
                return false;
            };
            if call.caller.is_closed() {
                continue;
            }
            if let Err(error) = protocol.encode(&call.request, call.key.as_ref(), out) {
                out.clear();
                let _ = call.caller.send(Err(error));
                continue;
            }
            tracing::trace!(request = ?call.request, "->");
            let until =
                now + call.request.timeout().unwrap_or(self.shared.patience).min(duration::MAX);
            self.sent.push((call, until));
            return true;
        }
    }

    /// Ends the call just written, if it expects no reply.
    pub(super) fn written(&mut self) {
        if let Some((call, _)) = self.sent.pop_if(|(call, _)| call.key.is_none()) {
            let _ = call.caller.send(Ok(Checked::Sound(None)));
        }
    }

    /// Forgets abandoned calls whose reply is overdue, and returns when the next will be.
    pub(super) fn expire(&mut self, now: Instant, cx: &mut Context<'_>) -> Option<Instant> {
        let mut next = None;
        self.sent.retain_mut(|(call, until)| {
            if call.caller.poll_closed(cx).is_pending() {
                return true;
            }
            if *until <= now {
                self.unanswered += 1;
                return false;
            }
            next = Some(next.map_or(*until, |next: Instant| next.min(*until)));
            true
        });
        next
    }

    pub(super) fn deliver(&mut self, protocol: &mut P, span: Span, item: Decoded<FrameOf<'_, P>>) {
        let blamed = match item {
            Decoded::Frame(frame) => return self.deliver_sound(protocol, frame),
            Decoded::Corrupt(frame) => {
                tracing::debug!(?span, "wrong checksum");
                protocol.blame(frame)
            }
            Decoded::Skipped(damage) => {
                tracing::debug!(?span, %damage, "skipped");
                None
            }
        };
        self.shared.counters.count(|stats| stats.skipped_bytes += span.end - span.start);
        if let Some(index) = blamed.and_then(|key| self.waiting_for(&key)) {
            let _ = self.sent.remove(index).0.caller.send(Ok(Checked::Corrupt));
        }
    }

    fn deliver_sound(&mut self, protocol: &mut P, frame: FrameOf<'_, P>) {
        match protocol.route(frame) {
            Route::Reply(key, message) => {
                tracing::trace!(reply = ?message, "<-");
                let index = self
                    .waiting_for(&key)
                    .filter(|&index| protocol.accepts(&self.sent[index].0.request, &message));
                match index.map(|index| self.sent.remove(index).0.caller) {
                    Some(caller) if !caller.is_closed() => {
                        drop(caller.send(Ok(Checked::Sound(Some(message)))))
                    }
                    _ => {
                        self.shared.counters.count(|stats| stats.strays += 1);
                        self.shared.publish(Event::Message(message));
                    }
                }
            }
            Route::Event(message) => {
                tracing::trace!(event = ?message, "<-");
                self.shared.publish(Event::Message(message));
            }
            Route::Ignore => {}
            Route::Fail(error) => self.fail_sent(&error),
        }
    }

    fn waiting_for(&self, key: &P::Key) -> Option<usize> {
        self.sent.iter().position(|(call, _)| call.key.as_ref() == Some(key))
    }

    fn fail_sent(&mut self, error: &Error) {
        for (call, _) in self.sent.drain(..) {
            let _ = call.caller.send(Err(error.clone()));
        }
    }

    pub(super) fn fail_all(mut self, error: &Error) {
        self.fail_sent(error);
        for call in self.queued {
            let _ = call.caller.send(Err(unsent(error)));
        }
    }
}
