//! One connection to an inverter, shared by programs that each expect to be alone with it.
//!
//! Each client is served by a `guest` task. Its requests collect in an `inbox`, and leave that one
//! *turn* at a time, so that a busy client cannot crowd out the others. `upstream` sends them to the
//! inverter. A request that is under way is a `flight`, which every client with the same request
//! waits for. `writes` sees to it that a setting really arrives.

mod flight;
mod guest;
mod inbox;
mod requests;
mod upstream;
mod writes;

use std::{sync::Arc, time::Duration};

use tokio::task::JoinSet;
use wirestack_core::Result;
use wirestack_middleware::Settings;
use wirestack_transport::{Listener, Stream, Transport};

use crate::{Client, plugin::RctDriver};
use guest::Guest;
use upstream::Upstream;

const MAX_CLIENTS: usize = 256;

/// Gives each client only its own answers, in clean frames. Clients take turns, and identical reads
/// are merged. Writes other than queries of the logger are dropped unless [allowed](Self::allow_writes).
#[derive(Debug)]
pub struct Proxy(Upstream);

impl Proxy {
    /// Prepares a proxy for an endpoint such as `rct://inverter.local`. It connects on first use.
    pub fn open(url: &str) -> Result<Self> {
        let endpoint: wirestack_plugin::Endpoint = url.parse()?;
        let mut proxy = Self::new(endpoint.transport(&RctDriver)?, endpoint.settings().clone());
        proxy.0.client = proxy.0.client.configured(endpoint.options())?;
        Ok(proxy)
    }

    /// Prepares a proxy on any transport.
    pub fn new(transport: impl Transport, settings: Settings) -> Self {
        // The proxy keeps the window itself, so that a request which gets no answer does not fill it.
        let window = settings.window();
        Self(Upstream::new(Client::new(transport, settings.with_window(u16::MAX)), window))
    }

    /// Answers a read from memory for this long. Any write empties the cache. The default is none.
    #[must_use]
    pub fn with_cache(mut self, time: Duration) -> Self {
        self.0.cache = time;
        self
    }

    /// Sends one zero byte to a client that has said nothing for 2 s, which evcc waits for. It is
    /// off by default here, and on in `wirestack rct proxy`.
    #[must_use]
    pub fn with_greeting(mut self, greets: bool) -> Self {
        self.0.greets = greets;
        self
    }

    /// Passes writes on, without guards. A setting is read back and repeated until it holds or a
    /// newer write comes. Any other write is sent once.
    #[must_use]
    pub fn allow_writes(mut self, allows_writes: bool) -> Self {
        self.0.allows_writes = allows_writes;
        self
    }

    /// Serves every connection to `listener`, until this future is dropped.
    pub async fn listen(self, listener: Listener) {
        self.serve(async || listener.accept().await).await;
    }

    /// Serves every stream that `accept` gives, until this future is dropped. `accept` must be safe to cancel.
    pub async fn serve(self, mut accept: impl AsyncFnMut() -> Stream) {
        let upstream = Arc::new(self.0);
        let mut clients = JoinSet::new();
        let mut events = upstream.client.events();
        loop {
            tokio::select! {
                // Clients that have left are counted first, so that their places are free.
                biased;
                Some(_) = clients.join_next() => {}
                Some(event) = events.recv() => upstream.overhear(&event),
                stream = accept() => {
                    if clients.len() < MAX_CLIENTS {
                        clients.spawn(Guest::new(upstream.clone(), stream).attend());
                    } else {
                        tracing::warn!("a client was turned away, since there are {MAX_CLIENTS}");
                    }
                }
            }
        }
    }
}
