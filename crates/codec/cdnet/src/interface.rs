//! From an address to a header.

use std::collections::BTreeMap;

use wirestack_cdbus::Mac;
use wirestack_core::{Error, Result};

use crate::{
    Address, Dialect, Format, Fragment, Header, Net, Packet, Port, Route, Scope, SocketAddress,
};

/// A station's place on a bus: its address, its dialect and its routes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Interface {
    pub(crate) format: Format,
    pub(crate) address: Address,
    routers: BTreeMap<Net, Mac>,
}

impl Interface {
    /// A station at `address`. If that is of type `a0`, its multicasts cross nets.
    pub fn new(format: impl Into<Format>, address: Address) -> Self {
        Self { format: format.into(), address, routers: BTreeMap::new() }
    }

    /// The same station in another dialect.
    #[must_use]
    pub fn with_dialect(self, dialect: Dialect) -> Self {
        Self { format: self.format.with_dialect(dialect), ..self }
    }

    /// Sends what is for `net` to the router at `mac`.
    pub fn add_route(&mut self, net: Net, mac: Mac) {
        self.routers.insert(net, mac);
    }

    /// Its format.
    pub fn format(&self) -> Format {
        self.format
    }

    /// Its address.
    pub fn address(&self) -> Address {
        self.address
    }

    /// A packet from one of its ports, with no sequence number. At level 0 of v0 and v1, one to the
    /// default port is a reply.
    pub fn packet<'a>(
        &self,
        src_port: Port,
        to: SocketAddress,
        data: &'a [u8],
    ) -> Result<Packet<'a>> {
        let SocketAddress { address, port: dst_port } = to;
        let (own, mut hop) = ((self.address.net(), self.address.mac()), address.mac());
        let level_1 = |route| Header::Level1 { route, sequence: None, src_port, dst_port };
        let header = match (address.scope(), address.group()) {
            (_, Some(group)) if self.address.scope() == Scope::CrossNet => {
                level_1(Route::CrossNetMulticast(own, group))
            }
            (_, Some(group)) => level_1(Route::Multicast(group)),
            (Scope::Level0, _) if self.format.dialect() == Dialect::V2 => {
                Header::Level0 { src_port, dst_port }
            }
            (Scope::Level0, _) if dst_port == Port::DEFAULT => Header::Reply,
            (Scope::Level0, _) => Header::Level0 { src_port: Port::DEFAULT, dst_port },
            (Scope::Local, _) => level_1(Route::Local),
            (Scope::CrossNet, _) => {
                if address.net() != own.0 {
                    hop = *self.routers.get(&address.net()).ok_or_else(|| {
                        Error::input(format!("there is no route to {address}; name its router"))
                    })?;
                }
                level_1(Route::CrossNet(own, (address.net(), address.mac())))
            }
            (Scope::Level2, _) => Header::Level2 {
                fragment: Fragment::None,
                sequence: None,
                user_flag: dst_port.0.try_into().unwrap_or(u8::MAX),
            },
            _ => return Err(Error::input(format!("{address} is never sent on a bus"))),
        };
        Ok(Packet::new(own.1, hop, header, data))
    }
}
