//! A scripted inner service for the layers' tests.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    task::{Context, Poll},
    time::Duration,
};

use tokio::time::Instant;
use wirestack_core::{Error, Result};

use crate::{Request, Response, lock};

pub(crate) const READ: Ask = Ask {
    key: 1,
    repeatable: true,
    writes: false,
    exclusive: false,
    anonymous: false,
    timeout: None,
};
pub(crate) const WRITE: Ask = Ask { writes: true, ..READ };
pub(crate) const ACTION: Ask = Ask { repeatable: false, ..WRITE };

pub(crate) fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Ask {
    pub(crate) key: u8,
    pub(crate) repeatable: bool,
    pub(crate) writes: bool,
    pub(crate) exclusive: bool,
    pub(crate) anonymous: bool,
    pub(crate) timeout: Option<Duration>,
}

impl Request for Ask {
    fn is_repeatable(&self) -> bool {
        self.repeatable
    }

    fn is_write(&self) -> bool {
        self.writes
    }

    fn is_exclusive(&self) -> bool {
        self.exclusive
    }

    fn is_anonymous(&self) -> bool {
        self.anonymous
    }

    fn timeout(&self) -> Option<Duration> {
        self.timeout
    }
}

/// Fails with each error in turn, then succeeds.
#[derive(Clone)]
pub(crate) struct Script {
    errors: Arc<Mutex<VecDeque<Error>>>,
    starts: Arc<Mutex<Vec<u128>>>,
    takes: Duration,
    made: Instant,
    /// After so many calls, `poll_ready` fails.
    life: usize,
}

impl Script {
    pub(crate) fn failing(errors: impl IntoIterator<Item = Error>) -> Self {
        let errors = Arc::new(Mutex::new(errors.into_iter().collect()));
        Self {
            errors,
            starts: Arc::default(),
            takes: Duration::ZERO,
            made: Instant::now(),
            life: usize::MAX,
        }
    }

    pub(crate) fn taking(self, takes: Duration) -> Self {
        Self { takes, ..self }
    }

    pub(crate) fn dying_after(self, life: usize) -> Self {
        Self { life, ..self }
    }

    /// When each call began, in milliseconds.
    pub(crate) fn starts(&self) -> Vec<u128> {
        lock(&self.starts).clone()
    }
}

impl tower::Service<Ask> for Script {
    type Response = ();
    type Error = Error;
    type Future = Response<()>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<()>> {
        let is_alive = lock(&self.starts).len() < self.life;
        let dead = || Error::Unreachable(std::io::ErrorKind::Other, "dead".into());
        Poll::Ready(is_alive.then_some(()).ok_or_else(dead))
    }

    fn call(&mut self, _: Ask) -> Self::Future {
        lock(&self.starts).push(self.made.elapsed().as_millis());
        let (takes, error) = (self.takes, lock(&self.errors).pop_front());
        Box::pin(async move {
            tokio::time::sleep(takes).await;
            error.map_or(Ok(()), Err)
        })
    }
}
