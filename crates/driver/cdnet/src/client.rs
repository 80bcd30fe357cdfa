//! The typed client, and how it is set up.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use wirestack_cdnet::{Address, Dialect, Frame, Interface, Mac, Net, Port, RegisterMap, Scope};
use wirestack_core::Result;
use wirestack_middleware::{Events, Settings, Stats};
use wirestack_transport::Transport;

use crate::{peer::Peer, plugin, protocol::Cdnet};

/// A connection to a bus, aimed at one node. Clones are cheap and share the bus.
#[derive(Debug, Clone)]
pub struct Client {
    pub(crate) stack: wirestack_middleware::Client<Cdnet>,
    pub(crate) interface: Interface,
    pub(crate) node: Address,
    pub(crate) dialect: Option<Dialect>,
    pub(crate) map: Arc<RegisterMap>,
    pub(crate) version: Option<u16>,
    pub(crate) baud: u32,
    pub(crate) app_start: u32,
    pub(crate) source_port: Option<Port>,
    pub(crate) peers: Arc<Mutex<Peers>>,
}

type Peers = BTreeMap<(Net, Mac), Arc<Peer>>;

impl Client {
    /// Prepares a client for an endpoint such as `cdnet+serial:///dev/ttyUSB0?node=00:00:fe`. It
    /// connects on first use.
    pub fn open(url: &str) -> Result<Self> {
        plugin::client(&url.parse()?)
    }

    /// Prepares a client on any transport, at MAC `00` and aimed at `00:00:fe`.
    pub fn new(transport: impl Transport, settings: Settings) -> Self {
        Self {
            stack: wirestack_middleware::Client::new(Cdnet, transport, settings),
            interface: Interface::new(Dialect::V0, Address::new(Scope::Local, Net(0), Mac(0))),
            node: Address::new(Scope::Level0, Net(0), Mac(0xfe)),
            dialect: None,
            map: Arc::default(),
            version: None,
            baud: 115_200,
            app_start: 0x0800_6000,
            source_port: None,
            peers: Arc::default(),
        }
    }

    /// Aims at another node, over the same connection.
    #[must_use]
    pub fn with_node(self, node: Address) -> Self {
        Self { node, ..self }
    }

    /// Speaks this dialect without probing for it.
    #[must_use]
    pub fn with_dialect(self, dialect: Dialect) -> Self {
        Self { dialect: Some(dialect), ..self }
    }

    /// Sets this host's own address, routes and share mask.
    #[must_use]
    pub fn with_interface(self, interface: Interface) -> Self {
        Self { interface, ..self }
    }

    /// Names the registers with `map`.
    #[must_use]
    pub fn with_map(self, map: RegisterMap) -> Self {
        Self { map: Arc::new(map), ..self }
    }

    /// Touches registers only while the node's config version, at `0x02`, is this one. Offsets move
    /// between versions, and a map does not say which it is for.
    #[must_use]
    pub fn with_version(self, version: u16) -> Self {
        Self { version: Some(version), ..self }
    }

    /// Says how fast the bus is, which paces scans and reliable delivery. The default is 115,200.
    #[must_use]
    pub fn with_baud(self, baud: u32) -> Self {
        Self { baud: baud.max(1), ..self }
    }

    /// Says where the bootloader ends and [`flash`](Self::flash) may begin. The default is `0x08006000`.
    #[must_use]
    pub fn with_app_start(self, app_start: u32) -> Self {
        Self { app_start, ..self }
    }

    /// Makes [`request`](Self::request) and [`broadcast`](Self::broadcast) send from this port.
    ///
    /// Some firmware gives bits of the source port a meaning. A fixed port no longer tells one
    /// request from the next, so a late reply can pass for the right one.
    #[must_use]
    pub fn with_source_port(self, port: Port) -> Self {
        Self { source_port: Some(port), ..self }
    }

    /// The node that it is aimed at.
    pub fn node(&self) -> Address {
        self.node
    }

    /// The register map in use.
    pub fn map(&self) -> &RegisterMap {
        &self.map
    }

    /// Connects now, for a caller that only listens.
    pub async fn connect(&self) -> Result<()> {
        self.stack.connect().await
    }

    /// Subscribes to the frames that answer no request of ours.
    pub fn events(&self) -> Events<Frame<'static>> {
        self.stack.events()
    }

    /// The counters of the layers underneath.
    pub fn stats(&self) -> Stats {
        self.stack.stats()
    }

    /// How long `bytes` take on the bus, at ten bits each.
    pub(crate) fn line_time(&self, bytes: usize) -> Duration {
        Duration::from_secs(10) * bytes as u32 / self.baud
    }

    pub(crate) fn own_mac(&self) -> Mac {
        self.interface.address().mac()
    }

    /// A client for another MAC on this bus, whose dialect is yet to be found.
    pub(crate) fn neighbour(&self, mac: Mac) -> Self {
        let dialect = self.dialect.filter(|_| self.node.scope() == Scope::CrossNet);
        Self { node: self.node.with_mac(mac), dialect, ..self.clone() }
    }
}
