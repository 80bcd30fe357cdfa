//! The task that owns the line: it connects, greets, serves and reconnects.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::Poll,
};

use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep_until, timeout},
};
use wirestack_core::{Error, Result, duration};
use wirestack_transport::{Stream, Transport};

use super::{Command, Event, Shared, calls::unsent, connection::Connection};
use crate::{Checked, Protocol, backoff};

pub(super) struct Task<P: Protocol> {
    pub(super) protocol: P,
    pub(super) transport: Arc<dyn Transport>,
    pub(super) inbox: mpsc::UnboundedReceiver<Command<P>>,
    pub(super) is_connected: Arc<AtomicBool>,
    pub(super) shared: Arc<Shared<P::Message>>,
}

/// The error of a call whose task panicked, or was dropped with its runtime.
pub(super) fn ended() -> Error {
    Error::Link(io::ErrorKind::BrokenPipe, "the connection's task has ended".into())
}

/// However the task ends, those who still wait for it learn that their request never left.
impl<P: Protocol> Drop for Task<P> {
    fn drop(&mut self) {
        self.inbox.close();
        self.note_disconnection();
        while let Ok(command) = self.inbox.try_recv() {
            reject(command, &unsent(ended()));
        }
    }
}

impl<P: Protocol> Task<P> {
    pub(super) async fn run(mut self) {
        let (mut failures, mut not_before) = (0u32, Instant::now());
        while let Some(command) = self.inbox.recv().await {
            let Command::Connect(waiter) = command else {
                reject(command, &unsent("the connection was lost"));
                continue;
            };
            if not_before > Instant::now() {
                sleep_until(not_before).await;
            }
            match self.open().await {
                Ok(connection) => {
                    failures = 0;
                    self.shared.counters.count(|stats| stats.connects += 1);
                    self.is_connected.store(true, Ordering::Release);
                    let _ = waiter.send(Ok(()));
                    self.serve(connection).await;
                }
                Err(error) => {
                    tracing::debug!(%error, "cannot connect");
                    failures = failures.saturating_add(1);
                    not_before = Instant::now() + backoff::ceiling(failures);
                    // Everyone who queued up meanwhile shares this try.
                    while let Ok(command) = self.inbox.try_recv() {
                        reject(command, &error);
                    }
                    let _ = waiter.send(Err(error));
                }
            }
        }
    }

    /// Whatever a transport calls its failure, no request has left.
    async fn connect(&mut self) -> Result<Stream> {
        let limit = self.shared.limits.connect_timeout;
        match timeout(limit, self.transport.connect()).await {
            Ok(Err(Error::Link(kind, message))) => Err(Error::Unreachable(kind, message)),
            Ok(Err(error @ (Error::Timeout(_) | Error::Damaged(_)))) => {
                Err(Error::Unreachable(io::ErrorKind::Other, format!("cannot connect: {error}")))
            }
            Ok(outcome) => outcome,
            Err(_) => Err(Error::Unreachable(
                io::ErrorKind::TimedOut,
                format!("cannot connect: timed out after {}", duration::display(limit)),
            )),
        }
    }

    fn note_disconnection(&self) {
        if self.is_connected.swap(false, Ordering::AcqRel) {
            self.shared.counters.count(|stats| stats.disconnects += 1);
            self.shared.publish(Event::Disconnected);
        }
    }

    async fn open(&mut self) -> Result<Connection<P>> {
        let stream = self.connect().await?;
        tracing::debug!(transport = ?self.transport, "connected");
        let mut connection = Connection::new(stream, self.protocol.decoder(), self.shared.clone());
        let Some(greeting) = self.protocol.greeting() else { return Ok(connection) };

        let (caller, mut reply) = oneshot::channel();
        connection.calls.enqueue(&mut self.protocol, greeting, caller);
        let exchange = poll_fn(|cx| {
            let lost = connection.poll_lost(&mut self.protocol, cx);
            match Pin::new(&mut reply).poll(cx) {
                Poll::Ready(Ok(outcome)) => Poll::Ready(outcome),
                _ => lost.map(Err),
            }
        });
        let limit = self.shared.limits.reply_timeout;
        let greeted = match timeout(limit, exchange).await.unwrap_or(Err(Error::Timeout(limit))) {
            Ok(Checked::Sound(reply)) => {
                reply.map_or(Ok(()), |reply| self.protocol.greeted(&reply))
            }
            Ok(Checked::Corrupt) => Err(Error::damaged("wrong CRC")),
            Err(error) => Err(error),
        };
        match greeted {
            Ok(()) => Ok(connection),
            // The caller's own request has not left, whatever became of the greeting.
            Err(error) if error.is_transient() => {
                let kind = if matches!(error, Error::Timeout(_)) {
                    io::ErrorKind::TimedOut
                } else {
                    io::ErrorKind::InvalidData
                };
                Err(Error::Unreachable(
                    kind,
                    format!(
                        "the handshake failed: {error}; check that this is the right kind of device"
                    ),
                ))
            }
            Err(error) => Err(error),
        }
    }

    async fn serve(&mut self, mut connection: Connection<P>) {
        let mut closer = None;
        let closed = || {
            Error::Link(
                io::ErrorKind::ConnectionAborted,
                "the connection was closed on request".into(),
            )
        };
        let error = poll_fn(|cx| {
            while let Poll::Ready(command) = self.inbox.poll_recv(cx) {
                match command {
                    Some(Command::Call(request, caller)) => {
                        connection.calls.enqueue(&mut self.protocol, request, caller)
                    }
                    Some(Command::Connect(waiter)) => drop(waiter.send(Ok(()))),
                    Some(Command::Disconnect(waiter)) => {
                        closer = Some(waiter);
                        return Poll::Ready(closed());
                    }
                    None => return Poll::Ready(closed()),
                }
            }
            connection.poll_lost(&mut self.protocol, cx)
        })
        .await;
        tracing::debug!(%error, "disconnected");
        self.note_disconnection();
        connection.close(&error);
        drop(closer);
    }
}

fn reject<P: Protocol>(command: Command<P>, error: &Error) {
    match command {
        Command::Call(_, caller) => drop(caller.send(Err(error.clone()))),
        Command::Connect(waiter) => drop(waiter.send(Err(error.clone()))),
        Command::Disconnect(_) => {}
    }
}
