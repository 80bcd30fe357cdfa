//! The commands of ports 1, 2, 3, 5 and 8, for both their ends.

use std::{ops::RangeInclusive, time::Duration};

use wirestack_cdbus::Mac;

use crate::{Dialect, Info, Net, Port};

/// The speed of a bus, in bits a second.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Baud {
    /// One rate.
    Single(u32),
    /// A low rate for the first byte, which arbitrates, and a high one for the rest.
    Dual(u32, u32),
}

impl Baud {
    /// Reads four bytes, or eight.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        match bytes.as_chunks() {
            (&[rate], []) => Some(Self::Single(u32::from_le_bytes(rate))),
            (&[low, high], []) => {
                Some(Self::Dual(u32::from_le_bytes(low), u32::from_le_bytes(high)))
            }
            _ => None,
        }
    }

    pub(crate) fn encode(self) -> Vec<u8> {
        match self {
            Self::Single(rate) => rate.to_le_bytes().into(),
            Self::Dual(low, high) => [low, high].map(u32::to_le_bytes).concat(),
        }
    }
}

/// Which nodes are to answer a search, each after a random pause.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Search {
    max_ms: u16,
    macs: RangeInclusive<u8>,
    filter: Vec<u8>,
}

impl Search {
    /// Every node, within `max_time`. That is held from 1 ms, since firmware divides by it, to 65 s.
    pub fn new(max_time: Duration) -> Self {
        Self {
            max_ms: max_time.as_millis().clamp(1, u16::MAX.into()) as u16,
            macs: 0..=0xfe,
            filter: Vec::new(),
        }
    }

    /// Only nodes at these MACs.
    #[must_use]
    pub fn with_macs(self, macs: RangeInclusive<Mac>) -> Self {
        Self { macs: macs.start().0..=macs.end().0, ..self }
    }

    /// Only nodes whose info contains this.
    #[must_use]
    pub fn with_filter(self, filter: &str) -> Self {
        Self { filter: filter.into(), ..self }
    }

    /// The longest pause.
    pub fn max_time(&self) -> Duration {
        Duration::from_millis(self.max_ms.into())
    }

    /// Whether a node is to answer.
    pub fn matches(&self, mac: Mac, info: &Info) -> bool {
        self.macs.contains(&mac.0)
            && info.as_str().contains(&*String::from_utf8_lossy(&self.filter))
    }
}

/// A request to a node. Ports 2 and 3 exist only in v0. An `interface` of `None` is the one that
/// the request comes in on.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are told of with their variants")]
pub enum Command {
    /// Asks for the info text.
    Info,
    /// The specification's search, with code 1.
    SpecSearch(Search),
    /// The search of firmware since 2021. A node that it misses ignores port 5 until it gets [`Info`](Self::Info).
    Search(Search),
    /// Asks for the baud rate of an interface.
    Baud { interface: u8 },
    /// Sets a baud rate, from after the reply.
    SetBaud { interface: Option<u8>, baud: Baud },
    /// Asks for the MAC of an interface.
    Mac { interface: u8 },
    /// Sets the MAC, from after the reply, if the info text contains `filter`.
    SetMac { mac: Mac, filter: String },
    /// Sets the MAC of an interface.
    SetInterfaceMac { interface: u8, mac: Mac },
    /// Asks for a net id.
    Net { interface: Option<u8> },
    /// Sets a net id.
    SetNet { interface: Option<u8>, net: Net },
    /// Reads registers.
    Read { offset: u16, len: u8 },
    /// Reads the default values of registers.
    ReadDefault { offset: u16, len: u8 },
    /// Writes registers. A read-only one reports success too.
    Write { offset: u16, data: Vec<u8> },
    /// Erases the pages that hold a range of flash.
    Erase { address: u32, len: u32 },
    /// Reads flash.
    ReadFlash { address: u32, len: u8 },
    /// Writes erased flash.
    WriteFlash { address: u32, data: Vec<u8> },
    /// Writes erased flash, and gets no reply. Only v2 has it.
    WriteFlashQuietly { address: u32, data: Vec<u8> },
    /// Asks for the CRC-16/MODBUS of a range of flash. Most firmware does not answer.
    FlashCrc { address: u32, len: u32 },
}

