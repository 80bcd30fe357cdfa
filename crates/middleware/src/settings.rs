//! The tuning of a whole stack.

use std::time::Duration;

use wirestack_core::duration::MAX;

/// How patient and how eager a [`Client`](crate::Client) is.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Settings {
    pub(crate) timeout: Duration,
    connect_timeout: Option<Duration>,
    pub(crate) retries: u32,
    pub(crate) window: u16,
    pub(crate) pace: Duration,
    pub(crate) seed: Option<u64>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(2),
            connect_timeout: None,
            retries: 3,
            window: 1,
            pace: Duration::ZERO,
            seed: None,
        }
    }
}

impl Settings {
    /// How long each attempt waits. The default is 2 s. Below the device's round trip, late replies
    /// meet later requests.
    #[must_use]
    pub fn with_timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout.min(MAX);
        self
    }

    /// How long a transport may take to connect. The default is five timeouts, and at least 5 s,
    /// which leaves TCP time to look up a name and to try several addresses.
    #[must_use]
    pub fn with_connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = Some(timeout.min(MAX));
        self
    }

    /// How many further attempts a request gets. The default is 3.
    #[must_use]
    pub fn with_retries(mut self, retries: u32) -> Self {
        self.retries = retries;
        self
    }

    /// How many requests may be in flight. The default is 1, since small devices drop the excess.
    #[must_use]
    pub fn with_window(mut self, window: u16) -> Self {
        self.window = window;
        self
    }

    /// The least time from one request to the next. The default is none.
    #[must_use]
    pub fn with_pace(mut self, pace: Duration) -> Self {
        self.pace = pace.min(MAX);
        self
    }

    /// Fixes the jitter of the backoff, so that a simulated run can be replayed.
    #[must_use]
    pub fn with_seed(mut self, seed: u64) -> Self {
        self.seed = Some(seed);
        self
    }

    /// How long each attempt waits.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// How long a transport may take to connect.
    pub fn connect_timeout(&self) -> Duration {
        self.connect_timeout.unwrap_or((self.timeout * 5).clamp(Duration::from_secs(5), MAX))
    }

    /// The least time from one request to the next.
    pub fn pace(&self) -> Duration {
        self.pace
    }

    /// The seed for whatever a client picks at random, if one is fixed.
    pub fn seed(&self) -> Option<u64> {
        self.seed
    }

    /// How many requests may be in flight.
    pub fn window(&self) -> u16 {
        self.window
    }

    /// How many further attempts a request gets.
    pub fn retries(&self) -> u32 {
        self.retries
    }
}
