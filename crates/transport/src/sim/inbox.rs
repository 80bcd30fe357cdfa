//! Finding the requests in what a simulator's clients send.

use std::{collections::BTreeMap, fmt, time::Duration};

use wirestack_core::{Decoded, Decoder, Span};

use super::{Peer, Wire};

/// After this pause a decoder is told that its line is quiet, as a UART's idle interrupt would.
const QUIET: Duration = Duration::from_millis(20);

/// Makes a request of a sound frame, given with its length on the line, or passes it over.
type Convert<D, T> = fn(<D as Decoder>::Frame<'_>, u64) -> Option<T>;

/// A decoder for each client of a [`Simulator`](super::Simulator). Damaged frames are dropped, as
/// devices drop them.
///
/// Call each of its methods from the simulator's method of the same name.
pub struct Inbox<D: Decoder, T> {
    fresh: D,
    convert: Convert<D, T>,
    /// Each with the time at which its line counts as quiet.
    clients: BTreeMap<Peer, (D, Option<Duration>)>,
}

impl<D: Decoder + Clone, T> Inbox<D, T> {
    /// Gives each client a copy of `decoder`. `convert` makes a request of each sound frame, which
    /// it gets with its length in bytes.
    pub fn new(decoder: D, convert: fn(D::Frame<'_>, u64) -> Option<T>) -> Self {
        Self { fresh: decoder, convert, clients: BTreeMap::new() }
    }

    /// Notes a client before it has sent anything, so that [`peers`](Self::peers) lists it.
    pub fn connect(&mut self, peer: Peer) {
        self.clients.insert(peer, (self.fresh.clone(), None));
    }

    /// The requests that `bytes` complete.
    pub fn receive(&mut self, peer: Peer, bytes: &[u8], wire: &mut Wire) -> Vec<T> {
        let (decoder, quiet_at) =
            self.clients.entry(peer).or_insert_with(|| (self.fresh.clone(), None));
        let mut requests = Vec::new();
        decoder
            .feed(bytes, |span, item| requests.extend(request::<D, T>(self.convert, span, item)));
        wire.wake_at(*quiet_at.insert(wire.now() + QUIET));
        requests
    }

    /// Forgets a client.
    pub fn disconnect(&mut self, peer: Peer) {
        self.clients.remove(&peer);
    }

    /// The requests that lay hidden behind a damaged frame until the line went quiet.
    pub fn wake(&mut self, wire: &mut Wire) -> Vec<(Peer, T)> {
        let mut requests = Vec::new();
        for (&peer, (decoder, quiet_at)) in &mut self.clients {
            if quiet_at.take_if(|time| *time <= wire.now()).is_some() {
                decoder.quiet(|span, item| {
                    let found = request::<D, T>(self.convert, span, item);
                    requests.extend(found.map(|found| (peer, found)));
                });
            } else if let Some(time) = *quiet_at {
                wire.wake_at(time);
            }
        }
        requests
    }

    /// The clients that are connected.
    pub fn peers(&self) -> impl Iterator<Item = Peer> {
        self.clients.keys().copied()
    }
}

fn request<D: Decoder, T>(
    convert: Convert<D, T>,
    span: Span,
    item: Decoded<D::Frame<'_>>,
) -> Option<T> {
    convert(item.into_result().ok()?, span.end - span.start)
}

impl<D: Decoder, T> fmt::Debug for Inbox<D, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox").field("clients", &self.clients.len()).finish_non_exhaustive()
    }
}
