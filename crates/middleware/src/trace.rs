//! Logs and times each call.

use std::{
    fmt::Debug,
    task::{Context, Poll},
};

use tokio::time::Instant;
use tower::{Layer, Service};
use tracing::Instrument;
use wirestack_core::{Error, Result};

use crate::{Counters, Response};

/// Applies [`Trace`].
#[derive(Debug, Clone)]
pub struct TraceLayer(Counters);

impl TraceLayer {
    /// Counts into `counters`.
    pub fn new(counters: &Counters) -> Self {
        Self(counters.clone())
    }
}

impl<S> Layer<S> for TraceLayer {
    type Service = Trace<S>;

    fn layer(&self, inner: S) -> Trace<S> {
        Trace { inner, counters: self.0.clone() }
    }
}

/// Runs each call in a `tracing` span, and counts its outcome and latency.
#[derive(Debug, Clone)]
pub struct Trace<S> {
    inner: S,
    counters: Counters,
}

impl<S, R: Debug> Service<R> for Trace<S>
where
    S: Service<R, Error = Error, Future: Send + 'static>,
{
    type Response = S::Response;
    type Error = Error;
    type Future = Response<S::Response>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: R) -> Self::Future {
        let span = tracing::debug_span!("call", ?request);
        let (counters, start, call) =
            (self.counters.clone(), Instant::now(), self.inner.call(request));
        let counted = async move {
            let result = call.await;
            let took = start.elapsed();
            counters.count(|stats| {
                stats.requests += 1;
                stats.failures += u64::from(result.is_err());
                stats.latency.record(took);
            });
            match &result {
                Ok(_) => tracing::debug!(?took, "done"),
                Err(error) => tracing::debug!(?took, %error, "failed"),
            }
            result
        };
        Box::pin(counted.instrument(span))
    }
}

#[cfg(test)]
mod tests {
    use tower::ServiceExt;

    use super::*;
    use crate::testing::{READ, Script, millis};

    #[tokio::test(start_paused = true)]
    async fn counts_outcomes_and_latency() {
        let counters = Counters::default();
        let service = TraceLayer::new(&counters)
            .layer(Script::failing([Error::damaged("x")]).taking(millis(30)));
        assert!(service.clone().oneshot(READ).await.is_err());
        assert!(service.oneshot(READ).await.is_ok());

        let stats = counters.stats();
        assert_eq!((stats.requests, stats.failures, stats.latency.total()), (2, 1, millis(60)));
        assert_eq!(stats.latency.buckets().find(|bucket| bucket.1 > 0), Some((millis(50), 2)));
    }
}
