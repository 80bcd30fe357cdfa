//! Limits how many requests are in flight, and how closely they follow each other.
//!
//! A request passes three gates, in this order:
//!
//! 1. It takes a *slot* of the window, or every slot if it needs the line to itself.
//! 2. It waits out any *guard interval*. Some replies do not say which request they answer. When
//!    such a request goes unanswered, the line stays idle for a while, so that the reply cannot be
//!    taken for that of the next request if it still comes.
//! 3. It keeps the *pace*, which is the least time between the starts of two requests.
//!
//! The slot comes first because its queue is fair, which keeps requests in their order of arrival.

use std::{
    pin::pin,
    sync::{Arc, Mutex},
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::{Instant, sleep_until, timeout},
};
use tower::{Layer, Service, ServiceExt};
use wirestack_core::{Error, Result, duration};

use crate::{Counters, Request, Response, lock};

/// Applies [`Window`].
#[derive(Debug, Clone)]
pub struct WindowLayer {
    size: u16,
    pace: Duration,
    guard_interval: Duration,
    counters: Counters,
}

impl WindowLayer {
    /// Allows `size` requests in flight, and at least one.
    pub fn new(size: u16, counters: &Counters) -> Self {
        Self {
            size: size.max(1),
            pace: Duration::ZERO,
            guard_interval: Duration::ZERO,
            counters: counters.clone(),
        }
    }

    /// Starts requests no closer together than `pace`.
    #[must_use]
    pub fn with_pace(mut self, pace: Duration) -> Self {
        self.pace = pace.min(duration::MAX);
        self
    }

    /// Keeps the line idle for this long after an [anonymous](Request::is_anonymous) request has
    /// gone unanswered.
    #[must_use]
    pub fn with_guard_interval(mut self, interval: Duration) -> Self {
        self.guard_interval = interval.min(duration::MAX);
        self
    }

    /// Another name for [`with_guard_interval`](Self::with_guard_interval).
    #[must_use]
    pub fn with_rest(self, rest: Duration) -> Self {
        self.with_guard_interval(rest)
    }
}

impl<S> Layer<S> for WindowLayer {
    type Service = Window<S>;

    fn layer(&self, inner: S) -> Window<S> {
        let slots = Semaphore::new(self.size.into());
        Window {
            inner,
            shared: Arc::new(Shared {
                limits: self.clone(),
                slots,
                next_start: Mutex::new(None),
                idle_until: Mutex::new(None),
            }),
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
    /// The earliest start that keeps the pace.
    next_start: Mutex<Option<Instant>>,
    /// The end of the guard interval, in which a late anonymous reply must meet no request.
    idle_until: Mutex<Option<Instant>>,
}

impl Shared {
    /// Waits until a request may start.
    async fn wait_for_start(&self) {
        loop {
            if let Some(end) = self.guard_interval_end() {
                sleep_until(end).await;
            }
            self.keep_pace().await;
            // Another request may have gone unanswered during these waits.
            if self.guard_interval_end().is_none() {
                return;
            }
        }
    }

    fn guard_interval_end(&self) -> Option<Instant> {
        lock(&self.idle_until).filter(|end| *end > Instant::now())
    }

    async fn keep_pace(&self) {
        if self.limits.pace.is_zero() {
            return;
        }
        let now = Instant::now();
        let start = self.book_start(now);
        if start > now {
            self.limits.counters.count(|stats| stats.paced += 1);
            sleep_until(start).await;
        }
    }

    /// Books the next free start. That happens before any waiting, so that requests which wait at
    /// the same time each get a start of their own.
    fn book_start(&self, now: Instant) -> Instant {
        let mut next_start = lock(&self.next_start);
        let start = next_start.map_or(now, |next| next.max(now));
        *next_start = Some(start + self.limits.pace);
        start
    }
}

/// A call's place in the window. It is given back on drop, so also when the call is cancelled.
struct Place<'a> {
    shared: &'a Shared,
    slots: Option<SemaphorePermit<'a>>,
    /// Set while an anonymous reply may still come.
    reply_may_come: bool,
}

impl<'a> Place<'a> {
    async fn take(shared: &'a Shared, is_exclusive: bool) -> Self {
        let count = if is_exclusive { shared.limits.size } else { 1 };
        // This fails only on a closed semaphore, and nothing closes this one.
        let slots = shared.slots.acquire_many(count.into()).await.ok();
        shared.limits.counters.count(|stats| stats.in_flight += 1);
        Self { shared, slots, reply_may_come: false }
    }

