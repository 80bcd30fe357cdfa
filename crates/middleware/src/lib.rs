//! Request and reply over a line that loses, garbles and mixes up frames, as tower layers.
//!
//! Describe a protocol with [`Protocol`] and [`Request`], and [`Client`] stacks the layers:
//!
//! ```text
//! trace -> retry -> window and pace -> validate -> correlate and time out -> transport
//! ```
//!
//! Retry is outside the window, so a call that backs off holds no slot. Correlate is innermost, so
//! each attempt gets its own key. It also keeps the time, since only it knows when a request has
//! left: no wait for a slot or for a key uses up an attempt.
//!
//! Each layer also works alone, on any service whose error is [`Error`](wirestack_core::Error):
//!
//! ```
//! use std::time::Duration;
//! use tower::{ServiceBuilder, ServiceExt};
//! use wirestack_core::Error;
//! use wirestack_middleware::{Counters, Request, RetryLayer, TimeoutLayer};
//!
//! #[derive(Debug, Clone)]
//! struct Ping;
//!
//! impl Request for Ping {
//!     fn is_repeatable(&self) -> bool {
//!         true
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() {
//! let counters = Counters::default();
//! let silent = ServiceBuilder::new()
//!     .layer(RetryLayer::new(2, &counters))
//!     .layer(TimeoutLayer::new(Duration::from_secs(1), &counters))
//!     .service_fn(|Ping| std::future::pending::<Result<(), Error>>());
//!
//! assert!(matches!(silent.oneshot(Ping).await, Err(Error::Timeout(_))));
//! assert_eq!(counters.stats().timeouts, 3);
//! # }
//! ```

mod backoff;
#[cfg(feature = "blocking")]
mod blocking;
mod client;
mod correlate;
mod layers;
mod protocol;
mod retry;
mod settings;
mod stats;
#[cfg(test)]
mod testing;
mod timeout;
mod trace;
mod validate;
mod window;

#[cfg(feature = "blocking")]
pub use blocking::Blocking;
pub use client::{Client, WeakClient};
pub use correlate::{Correlate, CorrelateLayer, Event, Events};
pub use layers::{Attempt, Line, LineLayer, Reply};
pub use protocol::{FrameOf, Protocol, Request, Route};
pub use retry::{Retry, RetryLayer};
pub use settings::Settings;
pub use stats::{Counters, Latency, Stats};
pub use timeout::{Timeout, TimeoutLayer};
pub use trace::{Trace, TraceLayer};
pub use validate::{Checked, Validate, ValidateLayer};
pub use window::{Window, WindowLayer};
use wirestack_core::sync::lock;

/// The future of a call to any of the layers.
pub type Response<T> = std::pin::Pin<Box<dyn Future<Output = wirestack_core::Result<T>> + Send>>;
