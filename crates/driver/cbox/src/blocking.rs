//! A client for programs without async.
//!
//! ```
//! use wirestack_driver_cbox::{blocking::Client, blocks::Pid};
//!
//! let client = Client::open("cbox+sim://")?;
//! assert!(client.get(Pid::named("Heat PID").enabled())?);
//! # Ok::<(), wirestack_driver_cbox::Error>(())
//! ```

use wirestack_core::typed::{Keys, SetError, Writable};
use wirestack_middleware::Blocking;

use crate::{Block, BlockRef, Key, Result, Safety, typed::FieldValue};

/// The blocking form of [`crate::Client`], whose calls say how each can fail. It runs one thread.
#[derive(Debug, Clone)]
pub struct Client(Blocking<crate::Client>);

impl Client {
    /// As [`crate::Client::open`].
    pub fn open(url: &str) -> Result<Self> {
        Self::build(|| crate::Client::open(url))
    }

    /// Takes the client that `make` sets up, with any transport, options and layers.
    pub fn build(make: impl FnOnce() -> Result<crate::Client>) -> Result<Self> {
        Blocking::new(make).map(Self)
    }

    /// As [`crate::Client::connect`].
    pub fn connect(&self) -> Result<()> {
        self.run(async |client| client.connect().await)
    }

    /// As [`crate::Client::disconnect`].
    pub fn disconnect(&self) {
        self.run(async |client| client.disconnect().await);
    }

    /// As [`crate::Client::get`].
    pub fn get<K: Keys<BlockRef, Block>>(&self, keys: K) -> Result<K::Values> {
        self.run(async |client| client.get(keys).await)
    }

    /// As [`crate::Client::set`].
    pub fn set<T: FieldValue>(
        &self,
        key: Key<T, Writable>,
        value: impl Into<T>,
        safety: Safety,
    ) -> Result<T, SetError<T>> {
        self.run(async |client| client.set(key, value, safety).await)
    }

    /// Waits for any other call of the async client, given as `async |client| …`.
    pub fn run<T>(&self, work: impl AsyncFnOnce(&crate::Client) -> T) -> T {
        self.0.run(work)
    }
}