    /// Waits for the outcome of `call`. If that takes longer than `turn`, the slots are given back
    /// meanwhile, so that one silent node does not hold up a whole bus.
    async fn hold_during<T>(&mut self, call: impl Future<Output = T>, turn: Option<Duration>) -> T {
        let mut call = pin!(call);
        if let Some(turn) = turn {
            match timeout(turn, &mut call).await {
                Ok(outcome) => return outcome,
                Err(_) => self.slots = None,
            }
        }
        call.await
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let Shared { limits, idle_until, .. } = self.shared;
        limits.counters.count(|stats| stats.in_flight -= 1);
        if self.reply_may_come {
            *lock(idle_until) = Some(Instant::now() + limits.guard_interval);
        }
        // The slots must go last. The next call may start on another thread the moment they are
        // free, and it has to find the guard interval already noted.
        self.slots = None;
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
            let mut place = Place::take(&shared, request.is_exclusive()).await;
            inner.ready().await?;
            shared.wait_for_start().await;
            // This is set before the request leaves, so that it also holds if the call is cancelled.
            place.reply_may_come = request.is_anonymous();
            let turn = request.turn();
            let outcome = place.hold_during(inner.call(request), turn).await;
            // A damaged frame may have been noise, and a serial server may keep a reply across a
            // lost connection. After any other outcome, the reply has come or the request never left.
            let is_unanswered =
                matches!(outcome, Err(Error::Timeout(_) | Error::Damaged(_) | Error::Link(..)));
            if !is_unanswered {
                place.reply_may_come = false;
            }
            outcome
        })
    }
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
    async fn the_line_stays_idle_after_an_anonymous_request_goes_unanswered() {
        let script = Script::failing([Error::Timeout(millis(100))]).taking(millis(100));
        let service = WindowLayer::new(1, &Counters::default())
            .with_guard_interval(millis(500))
            .layer(script.clone());
        join_all([(); 3].map(|()| service.clone().oneshot(Ask { anonymous: true, ..READ }))).await;
        assert_eq!(script.starts(), [0, 600, 700]);
    }

    #[tokio::test(start_paused = true)]
    async fn the_guard_interval_holds_for_every_kind_of_request() {
        let script = Script::failing([Error::Timeout(millis(100))]).taking(millis(100));
        let service = WindowLayer::new(1, &Counters::default())
            .with_guard_interval(millis(500))
            .layer(script.clone());
        let requests = [Ask { anonymous: true, ..READ }, READ];
        join_all(requests.map(|request| service.clone().oneshot(request))).await;
        assert_eq!(script.starts(), [0, 600]);
    }

    /// Looks at the guard interval from inside the wake-up, as a waiter on another thread could.
    #[tokio::test(start_paused = true)]
    async fn the_guard_interval_is_noted_before_the_next_call_is_woken() {
        struct Watcher(Arc<Shared>, Mutex<Option<bool>>);

        impl std::task::Wake for Watcher {
            fn wake(self: Arc<Self>) {
                *lock(&self.1) = Some(self.0.guard_interval_end().is_some());
            }
        }

        let layer = WindowLayer::new(1, &Counters::default()).with_guard_interval(millis(500));
        let mut service =
            layer.layer(Script::failing([Error::Timeout(millis(1))]).taking(millis(1)));
        let watcher = Arc::new(Watcher(service.shared.clone(), Mutex::new(None)));
        let mut first = service.call(Ask { anonymous: true, ..READ });
        let mut second = service.call(READ);
        assert!(
            first.as_mut().poll(&mut Context::from_waker(std::task::Waker::noop())).is_pending()
        );
        assert!(
            second.as_mut().poll(&mut Context::from_waker(&watcher.clone().into())).is_pending()
        );
        assert!(first.await.is_err());
        assert_eq!(*lock(&watcher.1), Some(true));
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
