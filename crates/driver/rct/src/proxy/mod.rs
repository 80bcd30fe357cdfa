//! One connection to an inverter, shared by programs that each expect to be alone with it.

mod upstream;

use std::{
    collections::{HashSet, VecDeque},
    io,
    sync::Arc,
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    task::JoinSet,
    time::timeout,
};
use wirestack_core::{Decoded, Decoder, Result};
use wirestack_middleware::{Event, Settings};
use wirestack_rct::{Command, Frame, FrameDecoder, Message};
use wirestack_transport::{Listener, Stream, Transport};

use crate::{Client, plugin::RctDriver};
use upstream::Upstream;

const MAX_CLIENTS: usize = 256;
/// How many of a client's requests may be overdue before its next has to wait.
const MAX_OVERDUE: usize = 4;
const MAX_PERIODIC: usize = 64;
/// How long a client may leave its answers unread.
const PATIENCE: Duration = Duration::from_secs(10);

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

    /// Passes writes on, once each and unchecked.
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
        let (upstream, mut clients) = (Arc::new(self.0), JoinSet::new());
        let mut events = upstream.client.events();
        loop {
            tokio::select! {
                biased;
                Some(_) = clients.join_next() => {}
                Some(event) = events.recv() => upstream.overhear(&event),
                stream = accept() => match clients.len() {
                    ..MAX_CLIENTS => _ = clients.spawn(attend(upstream.clone(), stream)),
                    _ => tracing::warn!("a client was turned away, since there are {MAX_CLIENTS}"),
                },
            }
        }
    }
}

/// Takes one client's requests in order. The next starts when the last is answered or overdue.
async fn attend(upstream: Arc<Upstream>, mut stream: Stream) -> io::Result<()> {
    let (mut decoder, mut buffer, mut is_open) = (FrameDecoder::default(), [0; 1024], true);
    let (mut requests, mut answers) = (VecDeque::<Frame<'static>>::new(), FuturesUnordered::new());
    let (mut events, mut periodic, mut has_warned) =
        (upstream.client.events(), HashSet::new(), false);
    while is_open || !requests.is_empty() || !answers.is_empty() {
        let answer = tokio::select! {
            biased;
            Some(answer) = answers.next() => answer,
            Some(event) = events.recv() => match event {
                Event::Message(frame) if frame.command().is_response() => {
                    let asked = [frame.address(), None].into_iter().find(|&asked| upstream.address(asked) == frame.address() && periodic.contains(&(asked, frame.oid())));
                    asked.map(|asked| frame.with_address(asked))
                }
                _ => None,
            },
            Some(request) = async { requests.pop_front() }, if !requests.is_empty() && answers.len() < MAX_OVERDUE => {
                if request.command() == Command::ReadPeriodically && periodic.len() < MAX_PERIODIC {
                    periodic.insert((request.address(), request.oid()));
                }
                match upstream.start(&request).await {
                    Some(flight) => answers.push(flight.answer().map(move |answer| Some(answer?.with_address(request.address())))),
                    None if std::mem::replace(&mut has_warned, true) => {}
                    None => tracing::warn!("a client's write to {} was dropped, since writes are not allowed", request.oid()),
                }
                None
            }
            len = stream.read(&mut buffer), if is_open && requests.is_empty() => {
                let len = len?;
                is_open = len > 0;
                decoder.feed(&buffer[..len], |_, item| match item {
                    Decoded::Frame(Message::Frame(frame)) if !frame.command().is_response() => requests.push_back(frame.into_owned()),
                    _ => {}
                });
                None
            }
        };
        let mut bytes = Vec::new();
        if answer.is_some_and(|answer: Frame<'static>| {
            answer.long_if_needed().encode(&mut bytes).is_ok()
        }) {
            timeout(PATIENCE, stream.write_all(&bytes)).await??;
        }
    }
    Ok(())
}
