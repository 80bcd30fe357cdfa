//! Packets, whatever their dialect.

use std::borrow::Cow;

use wirestack_cdbus::Mac;

use crate::{Address, Group, Net, Port, Scope};

/// A packet, with the MACs of the frame that carries it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Packet<'a> {
    src: Mac,
    dst: Mac,
    header: Header,
    data: Cow<'a, [u8]>,
}

/// What stands before a packet's data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Header {
    /// Level 0. In v0 and v1 it is a request, whose source port is [`Port::DEFAULT`].
    Level0 {
        /// The source port.
        src_port: Port,
        /// The destination port.
        dst_port: Port,
    },
    /// A level 0 reply in v0 and v1, which names no port.
    Reply,
    /// Level 1.
    Level1 {
        /// Where it goes.
        route: Route,
        /// Its number, in v0.
        sequence: Option<Sequence>,
        /// The source port.
        src_port: Port,
        /// The destination port.
        dst_port: Port,
    },
    /// Level 2, in v0.
    Level2 {
        /// Its place in a longer message.
        fragment: Fragment,
        /// Its number, which a fragment must have.
        sequence: Option<Sequence>,
        /// Three bits for the application.
        user_flag: u8,
    },
}

/// The addresses in a level 1 header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// None: the frame's MACs say it all.
    Local,
    /// A group on this bus.
    Multicast(Group),
    /// From one node to another, through routers.
    CrossNet((Net, Mac), (Net, Mac)),
    /// From a node to a group, through routers.
    CrossNetMulticast((Net, Mac), Group),
}

/// The sequence byte.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sequence {
    /// From 0 to 127.
    pub number: u8,
    /// Whether the receiver is to report.
    pub report: bool,
}

/// The place of a level 2 packet in its message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fragment {
    /// It is the whole.
    None,
    /// It begins it.
    First,
    /// It continues it.
    More,
    /// It ends it.
    Last,
}

impl Fragment {
    /// In the order of their codes.
    pub const ALL: [Self; 4] = [Self::None, Self::First, Self::More, Self::Last];
}

impl Header {
    /// 0, 1 or 2.
    pub fn level(self) -> u8 {
        match self {
            Self::Level0 { .. } | Self::Reply => 0,
            Self::Level1 { .. } => 1,
            Self::Level2 { .. } => 2,
        }
    }

    /// The source port, where it names one.
    #[inline]
    pub fn src_port(self) -> Option<Port> {
        match self {
            Self::Level0 { src_port, .. } | Self::Level1 { src_port, .. } => Some(src_port),
            Self::Reply | Self::Level2 { .. } => None,
        }
    }

    /// The destination port. Level 2 has none.
    #[inline]
    pub fn dst_port(self) -> Option<Port> {
        match self {
            Self::Level0 { dst_port, .. } | Self::Level1 { dst_port, .. } => Some(dst_port),
            Self::Reply => Some(Port::DEFAULT),
            Self::Level2 { .. } => None,
        }
    }

    /// The sequence byte, if it has one.
    pub fn sequence(self) -> Option<Sequence> {
        match self {
            Self::Level1 { sequence, .. } | Self::Level2 { sequence, .. } => sequence,
            Self::Level0 { .. } | Self::Reply => None,
        }
    }

    /// The route, which is local except at level 1.
    pub fn route(self) -> Route {
        if let Self::Level1 { route, .. } = self { route } else { Route::Local }
    }

    pub(crate) fn numbered(mut self, new: Sequence) -> Self {
        if let Self::Level1 { sequence, .. } | Self::Level2 { sequence, .. } = &mut self {
            *sequence = Some(new);
        }
        self
    }
}

impl<'a> Packet<'a> {
    /// A packet in a frame from `src` to `dst`.
    #[inline]
    pub fn new(src: Mac, dst: Mac, header: Header, data: impl Into<Cow<'a, [u8]>>) -> Self {
        Self { src, dst, header, data: data.into() }
    }

    /// The frame's sender, which may be a router.
    #[inline]
    pub fn src_mac(&self) -> Mac {
        self.src
    }

    /// The frame's receiver, which may be a router.
    #[inline]
    pub fn dst_mac(&self) -> Mac {
        self.dst
    }

    /// The header.
    #[inline]
    pub fn header(&self) -> Header {
        self.header
    }

    /// The data. That of a level 0 reply includes the byte that the header held.
    #[inline]
    pub fn data(&self) -> &[u8] {
        &self.data
    }

    /// Who sent it, as seen on the bus numbered `net`.
    pub fn source(&self, net: Net) -> Address {
        let address = match self.header.route() {
            Route::CrossNet((net, mac), _) | Route::CrossNetMulticast((net, mac), _) => {
                Address::new(Scope::CrossNet, net, mac)
            }
            Route::Local | Route::Multicast(_) => Address::new(self.local_scope(), net, self.src),
        };
        address.sequenced(self.header.sequence().is_some())
    }

    /// Whom it is for, as seen on the bus numbered `net`.
    pub fn destination(&self, net: Net) -> Address {
        let address = match self.header.route() {
            Route::CrossNet(_, (net, mac)) => Address::new(Scope::CrossNet, net, mac),
            Route::Multicast(group) | Route::CrossNetMulticast(_, group) => {
                Address::multicast(group)
            }
            Route::Local => Address::new(self.local_scope(), net, self.dst),
        };
        address.sequenced(self.header.sequence().is_some())
    }

    fn local_scope(&self) -> Scope {
        [Scope::Level0, Scope::Local, Scope::Level2][usize::from(self.header.level())]
    }

    /// Copies the data out of the decoder.
    pub fn into_owned(self) -> Packet<'static> {
        Packet::new(self.src, self.dst, self.header, self.data.into_owned())
    }
}
