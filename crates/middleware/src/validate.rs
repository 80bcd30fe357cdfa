//! Turns a bad checksum into an error.

use std::task::{Context, Poll};

use tower::{Layer, Service};
use wirestack_core::{Error, Result};

use crate::{Counters, Response};

/// A reply with the verdict of its checksum.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Checked<T> {
    /// The checksum fits, or the protocol has none.
    Sound(T),
    /// The checksum is wrong, so the content is withheld.
    Corrupt,
}

/// Applies [`Validate`].
#[derive(Debug, Clone)]
pub struct ValidateLayer(Counters);

impl ValidateLayer {
    /// Counts into `counters`.
    pub fn new(counters: &Counters) -> Self {
        Self(counters.clone())
    }
}

impl<S> Layer<S> for ValidateLayer {
    type Service = Validate<S>;

    fn layer(&self, inner: S) -> Validate<S> {
        Validate { inner, counters: self.0.clone() }
    }
}

/// Unwraps a [`Checked`] reply, or fails at once with [`Error::Damaged`].
#[derive(Debug, Clone)]
pub struct Validate<S> {
    inner: S,
    counters: Counters,
}

impl<S, R, T> Service<R> for Validate<S>
where
    S: Service<R, Response = Checked<T>, Error = Error, Future: Send + 'static>,
{
    type Response = T;
    type Error = Error;
    type Future = Response<T>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: R) -> Self::Future {
        let (counters, call) = (self.counters.clone(), self.inner.call(request));
        Box::pin(async move {
            match call.await? {
                Checked::Sound(reply) => Ok(reply),
                Checked::Corrupt => {
                    counters.count(|stats| stats.damaged += 1);
                    Err(Error::damaged("the reply has a wrong CRC"))
                }
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use tower::{ServiceExt, service_fn};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_a_sound_reply_gets_through() {
        let counters = Counters::default();
        let service = ValidateLayer::new(&counters)
            .layer(service_fn(|reply: Checked<u8>| async { Ok(reply) }));
        assert_eq!(service.clone().oneshot(Checked::Sound(7)).await, Ok(7));
        assert!(matches!(service.oneshot(Checked::Corrupt).await, Err(Error::Damaged(_))));
        assert_eq!(counters.stats().damaged, 1);
    }
}
