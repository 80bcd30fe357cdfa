//! The calls of one connection: who waits for a turn, and who for a reply.

use std::{collections::VecDeque, io, sync::Arc, task::Context, time::Duration};

use tokio::{sync::oneshot, time::Instant};
use wirestack_core::{Decoded, Error, Span, duration};

use super::{Event, Outcome, Shared, task};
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
        // The call is queued before the protocol sees it, so that after a panic there it is known
        // not to have left.
        let call = self.queued.push_back_mut(Call { request, key: None, caller });
        call.key = protocol.key(&call.request);
    }

    /// Encodes the first call whose turn it is into `out`, which must be empty.
    pub(super) fn start_next(&mut self, protocol: &mut P, now: Instant, out: &mut Vec<u8>) -> bool {
        loop {
            let is_free = |call: &Call<P>| self.sent.iter().all(|(sent, _)| sent.key != call.key);
            let Some(index) = self.queued.iter().position(is_free) else { return false };
            // For the same reason, it stays queued while it is encoded.
            let Call { request, key, caller } = &self.queued[index];
            let encoded =
                (!caller.is_closed()).then(|| protocol.encode(request, key.as_ref(), out));
            match self.queued.remove(index).zip(encoded) {
                Some((call, Ok(()))) => {
                    tracing::trace!(request = ?call.request, "->");
                    let until = now + self.reply_timeout(&call);
                    self.sent.push((call, until));
                    return true;
                }
                Some((call, Err(error))) => {
                    out.clear();
                    let _ = call.caller.send(Err(error));
                }
                None => {}
            }
        }
    }

    fn reply_timeout(&self, call: &Call<P>) -> Duration {
        call.request.timeout().unwrap_or(self.shared.limits.reply_timeout).min(duration::MAX)
    }

    /// Ends the call just written, if it expects no reply.
    pub(super) fn written(&mut self) {
        if let Some((call, _)) = self.sent.pop_if(|(call, _)| call.key.is_none()) {
            let _ = call.caller.send(Ok(Checked::Sound(None)));
        }
    }

    /// Ends the calls whose reply is overdue, and returns when the next will be.
    pub(super) fn expire(&mut self, now: Instant, cx: &mut Context<'_>) -> Option<Instant> {
        let mut next: Option<Instant> = None;
        let mut index = 0;
        while let Some((call, until)) = self.sent.get_mut(index) {
            // Where a layer above keeps the time, a call lasts for as long as its caller waits.
            let can_expire =
                self.shared.limits.fails_overdue_calls || call.caller.poll_closed(cx).is_ready();
            if can_expire && *until <= now {
                let (call, _) = self.sent.remove(index);
                self.time_out(call);
                continue;
            }
            if can_expire {
                next = Some(next.map_or(*until, |next| next.min(*until)));
            }
            index += 1;
        }
        next
    }

    fn time_out(&mut self, call: Call<P>) {
        self.unanswered += 1;
        if !call.caller.is_closed() {
            self.shared.counters.count(|stats| stats.timeouts += 1);
            let error = Error::Timeout(self.reply_timeout(&call));
            let _ = call.caller.send(Err(error));
        }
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
                log(protocol, &message);
                let index = self
                    .waiting_for(&key)
                    .filter(|&index| protocol.accepts(&self.sent[index].0.request, &message));
                match index.map(|index| self.sent.remove(index).0) {
                    Some(Call { request, caller, .. }) if !caller.is_closed() => {
                        let outcome = match protocol.failure(&request, &message) {
                            Some(error) => Err(error),
                            None => Ok(Checked::Sound(Some(message))),
                        };
                        let _ = caller.send(outcome);
                    }
                    _ => {
                        self.shared.counters.count(|stats| stats.strays += 1);
                        self.shared.publish(Event::Message(message));
                    }
                }
            }
            Route::Event(message) => {
                log(protocol, &message);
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

    pub(super) fn fail_all(&mut self, error: &Error) {
        self.fail_sent(error);
        for call in self.queued.drain(..) {
            let _ = call.caller.send(Err(unsent(error)));
        }
    }
}

impl<P: Protocol> Drop for Calls<P> {
    fn drop(&mut self) {
        self.fail_all(&task::ended());
    }
}

fn log<P: Protocol>(protocol: &P, message: &P::Message) {
    if !tracing::enabled!(tracing::Level::TRACE) {
        return;
    }
    if protocol.is_secret(message) {
        tracing::trace!("<- (masked)");
    } else {
        tracing::trace!(?message, "<-");
    }
}
