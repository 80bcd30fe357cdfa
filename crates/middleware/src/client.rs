//! All the layers in their usual order.

use std::{
    fmt,
    sync::{Arc, Mutex, Weak},
    task::{Context, Poll},
};

use tower::{Layer, Service, ServiceBuilder};
use wirestack_core::{Error, Result};
use wirestack_transport::Transport;

use crate::{
    Correlate, CorrelateLayer, Counters, Events, Line, LineLayer, Protocol, Response, Retry,
    RetryLayer, Settings, Stats, Trace, TraceLayer, Validate, ValidateLayer, Window, WindowLayer,
    layers::UserLayers, lock,
};

/// A connection to a device through every layer. Clones share it, and it closes with the last.
///
/// It connects on first use. As a tower [`Service`] it answers `None` to a request that has no reply.
pub struct Client<P: Protocol>(Arc<Parts<P>>);

type Stack<P> = Trace<Retry<Window<UserLayers<Validate<Correlate<P>>>>>>;

struct Parts<P: Protocol> {
    stack: Stack<P>,
    line: Correlate<P>,
    user_layers: Arc<Mutex<Line>>,
    counters: Counters,
    settings: Settings,
}

impl<P: Protocol> Client<P> {
    /// Speaks `protocol` over `transport`.
    pub fn new(protocol: P, transport: impl Transport, settings: Settings) -> Self {
        let counters = Counters::default();
        let line = CorrelateLayer::new(protocol, settings.timeout, &counters)
            .with_timeouts()
            .with_connect_timeout(settings.connect_timeout())
            .layer(transport);
        let user_layers = Arc::<Mutex<Line>>::default();
        let stack = ServiceBuilder::new()
            .layer(TraceLayer::new(&counters))
            .layer(
                RetryLayer::new(settings.retries, &counters)
                    .with_seed(settings.seed.unwrap_or_else(|| fastrand::u64(..))),
            )
            .layer(
                WindowLayer::new(settings.window, &counters)
                    .with_pace(settings.pace)
                    .with_guard_interval(settings.timeout),
            )
            .layer_fn(|inner| UserLayers { inner, line: user_layers.clone() })
            .layer(ValidateLayer::new(&counters))
            .service(line.clone());
        Self(Arc::new(Parts { stack, line, user_layers, counters, settings }))
    }

    /// Puts a tower layer into the stack, for this client and all its clones.
    ///
    /// It goes below the retries and the window, and around any layer added before. So it sees each
    /// attempt, and time spent in it does not count toward the timeout. Only a protocol's greeting
    /// passes it by.
    ///
    /// No layer can make a write look undone. If one fails after an attempt has left, that counts
    /// as a lost reply. If it fails before, the error is [`Error::Refused`]. A request that is not
    /// safe to repeat is sent once, however often a layer asks.
    #[must_use]
    pub fn with_layer(self, layer: impl LineLayer) -> Self {
        {
            let mut line = lock(&self.0.user_layers);
            *line = layer.wrap(line.clone());
        }
        self
    }

    /// Sends a request and returns its reply.
    pub async fn request(&self, request: P::Request) -> Result<P::Message> {
        self.start(request)
            .await?
            .ok_or_else(|| Error::input("this request has no reply; use `send`"))
    }

    /// Sends a request whose reply, if it has one, does not matter.
    pub async fn send(&self, request: P::Request) -> Result<()> {
        self.start(request).await.map(drop)
    }

    fn start(&self, request: P::Request) -> Response<Option<P::Message>> {
        // Retry is always ready, so there is no need to poll first.
        self.0.stack.clone().call(request)
    }

    /// Connects and greets now, unless already connected. It tries as often as a request would.
    pub async fn connect(&self) -> Result<()> {
        for _ in 0..self.0.settings.retries {
            match self.0.line.connect().await {
                Err(error) if error.is_transient() => {}
                result => return result,
            }
        }
        self.0.line.connect().await
    }

    /// Closes the connection. The next call opens a new one.
    pub async fn disconnect(&self) {
        self.0.line.disconnect().await;
    }

    /// Subscribes to whatever matches no request, from now on.
    pub fn events(&self) -> Events<P::Message> {
        self.0.line.events()
    }

    /// The layers' counters.
    pub fn stats(&self) -> Stats {
        self.0.counters.stats()
    }

    /// The settings that it was made with.
    pub fn settings(&self) -> &Settings {
        &self.0.settings
    }

    /// A handle that does not keep the connection open.
    pub fn downgrade(&self) -> WeakClient<P> {
        WeakClient(Arc::downgrade(&self.0))
    }
}

/// A [`Client`] that does not keep its connection open.
pub struct WeakClient<P: Protocol>(Weak<Parts<P>>);

impl<P: Protocol> WeakClient<P> {
    /// The client, unless its last clone has been dropped.
    pub fn upgrade(&self) -> Option<Client<P>> {
        self.0.upgrade().map(Client)
    }
}

impl<P: Protocol> fmt::Debug for WeakClient<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WeakClient").finish_non_exhaustive()
    }
}

impl<P: Protocol> Service<P::Request> for Client<P> {
    type Response = Option<P::Message>;
    type Error = Error;
    type Future = Response<Self::Response>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: P::Request) -> Self::Future {
        self.start(request)
    }
}

impl<P: Protocol> Clone for Client<P> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<P: Protocol> fmt::Debug for Client<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("settings", &self.0.settings).finish_non_exhaustive()
    }
}
