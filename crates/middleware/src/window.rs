//! Limits how many requests are in flight, and how closely they follow each other.

use std::{
    convert::Infallible,
    future::pending,
    sync::{Arc, Mutex},
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    sync::Semaphore,
    time::{Instant, sleep, sleep_until},
};
use tower::{Layer, Service, ServiceExt};
use wirestack_core::{Error, Result, duration};

use crate::{Counters, Request, Response, lock};

/// Applies [`Window`].
#[derive(Debug, Clone)]
pub struct WindowLayer {
    size: u16,
    pace: Duration,
    rest: Duration,
    counters: Counters,
}

impl WindowLayer {
    /// Allows `size` requests in flight, and at least one.
    pub fn new(size: u16, counters: &Counters) -> Self {
        Self {
            size: size.max(1),
            pace: Duration::ZERO,
            rest: Duration::ZERO,
            counters: counters.clone(),
        }
    }

    /// Starts requests no closer together than `pace`.
    #[must_use]
    pub fn with_pace(mut self, pace: Duration) -> Self {
        self.pace = pace.min(duration::MAX);
        self
    }

    /// Starts nothing for this long after an [anonymous](Request::is_anonymous) request went unanswered.
    #[must_use]
    pub fn with_rest(mut self, rest: Duration) -> Self {
        self.rest = rest.min(duration::MAX);
        self
    }
}

impl<S> Layer<S> for WindowLayer {
    type Service = Window<S>;

    fn layer(&self, inner: S) -> Window<S> {
        let slots = Semaphore::new(self.size.into());
        Window {
            inner,
            shared: Arc::new(Shared { limits: self.clone(), slots, next_start: Mutex::new(None) }),
        }
    }
}

/// Lets calls through in order of arrival, within a window and a pace that its clones share.
///
/// An [exclusive](Request::is_exclusive) request takes the whole window.
#[derive(Debug, Clone)]
pub struct Window<S> {
    inner: S,
    shared: Arc<Shared>,
}

#[derive(Debug)]
struct Shared {
    limits: WindowLayer,
    slots: Semaphore,
    next_start: Mutex<Option<Instant>>,
}

impl Shared {
    async fn keep_pace(&self) {
        let now = Instant::now();
        let start = {
            let mut next = lock(&self.next_start);
            let start = next.map_or(now, |next| next.max(now));
            *next = Some(start + self.limits.pace);
            start
        };
        if start > now {
            self.limits.counters.count(|stats| stats.paced += 1);
            sleep_until(start).await;
        }
    }
}

/// Counts a slot as taken until it is dropped.
struct Taken<'a> {
    shared: &'a Shared,
    /// Set while an anonymous reply may still come.
    needs_rest: bool,
}

impl Drop for Taken<'_> {
    fn drop(&mut self) {
        let Shared { limits, next_start, .. } = self.shared;
        limits.counters.count(|stats| stats.in_flight -= 1);
        if self.needs_rest {
            let mut next = lock(next_start);
            *next = next.max(Some(Instant::now() + limits.rest));
        }
    }
}

impl<S, R: Request> Service<R> for Window<S>
where
    S: Service<R, Error = Error, Future: Send> + Clone + Send + 'static,
{
    type Response = S::Response;
    type Error = Error;
    type Future = Response<S::Response>;

    /// Always ready, since how many slots a call needs depends on its request.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: R) -> Self::Future {
        let Self { mut inner, shared } = self.clone();
        Box::pin(async move {
            let limits = &shared.limits;
            let slots = shared
                .slots
                .acquire_many(if request.is_exclusive() { limits.size.into() } else { 1 })
                .await;
            limits.counters.count(|stats| stats.in_flight += 1);
            let (mut taken, is_anonymous) =
                (Taken { shared: &shared, needs_rest: false }, request.is_anonymous());
            inner.ready().await?;
            if is_anonymous || !limits.pace.is_zero() {
                shared.keep_pace().await;
            }
            taken.needs_rest = is_anonymous;
            let turn = request.turn();
            let outcome = tokio::select! {
                biased;
                outcome = inner.call(request) => outcome,
                never = hold(slots, turn) => match never {},
            };
            taken.needs_rest &=
                matches!(outcome, Err(Error::Timeout(_) | Error::Damaged(_) | Error::Link(..)));
            outcome
        })
    }
}

/// Keeps `slots` for a turn, or without one until it is dropped.
async fn hold(slots: impl Send, turn: Option<Duration>) -> Infallible {
    if let Some(turn) = turn {
        sleep(turn).await;
        drop(slots);
    }
    pending().await
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;
    use crate::testing::{Ask, READ, Script, millis};

    async fn starts(layer: WindowLayer, requests: &[Ask]) -> Vec<u128> {
        let script = Script::failing([]).taking(millis(100));
        let service = layer.layer(script.clone());
        join_all(requests.iter().map(|request| service.clone().oneshot(*request))).await;
        script.starts()
    }

    #[tokio::test(start_paused = true)]
    async fn keeps_to_the_window_and_the_pace() {
        let counters = Counters::default();
        assert_eq!(starts(WindowLayer::new(2, &counters), &[READ; 5]).await, [0, 0, 100, 100, 200]);
        assert_eq!(
            starts(WindowLayer::new(9, &counters).with_pace(millis(30)), &[READ; 3]).await,
            [0, 30, 60]
        );
        assert_eq!(counters.stats().paced, 2);
    }

    #[tokio::test(start_paused = true)]
    async fn an_exclusive_request_runs_alone() {
        let alone = Ask { exclusive: true, ..READ };
        assert_eq!(
            starts(WindowLayer::new(4, &Counters::default()), &[READ, alone, READ, READ]).await,
            [0, 100, 200, 200]
        );
    }

    #[tokio::test(start_paused = true)]
    async fn the_line_rests_after_an_anonymous_request_goes_unanswered() {
        let script = Script::failing([Error::Timeout(millis(100))]).taking(millis(100));
        let service =
            WindowLayer::new(1, &Counters::default()).with_rest(millis(500)).layer(script.clone());
        join_all([(); 3].map(|()| service.clone().oneshot(Ask { anonymous: true, ..READ }))).await;
        assert_eq!(script.starts(), [0, 600, 700]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_dropped_call_frees_its_slot() {
        let (counters, script) = (Counters::default(), Script::failing([]).taking(millis(100)));
        let service = WindowLayer::new(1, &counters).layer(script.clone());
        assert!(tokio::time::timeout(millis(10), service.clone().oneshot(READ)).await.is_err());
        assert_eq!(counters.stats().in_flight, 0);
        service.oneshot(READ).await.unwrap();
        assert_eq!(script.starts(), [0, 10]);
    }
}
