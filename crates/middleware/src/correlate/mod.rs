//! Routes replies to their requests. This file is the service; `handle` keeps a `task` alive, and
//! that owns the line.

mod calls;
mod connection;
mod events;
mod handle;
mod task;
#[cfg(test)]
mod tests;

use std::{
    fmt,
    sync::{Arc, Mutex, OnceLock},
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::sync::{broadcast, oneshot};
use tower::{Layer, Service};
use wirestack_core::{Error, Result, duration};
use wirestack_transport::Transport;

pub use events::{Event, Events};
use handle::Handle;

use crate::{Checked, Counters, Protocol, Response, Settings, lock};

/// How many events a subscriber may fall behind before it is told that it missed some.
const EVENT_BACKLOG: usize = 1024;

/// Turns a [`Transport`] into a [`Correlate`] service.
#[derive(Debug, Clone)]
pub struct CorrelateLayer<P> {
    protocol: P,
    limits: Limits,
    counters: Counters,
}

#[derive(Debug, Clone, Copy)]
struct Limits {
    reply_timeout: Duration,
    connect_timeout: Duration,
    /// Whether a call fails once its reply is overdue, or leaves that to a layer above.
    fails_overdue_calls: bool,
}

impl<P: Protocol> CorrelateLayer<P> {
    /// `reply_timeout` is the longest that a reply is expected to take. It limits the greeting and
    /// a stuck write, and is how long an abandoned request keeps its key.
    pub fn new(protocol: P, reply_timeout: Duration, counters: &Counters) -> Self {
        let settings = Settings::default().with_timeout(reply_timeout);
        let limits = Limits {
            reply_timeout: settings.timeout(),
            connect_timeout: settings.connect_timeout(),
            fails_overdue_calls: false,
        };
        Self { protocol, limits, counters: counters.clone() }
    }

    /// Limits how long the transport may take to connect; see [`Settings::with_connect_timeout`].
    #[must_use]
    pub fn with_connect_timeout(mut self, timeout: Duration) -> Self {
        self.limits.connect_timeout = timeout.min(duration::MAX);
        self
    }

    /// Fails a call with [`Error::Timeout`] once its reply is overdue.
    ///
    /// The time counts from when the request is sent. A [`Timeout`](crate::Timeout) layer on top
    /// would also count the wait behind other requests with the same key.
    #[must_use]
    pub fn with_timeouts(mut self) -> Self {
        self.limits.fails_overdue_calls = true;
        self
    }
}

impl<P: Protocol, T: Transport> Layer<T> for CorrelateLayer<P> {
    type Service = Correlate<P>;

    fn layer(&self, transport: T) -> Correlate<P> {
        let shared = Shared {
            events: OnceLock::new(),
            limits: self.limits,
            counters: self.counters.clone(),
        };
        let handle = Handle::new(self.protocol.clone(), Arc::new(transport), shared);
        Correlate { handle: Arc::new(handle), connecting: Mutex::new(None), failure: None }
    }
}

/// Sends requests on a connection that one task owns and always drains.
///
/// - Replies are routed by [key](Protocol::key), and requests with equal keys take turns.
/// - A dropped call leaves no half frame on the wire, and its reply answers no later request.
/// - A lost connection fails its calls at once, and the next call reconnects.
/// - If the task ends, through a panic or with its runtime, the next call starts another.
///
/// Connecting happens in `poll_ready`, so that it uses none of an attempt's time. If it fails, the
/// service is ready all the same, and the call that follows returns the failure.
pub struct Correlate<P: Protocol> {
    handle: Arc<Handle<P>>,
    /// The mutex only makes the future `Sync`.
    connecting: Mutex<Option<Response<()>>>,
    failure: Option<Error>,
}

struct Shared<M> {
    events: OnceLock<broadcast::Sender<Event<M>>>,
    limits: Limits,
    counters: Counters,
}

impl<M> Shared<M> {
    fn publish(&self, event: Event<M>) {
        if let Some(events) = self.events.get() {
            let _ = events.send(event);
        }
    }
}

type Outcome<P> = Result<Checked<Option<<P as Protocol>::Message>>>;

enum Command<P: Protocol> {
    Call(P::Request, oneshot::Sender<Outcome<P>>),
    Connect(oneshot::Sender<Result<()>>),
    /// The sender is dropped once the connection has closed.
    Disconnect(oneshot::Sender<()>),
}

impl<P: Protocol> Correlate<P> {
    /// Makes one try at connecting and greeting, unless already connected.
    pub async fn connect(&self) -> Result<()> {
        self.handle.connect().await
    }

    /// Closes the connection. The next call opens a new one.
    pub async fn disconnect(&self) {
        self.handle.disconnect().await;
    }

    /// Subscribes to whatever matches no request, from now on.
    pub fn events(&self) -> Events<P::Message> {
        Events::new(
            self.handle
                .shared
                .events
                .get_or_init(|| broadcast::Sender::new(EVENT_BACKLOG))
                .subscribe(),
        )
    }
}

impl<P: Protocol> Service<P::Request> for Correlate<P> {
    type Response = Checked<Option<P::Message>>;
    type Error = Error;
    type Future = Response<Self::Response>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let mut connecting = lock(&self.connecting);
        if connecting.is_none() && self.failure.is_none() && !self.handle.is_connected() {
            let handle = self.handle.clone();
            *connecting = Some(Box::pin(async move { handle.connect().await }));
        }
        if let Some(attempt) = &mut *connecting {
            self.failure = ready!(attempt.as_mut().poll(cx)).err();
            *connecting = None;
        }
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: P::Request) -> Self::Future {
        let reply = match self.failure.take() {
            Some(failure) => Err(failure),
            None => self.handle.send(|caller| Command::Call(request, caller)),
        };
        // The call keeps the connection open, even if it outlives every client.
        let handle = self.handle.clone();
        Box::pin(async move {
            let _handle = handle;
            reply?.await.unwrap_or_else(|_| Err(task::ended()))
        })
    }
}

impl<P: Protocol> Clone for Correlate<P> {
    fn clone(&self) -> Self {
        Self { handle: self.handle.clone(), connecting: Mutex::new(None), failure: None }
    }
}

impl<P: Protocol> fmt::Debug for Correlate<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Correlate")
            .field("connected", &self.handle.is_connected())
            .finish_non_exhaustive()
    }
}