impl Command {
    /// Its port, and its data in a dialect.
    pub fn encode(&self, dialect: Dialect) -> (Port, Vec<u8>) {
        let search = |code, search: &Search| {
            [
                &[code],
                &search.max_ms.to_le_bytes()[..],
                &[*search.macs.start(), *search.macs.end()],
                &search.filter,
            ]
            .concat()
        };
        match self {
            Self::Info => (Port::INFO, if dialect == Dialect::V2 { vec![] } else { vec![0x00] }),
            Self::SpecSearch(terms) => (Port::INFO, search(0x01, terms)),
            Self::Search(terms) => (Port::INFO, search(0x10, terms)),
            Self::Baud { interface } => (Port::BAUD, vec![0x00, *interface]),
            Self::SetBaud { interface, baud } => {
                let code = 0x20
                    | u8::from(interface.is_some()) << 1
                    | u8::from(matches!(baud, Baud::Dual(..)));
                (Port::BAUD, [&[code], interface.as_slice(), &baud.encode()].concat())
            }
            Self::Mac { interface } => (Port::ADDRESS, vec![0x08, *interface]),
            Self::SetMac { mac, filter } => {
                (Port::ADDRESS, [&[0x20, mac.0], filter.as_bytes()].concat())
            }
            Self::SetInterfaceMac { interface, mac } => {
                (Port::ADDRESS, vec![0x28, *interface, mac.0])
            }
            Self::Net { interface } => {
                (Port::ADDRESS, interface.map_or(vec![0x01], |interface| vec![0x09, interface]))
            }
            Self::SetNet { interface, net } => (
                Port::ADDRESS,
                interface.map_or(vec![0x21, net.0], |interface| vec![0x29, interface, net.0]),
            ),
            Self::Read { offset, len } => {
                (Port::REGISTERS, [&[0x00], &offset.to_le_bytes()[..], &[*len]].concat())
            }
            Self::ReadDefault { offset, len } => {
                (Port::REGISTERS, [&[0x01], &offset.to_le_bytes()[..], &[*len]].concat())
            }
            Self::Write { offset, data } => {
                (Port::REGISTERS, [&[0x20], &offset.to_le_bytes()[..], data].concat())
            }
            Self::Erase { address, len } => {
                (Port::FLASH, [&[0x2f], &address.to_le_bytes()[..], &len.to_le_bytes()].concat())
            }
            Self::ReadFlash { address, len } => {
                (Port::FLASH, [&[0x00], &address.to_le_bytes()[..], &[*len]].concat())
            }
            Self::WriteFlash { address, data } => {
                (Port::FLASH, [&[0x20], &address.to_le_bytes()[..], data].concat())
            }
            Self::WriteFlashQuietly { address, data } => {
                (Port::FLASH, [&[0xa0], &address.to_le_bytes()[..], data].concat())
            }
            Self::FlashCrc { address, len } => {
                (Port::FLASH, [&[0x10], &address.to_le_bytes()[..], &len.to_le_bytes()].concat())
            }
        }
    }

