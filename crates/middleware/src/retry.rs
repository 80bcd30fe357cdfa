//! Repeats what is safe to repeat.

use std::{
    sync::{Arc, Mutex},
    task::{Context, Poll},
};

use fastrand::Rng;
use tower::{Layer, Service, ServiceExt};
use wirestack_core::{Error, Result};

use crate::{Counters, Request, Response, backoff, lock};

/// Applies [`Retry`].
#[derive(Debug, Clone)]
pub struct RetryLayer {
    retries: u32,
    jitter: Arc<Mutex<Rng>>,
    counters: Counters,
}

impl RetryLayer {
    /// Allows `retries` attempts after the first.
    pub fn new(retries: u32, counters: &Counters) -> Self {
        Self { retries, jitter: Arc::default(), counters: counters.clone() }
    }

    /// Fixes the jitter, so that a simulated run can be replayed.
    #[must_use]
    pub fn with_seed(mut self, seed: u64) -> Self {
        self.jitter = Arc::new(Mutex::new(Rng::with_seed(seed)));
        self
    }
}

impl<S> Layer<S> for RetryLayer {
    type Service = Retry<S>;

    fn layer(&self, inner: S) -> Retry<S> {
        Retry { inner, policy: Arc::new(self.clone()) }
    }
}

/// Repeats a call after a fault of the line, with a jittered pause that doubles from 40 ms to 1 s.
///
/// A request that is not [repeatable](Request::is_repeatable) and may have reached the device fails
/// as [`Error::OutcomeUnknown`] instead.
#[derive(Debug, Clone)]
pub struct Retry<S> {
    inner: S,
    policy: Arc<RetryLayer>,
}

impl<S, R: Request> Service<R> for Retry<S>
where
    S: Service<R, Error = Error, Future: Send, Response: Send> + Clone + Send + 'static,
{
    type Response = S::Response;
    type Error = Error;
    type Future = Response<S::Response>;

    /// Always ready, since each attempt waits for the inner service itself.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: R) -> Self::Future {
        let Self { mut inner, policy } = self.clone();
        Box::pin(async move {
            let retries = request.retries().unwrap_or(policy.retries);
            let (mut failures, mut may_have_arrived) = (0, false);
            loop {
                let (error, can_retry) = match inner.ready().await {
                    Ok(inner) => match inner.call(request.clone()).await {
                        Ok(reply) => return Ok(reply),
                        Err(error) => {
                            let is_transient = error.is_transient();
                            may_have_arrived |=
                                is_transient && !matches!(error, Error::Unreachable(..));
                            (error, is_transient)
                        }
                    },
                    // By tower's rules such a service is finished. An earlier attempt still counts.
                    Err(error) => (error, false),
                };
                if matches!(error, Error::OutcomeUnknown(_)) {
                    policy.counters.count(|stats| stats.unknown_outcomes += 1);
                    return Err(error);
                }
                let must_not_repeat = may_have_arrived && !request.is_repeatable();
                if must_not_repeat || failures == retries || !can_retry {
                    let why = match must_not_repeat {
                        true => "the request is not safe to repeat",
                        false if may_have_arrived && request.is_write() => {
                            if error.is_transient() {
                                "the write may have arrived"
                            } else {
                                "an earlier attempt at the write may have arrived"
                            }
                        }
                        false => return Err(error),
                    };
                    policy.counters.count(|stats| stats.unknown_outcomes += 1);
                    return Err(Error::OutcomeUnknown(format!("{error}, and {why}")));
                }
                failures += 1;
                policy.counters.count(|stats| stats.retries += 1);
                let pause =
                    backoff::ceiling(failures).mul_f64(0.5 + lock(&policy.jitter).f64() / 2.0);
                tracing::debug!(%error, ?pause, "retrying");
                tokio::time::sleep(pause).await;
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind::Other;

    use super::*;
    use crate::testing::{ACTION, Ask, READ, Script, WRITE, millis};

    async fn run(request: Ask, errors: Vec<Error>) -> (Result<()>, Vec<u128>) {
        let script = Script::failing(errors);
        let result = RetryLayer::new(3, &Counters::default())
            .with_seed(1)
            .layer(script.clone())
            .oneshot(request)
            .await;
        (result, script.starts())
    }

    #[tokio::test(start_paused = true)]
    async fn backs_off_further_each_time_and_then_gives_up() {
        let (result, starts) = run(READ, vec![Error::Timeout(millis(1)); 9]).await;
        assert_eq!((result, starts.len()), (Err(Error::Timeout(millis(1))), 4));
        for (pair, longest) in starts.windows(2).zip([40, 80, 160]) {
            assert!((longest / 2..=longest).contains(&(pair[1] - pair[0])), "{starts:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn no_later_error_hides_that_a_write_may_have_arrived() {
        let lost = Error::Timeout(millis(1));
        let refused = run(WRITE, vec![lost.clone(), Error::refused(1, "no")]).await.0;
        assert!(matches!(refused, Err(Error::OutcomeUnknown(_))), "{refused:?}");

        let dying = Script::failing([lost]).dying_after(1);
        let died = RetryLayer::new(3, &Counters::default()).layer(dying).oneshot(WRITE).await;
        assert!(matches!(died, Err(Error::OutcomeUnknown(_))), "{died:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_refusal_is_final() {
        assert_eq!(
            run(READ, vec![Error::refused(1, "no")]).await,
            (Err(Error::refused(1, "no")), vec![0])
        );
    }

    #[tokio::test(start_paused = true)]
    async fn an_action_is_resent_only_if_it_never_left() {
        for error in
            [Error::Timeout(millis(1)), Error::damaged("x"), Error::Link(Other, "x".into())]
        {
            let (result, starts) = run(ACTION, vec![error]).await;
            assert!(matches!(result, Err(Error::OutcomeUnknown(_))) && starts.len() == 1);
        }
        assert_eq!(run(ACTION, vec![Error::Unreachable(Other, "x".into())]).await.0, Ok(()));
    }
}
