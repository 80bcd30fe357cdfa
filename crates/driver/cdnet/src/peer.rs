//! What the clones of a client know of one node.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use tokio::{
    sync::Mutex,
    time::{Instant, sleep_until},
};
use wirestack_cdnet::{Dialect, Port, Scope};
use wirestack_core::{Error, Result};

use crate::{Client, Identity, fence::LateReplies, lock};

#[derive(Debug)]
pub(crate) struct Peer {
    /// Held for one exchange, so that the requests to a node take turns.
    pub(crate) turn: Mutex<State>,
    /// Held from a write to its read-back.
    pub(crate) writing: Mutex<()>,
    /// Gaps between registers that the node would not let a read cross.
    pub(crate) barriers: std::sync::Mutex<Vec<Range<usize>>>,
}

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) identity: Option<Identity>,
    pub(crate) ports: SourcePorts,
    pub(crate) late_replies: LateReplies,
}

/// Hands out source ports, which serve as request ids, since a reply goes back to its request's.
#[derive(Debug)]
pub(crate) struct SourcePorts {
    /// Counts the requests from a random start.
    count: u32,
    last: Port,
    /// By the node's port and ours, the time until which a reply may still come.
    reserved: BTreeMap<(Port, Port), Instant>,
}

/// The source ports that firmware is known to treat as nothing but an address. The range is empty
/// where the header has no room for one.
pub(crate) fn safe_ports(dialect: Dialect, scope: Scope, to: Port) -> Range<u16> {
    match (dialect, to) {
        // With bit 5, a CD-ESP passes the packet on to another network. 0x40 is left to the probes.
        (Dialect::V2, Port::INFO | Port::REGISTERS | Port::FLASH) => 0x41..0x60,
        // A motor's port 6 also takes bit 3 for "do not reply" and bit 4 for "this is for a group".
        (Dialect::V2, _) => 0x40..0x48,
        _ if scope == Scope::Level0 => 0..0,
        (Dialect::V0, _) => 0x100..0xc000,
        // To a port of two bytes, the C library of v1 sends a reply that is a byte short.
        _ => 0x41..0x100,
    }
}

impl SourcePorts {
    /// The next port of `range` to which no reply from the node's port `to` can still come. If there
    /// is none, this waits for one.
    pub(crate) async fn next(&mut self, range: Range<u16>, to: Port) -> Port {
        if range.is_empty() {
            return Port::DEFAULT;
        }
        loop {
            let now = Instant::now();
            self.reserved.retain(|_, until| *until > now);
            for _ in range.clone() {
                self.count = self.count.wrapping_add(1);
                let port = Port(range.start + (self.count % range.len() as u32) as u16);
                // A v2 node may take a request from the port of the last one for a resend.
                if port != self.last && !self.reserved.contains_key(&(to, port)) {
                    self.last = port;
                    return port;
                }
            }
            sleep_until(self.reserved.values().copied().min().unwrap_or(now)).await;
        }
    }

    /// Keeps `port` out of use for requests to `to` for this long. Zero frees it.
    pub(crate) fn reserve(&mut self, port: Port, to: Port, time: Duration) {
        self.reserved.insert((to, port), Instant::now() + time);
    }
}

impl Client {
    /// What is known of the node that this client is aimed at. It fails unless that is one node.
    pub(crate) fn peer(&self) -> Result<Arc<Peer>> {
        // A transparent bridge's own address is the broadcast one.
        let is_one_node = self.node.is_unicast()
            || (self.node.scope() == Scope::Level0 && self.dialect == Some(Dialect::V2));
        if !is_one_node
            || !matches!(self.node.scope(), Scope::Level0 | Scope::Local | Scope::CrossNet)
        {
            return Err(Error::input(format!(
                "{} cannot be asked; a request goes to one node, at level 0 or 1",
                self.node
            )));
        }
        let own = self.interface.address();
        let net = if self.node.scope() == Scope::CrossNet { self.node.net() } else { own.net() };
        if (net, self.node.mac()) == (own.net(), own.mac()) {
            return Err(Error::input(format!(
                "{} is this host's own address; give the host another with `local`",
                self.node
            )));
        }
        let new = || {
            // The random start keeps clear of the ports that the last program has used.
            let seed = self.stack.settings().seed();
            let count = seed.map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed).u32(..);
            let ports = SourcePorts { count, last: Port::DEFAULT, reserved: BTreeMap::new() };
            Arc::new(Peer {
                turn: Mutex::new(State {
                    identity: None,
                    ports,
                    late_replies: LateReplies::default(),
                }),
                writing: Mutex::default(),
                barriers: std::sync::Mutex::default(),
            })
        };
        Ok(lock(&self.peers).entry((net, self.node.mac())).or_insert_with(new).clone())
    }
}
