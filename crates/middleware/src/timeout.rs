//! Limits the wait for one attempt.

use std::{
    task::{Context, Poll},
    time::Duration,
};

use tower::{Layer, Service};
use wirestack_core::{Error, Result};

use crate::{Counters, Request, Response};

/// Applies [`Timeout`].
#[derive(Debug, Clone)]
pub struct TimeoutLayer {
    limit: Duration,
    counters: Counters,
}

impl TimeoutLayer {
    /// Waits for `limit`, unless a request has [its own](Request::timeout).
    pub fn new(limit: Duration, counters: &Counters) -> Self {
        Self { limit, counters: counters.clone() }
    }
}

impl<S> Layer<S> for TimeoutLayer {
    type Service = Timeout<S>;

    fn layer(&self, inner: S) -> Timeout<S> {
        Timeout { inner, layer: self.clone() }
    }
}

/// Fails a slow call with [`Error::Timeout`]. Tower's own timeout would box the error.
#[derive(Debug, Clone)]
pub struct Timeout<S> {
    inner: S,
    layer: TimeoutLayer,
}

impl<S, R: Request> Service<R> for Timeout<S>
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
        let limit = request.timeout().unwrap_or(self.layer.limit);
        let (counters, call) = (self.layer.counters.clone(), self.inner.call(request));
        Box::pin(async move {
            tokio::time::timeout(limit, call).await.unwrap_or_else(|_| {
                counters.count(|stats| stats.timeouts += 1);
                Err(Error::Timeout(limit))
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use tower::ServiceExt;

    use super::*;
    use crate::testing::{Ask, READ, Script, millis};

    #[tokio::test(start_paused = true)]
    async fn a_request_may_bring_its_own_limit() {
        let counters = Counters::default();
        let service =
            TimeoutLayer::new(millis(50), &counters).layer(Script::failing([]).taking(millis(100)));
        assert_eq!(service.clone().oneshot(READ).await, Err(Error::Timeout(millis(50))));
        assert_eq!(service.oneshot(Ask { timeout: Some(millis(101)), ..READ }).await, Ok(()));
        assert_eq!(counters.stats().timeouts, 1);
    }
}
