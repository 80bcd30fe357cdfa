//! Routes replies to their requests. This file is the handle; `task` owns the line.

mod calls;
mod connection;
mod events;
mod task;
#[cfg(test)]
mod tests;

use std::{
    fmt, io,
    pin::Pin,
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::sync::{broadcast, mpsc, oneshot};
use tower::{Layer, Service};
use wirestack_core::{Error, Result, duration};
use wirestack_transport::Transport;

pub use events::{Event, Events};
use task::Task;

use crate::{Checked, Counters, Protocol, Response, lock};

/// How many events a subscriber may fall behind before it is told that it missed some.
const EVENT_BACKLOG: usize = 1024;

/// Turns a [`Transport`] into a [`Correlate`] service.
#[derive(Debug, Clone)]
pub struct CorrelateLayer<P> {
    protocol: P,
    patience: Duration,
    counters: Counters,
}

impl<P: Protocol> CorrelateLayer<P> {
    /// `patience` is the longest that a reply is expected to take. It limits the greeting and a
    /// stuck write, and is how long an abandoned request keeps its key.
    pub fn new(protocol: P, patience: Duration, counters: &Counters) -> Self {
        Self { protocol, patience: patience.min(duration::MAX), counters: counters.clone() }
    }
}

impl<P: Protocol, T: Transport> Layer<T> for CorrelateLayer<P> {
    type Service = Correlate<P>;

    fn layer(&self, transport: T) -> Correlate<P> {
        let (commands, inbox) = mpsc::unbounded_channel();
        let shared = Arc::new(Shared {
            connected: AtomicBool::new(false),
            events: OnceLock::new(),
            patience: self.patience,
            counters: self.counters.clone(),
        });
        let task = Task {
            protocol: self.protocol.clone(),
            transport: Box::new(transport),
            inbox,
            shared: shared.clone(),
        };
        Correlate {
            handle: Arc::new(Handle { commands, shared, unstarted: Mutex::new(Some(task)) }),
            connecting: None,
            failure: None,
        }
    }
}

/// Sends requests on a connection that one task owns and always drains.
///
/// - Replies are routed by [key](Protocol::key), and requests with equal keys take turns.
/// - A dropped call leaves no half frame on the wire, and its reply answers no later request.
/// - A lost connection fails its calls at once, and the next call reconnects.
///
/// Connecting happens in `poll_ready`, so that it uses none of an attempt's time. If it fails, the
/// service is ready all the same, and the call that follows returns the failure.
pub struct Correlate<P: Protocol> {
    handle: Arc<Handle<P>>,
    connecting: Option<oneshot::Receiver<Result<()>>>,
    failure: Option<Error>,
}

struct Handle<P: Protocol> {
    commands: mpsc::UnboundedSender<Command<P>>,
    shared: Arc<Shared<P::Message>>,
    /// Spawned on first use, so that building a client needs no runtime.
    unstarted: Mutex<Option<Task<P>>>,
}

struct Shared<M> {
    connected: AtomicBool,
    events: OnceLock<broadcast::Sender<Event<M>>>,
    patience: Duration,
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

fn task_ended() -> Error {
    Error::Link(io::ErrorKind::BrokenPipe, "the connection's task has ended".into())
}

impl<P: Protocol> Correlate<P> {
    fn command<T>(
        &self,
        make: impl FnOnce(oneshot::Sender<T>) -> Command<P>,
    ) -> oneshot::Receiver<T> {
        if !self.is_connected()
            && let Some(task) = lock(&self.handle.unstarted).take()
        {
            tokio::spawn(task.run());
        }
        let (sender, receiver) = oneshot::channel();
        let _ = self.handle.commands.send(make(sender));
        receiver
    }

    fn is_connected(&self) -> bool {
        self.handle.shared.connected.load(Ordering::Acquire)
    }

    /// Makes one try at connecting and greeting, unless already connected.
    pub async fn connect(&self) -> Result<()> {
        if self.is_connected() {
            return Ok(());
        }
        self.command(Command::Connect).await.unwrap_or_else(|_| Err(task_ended()))
    }

    /// Closes the connection. The next call opens a new one.
    pub async fn disconnect(&self) {
        let _ = self.command(Command::Disconnect).await;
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
        if self.connecting.is_none() && self.failure.is_none() && !self.is_connected() {
            self.connecting = Some(self.command(Command::Connect));
        }
        if let Some(connecting) = &mut self.connecting {
            self.failure =
                ready!(Pin::new(connecting).poll(cx)).unwrap_or_else(|_| Err(task_ended())).err();
            self.connecting = None;
        }
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: P::Request) -> Self::Future {
        let reply = match self.failure.take() {
            Some(failure) => Err(failure),
            None => Ok(self.command(|caller| Command::Call(request, caller))),
        };
        // The call keeps the connection open, even if it outlives every client.
        let handle = self.handle.clone();
        Box::pin(async move {
            let _handle = handle;
            reply?.await.unwrap_or_else(|_| Err(task_ended()))
        })
    }
}

impl<P: Protocol> Clone for Correlate<P> {
    fn clone(&self) -> Self {
        Self { handle: self.handle.clone(), connecting: None, failure: None }
    }
}

impl<P: Protocol> fmt::Debug for Correlate<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Correlate").field("connected", &self.is_connected()).finish_non_exhaustive()
    }
}
