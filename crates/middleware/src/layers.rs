//! The place in a client's stack for its user's own layers.

use std::{
    any::Any,
    fmt, io,
    sync::{Arc, Mutex},
    task::{Context, Poll},
    time::Duration,
};

use tokio::time::Instant;
use tower::{BoxError, Layer, Service, ServiceExt};
use wirestack_core::{Error, Result};

use crate::{Request, Response, lock};

/// One attempt at a request of any protocol, as a user's layer sees it. [`Request`] says whether it
/// is a write, and `Debug` shows it.
#[derive(Clone)]
pub struct Attempt {
    request: Arc<dyn Sendable>,
    record: Arc<Mutex<Record>>,
}

/// The answer to an [`Attempt`], for a layer to pass back.
#[derive(Debug)]
pub struct Reply(Box<dyn Any + Send>);

/// What really became of an attempt, whatever the layers say.
#[derive(Default)]
struct Record {
    sends: u32,
    /// The outcome of the last send, once it has one.
    outcome: Option<Result<()>>,
    /// The caller has its answer or has left, so nothing more may be sent.
    is_over: bool,
}

/// A request together with the way to the wire, with their types hidden.
trait Sendable: fmt::Debug + Send + Sync {
    fn send(&self) -> Response<Reply>;
    fn is_repeatable(&self) -> bool;
    fn is_write(&self) -> bool;
    fn timeout(&self) -> Option<Duration>;
}

struct Bound<R, S>(R, Mutex<S>);

impl<R: Request, S> fmt::Debug for Bound<R, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<R: Request, S> Sendable for Bound<R, S>
where
    S: Service<R, Error = Error, Future: Send, Response: Send + 'static> + Clone + Send + 'static,
{
    fn send(&self) -> Response<Reply> {
        let call = lock(&self.1).clone().oneshot(self.0.clone());
        Box::pin(async { Ok(Reply(Box::new(call.await?))) })
    }

    fn is_repeatable(&self) -> bool {
        self.0.is_repeatable()
    }

    fn is_write(&self) -> bool {
        self.0.is_write()
    }

    fn timeout(&self) -> Option<Duration> {
        self.0.timeout()
    }
}

impl Request for Attempt {
    fn is_repeatable(&self) -> bool {
        self.request.is_repeatable()
    }

    fn is_write(&self) -> bool {
        self.request.is_write()
    }

    fn timeout(&self) -> Option<Duration> {
        self.request.timeout()
    }
}

impl fmt::Debug for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.request.fmt(f)
    }
}

impl Attempt {
    async fn send(self) -> Result<Reply> {
        {
            let mut record = lock(&self.record);
            if record.is_over || (record.sends > 0 && !self.is_repeatable()) {
                return Err(Error::refused(None, "this request cannot be sent again"));
            }
            record.sends += 1;
            record.outcome = None;
        }
        let outcome = self.request.send().await;
        lock(&self.record).outcome = Some(outcome.as_ref().map(drop).map_err(Error::clone));
        outcome
    }
}

type Entry = Arc<dyn Fn(Attempt) -> Response<Reply> + Send + Sync>;

/// The service that a user's layer wraps: the layers added before it, and then the wire.
#[derive(Clone, Default)]
pub struct Line(Option<Entry>);

impl Service<Attempt> for Line {
    type Response = Reply;
    type Error = Error;
    type Future = Response<Reply>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, attempt: Attempt) -> Self::Future {
        match &self.0 {
            Some(layers) => layers(attempt),
            None => Box::pin(attempt.send()),
        }
    }
}

impl fmt::Debug for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Line")
    }
}

/// Any tower [`Layer`] that fits around a [`Line`]. It need not be `Clone`, and can have any error.
pub trait LineLayer {
    /// Puts the layer around `line`.
    fn wrap(self, line: Line) -> Line;
}

impl<L: Layer<Line>> LineLayer for L
where
    L::Service:
        Service<Attempt, Response = Reply, Error: Into<BoxError>, Future: Send> + Send + 'static,
{
    fn wrap(self, line: Line) -> Line {
        let service = Arc::new(tokio::sync::Mutex::new(self.layer(line)));
        Line(Some(Arc::new(move |attempt| {
            let service = service.clone();
            Box::pin(async move {
                // The lock is not held while the call runs, so calls still overlap.
                let call = service.lock().await.ready().await.map_err(adopt)?.call(attempt);
                call.await.map_err(adopt)
            })
        })))
    }
}

fn adopt(error: impl Into<BoxError>) -> Error {
    match error.into().downcast::<Error>() {
        Ok(ours) => *ours,
        Err(foreign) => Error::refused(None, format_args!("a layer failed: {foreign}")),
    }
}

/// Sends each request through the user's layers, if there are any.
#[derive(Clone)]
pub(crate) struct UserLayers<S> {
    pub(crate) inner: S,
    pub(crate) line: Arc<Mutex<Line>>,
}

/// Keeps a layer that holds on to an attempt from sending it after its caller has gone.
struct Closer(Arc<Mutex<Record>>);

impl Drop for Closer {
    fn drop(&mut self) {
        lock(&self.0).is_over = true;
    }
}

impl Closer {
    /// The layers above take a transient error to mean that the request may have arrived, and any
    /// other that it has not. A user's layer does not know that, so its error is put right.
    fn judge(&self, error: Error, waited: Duration) -> Error {
        let mut record = lock(&self.0);
        record.is_over = true;
        match (record.sends, &record.outcome) {
            (0, _) if error.is_input() || matches!(error, Error::Refused { .. }) => error,
            (0, _) => Error::refused(None, format_args!("a layer kept the request back: {error}")),
            (1, Some(Err(own))) => own.clone(),
            (_, None) => Error::Timeout(waited),
            (_, Some(Err(own)))
                if *own == error && matches!(own, Error::Timeout(_) | Error::Damaged(_)) =>
            {
                error
            }
            (_, Some(_)) => Error::Link(io::ErrorKind::Other, error.to_string()),
        }
    }
}

impl<R: Request, S, T: Send + 'static> Service<R> for UserLayers<S>
where
    S: Service<R, Response = T, Error = Error, Future = Response<T>> + Clone + Send + 'static,
{
    type Response = T;
    type Error = Error;
    type Future = Response<T>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: R) -> Self::Future {
        let Some(layers) = lock(&self.line).0.clone() else { return self.inner.call(request) };
        let closer = Closer(Arc::default());
        let request = Arc::new(Bound(request, Mutex::new(self.inner.clone())));
        let call = layers(Attempt { request, record: closer.0.clone() });
        Box::pin(async move {
            let start = Instant::now();
            let reply = call.await.map_err(|error| closer.judge(error, start.elapsed()))?;
            let reply = reply.0.downcast().map_err(|_| Error::damaged("a layer mixed up replies"));
            reply.map(|reply| *reply)
        })
    }
}
