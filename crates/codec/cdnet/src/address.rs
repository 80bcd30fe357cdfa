//! Addresses and ports, as values and as text.

use std::{fmt, str::FromStr};

use wirestack_cdbus::Mac;
use wirestack_core::{
    Error, Result,
    text::{self, quoted},
};

/// The number of one bus among several.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Net(pub u8);

/// A multicast group. Its low byte is the MAC that its frames go to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Group(pub u16);

/// A service of a node. Ports up to 9 belong to CDNET itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Port(pub u16);

impl Port {
    /// Sequence numbers.
    pub const SEQUENCE: Self = Self(0);
    /// Device info and search.
    pub const INFO: Self = Self(1);
    /// Baud rates.
    pub const BAUD: Self = Self(2);
    /// Addresses.
    pub const ADDRESS: Self = Self(3);
    /// Registers.
    pub const REGISTERS: Self = Self(5);
    /// Quick exchange: one packet sets some registers and returns others.
    pub const QUICK_EXCHANGE: Self = Self(6);
    /// Flash memory.
    pub const FLASH: Self = Self(8);
    /// Logs.
    pub const LOG: Self = Self(9);
    /// Where a node sends its waveforms.
    pub const WAVEFORM: Self = Self(0x0a);
    /// The port that takes no room in a v0 or v1 header.
    pub const DEFAULT: Self = Self(0xcdcd);
}

/// How an [`Address`] is reached: the first of its three bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Scope {
    /// `00`: at level 0.
    Level0 = 0x00,
    /// `10`: within this host; never sent.
    Localhost = 0x10,
    /// `80`: at level 1, on this bus.
    Local = 0x80,
    /// `a0`: at level 1, through a router.
    CrossNet = 0xa0,
    /// `c0`: at level 2.
    Level2 = 0xc0,
    /// `f0`: a group, whose id stands in place of the net and the MAC.
    Multicast = 0xf0,
}

/// `TYPE:NET:MAC` in hex, such as `80:00:0d`. A type with bit 3 set, such as `88`, asks for reliable delivery.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    scope: Scope,
    is_sequenced: bool,
    net: Net,
    mac: Mac,
}

impl Address {
    /// An address without sequence numbers.
    pub fn new(scope: Scope, net: Net, mac: Mac) -> Self {
        Self { scope, is_sequenced: false, net, mac }
    }

    /// The address of a group.
    pub fn multicast(group: Group) -> Self {
        let [high, low] = group.0.to_be_bytes();
        Self::new(Scope::Multicast, Net(high), Mac(low))
    }

    /// Asks for sequence numbers, or not. Level 0 has none.
    #[must_use]
    pub fn sequenced(self, is_sequenced: bool) -> Self {
        Self { is_sequenced: is_sequenced && self.scope >= Scope::Local, ..self }
    }

    /// The same kind of address for another node.
    #[must_use]
    pub fn with_mac(self, mac: Mac) -> Self {
        Self { mac, ..self }
    }

    /// How it is reached.
    pub fn scope(self) -> Scope {
        self.scope
    }

    /// Whether packets to it carry sequence numbers.
    pub fn is_sequenced(self) -> bool {
        self.is_sequenced
    }

    /// The net.
    pub fn net(self) -> Net {
        self.net
    }

    /// The MAC.
    pub fn mac(self) -> Mac {
        self.mac
    }

    /// The group, if it is a multicast address.
    pub fn group(self) -> Option<Group> {
        (self.scope == Scope::Multicast)
            .then_some(Group(u16::from_be_bytes([self.net.0, self.mac.0])))
    }

    /// Whether it is one node, and neither a group nor all.
    pub fn is_unicast(self) -> bool {
        self.scope != Scope::Multicast && self.mac != Mac::BROADCAST
    }

    /// A port at this address.
    pub fn port(self, port: Port) -> SocketAddress {
        SocketAddress { address: self, port }
    }
}

impl FromStr for Address {
    type Err = Error;

    /// It takes every spelling of multicast that upstream has used, and reads an empty field as 0.
    fn from_str(typed: &str) -> Result<Self> {
        let invalid =
            |why: &str| Error::input(format!("{} is not a CDNET address: {why}", quoted(typed)));
        let byte = |field: &str| {
            if field.is_empty() { Some(0) } else { field.parse().ok().map(|Mac(byte)| byte) }
        };
        let fields: Option<Vec<_>> = typed
            .trim()
            .trim_start_matches('[')
            .trim_end_matches(']')
            .split(':')
            .take(4)
            .map(byte)
            .collect();
        let Some(&[kind, net, mac]) = fields.as_deref() else {
            return Err(invalid("write TYPE:NET:MAC in hex, such as 00:00:fe"));
        };
        let scope = match kind {
            0x00 => Scope::Level0,
            0x10 => Scope::Localhost,
            0x80 | 0x88 => Scope::Local,
            0xa0 | 0xa8 => Scope::CrossNet,
            0xc0 | 0xc8 => Scope::Level2,
            0x90 | 0x98 | 0xb0 | 0xb8 | 0xf0 | 0xf8 | 0xff => Scope::Multicast,
            _ => return Err(invalid("its type is one of 00, 80, 88, a0, a8, c0, c8, f0 and f8")),
        };
        Ok(Self::new(scope, Net(net), Mac(mac)).sequenced(kind & 0x0f == 8))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:02x}:{:02x}:{}",
            self.scope as u8 | u8::from(self.is_sequenced) << 3,
            self.net.0,
            self.mac
        )
    }
}

/// An address with a port, written like `[80:00:0d]:1`. At level 2, the port is the user flag.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct SocketAddress {
    /// The node or group.
    pub address: Address,
    /// The port.
    pub port: Port,
}

impl FromStr for SocketAddress {
    type Err = Error;

    fn from_str(typed: &str) -> Result<Self> {
        let (address, port) = typed.split_once("]:").ok_or_else(|| {
            Error::input(format!("{} should be like [80:00:0d]:1", quoted(typed)))
        })?;
        Ok(address.parse::<Address>()?.port(Port(text::integer(port)?)))
    }
}

impl fmt::Display for SocketAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port.0 {
            port @ ..10 => write!(f, "[{}]:{port}", self.address),
            port => write!(f, "[{}]:{port:#x}", self.address),
        }
    }
}