    /// The command that arrived at a port. A node stays silent on `None`.
    pub fn decode(dialect: Dialect, port: Port, data: &[u8]) -> Option<Self> {
        let search = |low, high, first, last, filter: &[u8]| Search {
            max_ms: u16::from_le_bytes([low, high]),
            macs: first..=last,
            filter: filter.into(),
        };
        let is_v0 = dialect == Dialect::V0;
        Some(match (port, data) {
            (Port::INFO, []) if dialect == Dialect::V2 => Self::Info,
            (Port::INFO, [0x00]) if dialect != Dialect::V2 => Self::Info,
            (Port::INFO, &[0x01, low, high, first, last, ref filter @ ..]) if is_v0 => {
                Self::SpecSearch(search(low, high, first, last, filter))
            }
            (Port::INFO, &[0x10, low, high, first, last, ref filter @ ..]) => {
                Self::Search(search(low, high, first, last, filter))
            }
            (Port::BAUD | Port::ADDRESS, _) if !is_v0 => return None,
            (Port::BAUD, &[0x00, interface]) => Self::Baud { interface },
            (Port::BAUD, &[code @ 0x20..=0x23, ref rest @ ..]) => {
                let (interface, rates) = rest.split_at_checked(usize::from(code >> 1 & 1))?;
                let baud = Baud::decode(rates)
                    .filter(|baud| matches!(baud, Baud::Dual(..)) == (code & 1 == 1))?;
                Self::SetBaud { interface: interface.first().copied(), baud }
            }
            (Port::ADDRESS, &[0x08, interface]) => Self::Mac { interface },
            (Port::ADDRESS, &[0x20, mac, ref filter @ ..]) => {
                Self::SetMac { mac: Mac(mac), filter: String::from_utf8_lossy(filter).into() }
            }
            (Port::ADDRESS, &[0x28, interface, mac]) => {
                Self::SetInterfaceMac { interface, mac: Mac(mac) }
            }
            (Port::ADDRESS, [0x01]) => Self::Net { interface: None },
            (Port::ADDRESS, &[0x09, interface]) => Self::Net { interface: Some(interface) },
            (Port::ADDRESS, &[0x21, net]) => Self::SetNet { interface: None, net: Net(net) },
            (Port::ADDRESS, &[0x29, interface, net]) => {
                Self::SetNet { interface: Some(interface), net: Net(net) }
            }
            (Port::REGISTERS, &[0x00, low, high, len]) => {
                Self::Read { offset: u16::from_le_bytes([low, high]), len }
            }
            (Port::REGISTERS, &[0x01, low, high, len]) => {
                Self::ReadDefault { offset: u16::from_le_bytes([low, high]), len }
            }
            (Port::REGISTERS, &[0x20, low, high, ref data @ ..]) => {
                Self::Write { offset: u16::from_le_bytes([low, high]), data: data.into() }
            }
            (Port::FLASH, &[code, a, b, c, d, ref rest @ ..]) => {
                match (code, u32::from_le_bytes([a, b, c, d]), rest) {
                    (0x2f, address, len) => {
                        Self::Erase { address, len: u32::from_le_bytes(len.try_into().ok()?) }
                    }
                    (0x10, address, len) => {
                        Self::FlashCrc { address, len: u32::from_le_bytes(len.try_into().ok()?) }
                    }
                    (0xa0, address, data) if dialect == Dialect::V2 => {
                        Self::WriteFlashQuietly { address, data: data.into() }
                    }
                    (0x00, address, &[len]) => Self::ReadFlash { address, len },
                    (0x20, address, data) => Self::WriteFlash { address, data: data.into() },
                    _ => return None,
                }
            }
            _ => return None,
        })
    }

    /// Whether it leaves the node as it is.
    pub fn is_query(&self) -> bool {
        self.reply_len() != Some(0)
    }

    /// How many bytes follow the status in its reply, where that is fixed.
    pub fn reply_len(&self) -> Option<usize> {
        match self {
            Self::Info | Self::SpecSearch(_) | Self::Search(_) | Self::Baud { .. } => None,
            Self::Mac { .. } | Self::Net { .. } => Some(1),
            Self::FlashCrc { .. } => Some(2),
            Self::Read { len, .. }
            | Self::ReadDefault { len, .. }
            | Self::ReadFlash { len, .. } => Some((*len).into()),
            _ => Some(0),
        }
    }

    /// The data of the reply that gives a result: bytes, or a status from 1 to 15 (127 in v0).
    pub fn reply(&self, dialect: Dialect, result: Result<&[u8], u8>) -> Vec<u8> {
        let status = result.err().unwrap_or(0) | if dialect == Dialect::V2 { 0 } else { 0x80 };
        [self.has_status(dialect).then_some(status).as_slice(), result.unwrap_or_default()].concat()
    }

    /// The reverse of [`reply`](Self::reply). It is `None` if `data` cannot be a reply to this command.
    pub fn parse_reply<'a>(
        &self,
        dialect: Dialect,
        data: &'a [u8],
    ) -> Option<Result<&'a [u8], u8>> {
        let (status, body) = match data.split_first().filter(|_| self.has_status(dialect)) {
            Some((status, _)) if dialect != Dialect::V2 && status & 0x80 == 0 => return None,
            Some((status, body)) if dialect == Dialect::V0 => (status & 0x7f, body),
            // In later dialects the upper bits may hold flags of the device.
            Some((status, body)) => (status & 0x0f, body),
            None if self.has_status(dialect) => return None,
            None => (0, data),
        };
        let fits = match (self, self.reply_len()) {
            (_, Some(len)) => body.len() == len,
            (Self::Baud { .. }, _) => Baud::decode(body).is_some(),
            _ => Info::new(body).model().is_some(),
        };
        match status {
            0 => fits.then_some(Ok(body)),
            _ => (fits || body.is_empty()).then_some(Err(status)),
        }
    }

    fn has_status(&self, dialect: Dialect) -> bool {
        dialect != Dialect::V2 || !matches!(self, Self::Info | Self::Search(_))
    }
}
