//! From the bytes of a capture file to TCP segments.

use std::{
    io::{Cursor, Read},
    net::{IpAddr, SocketAddr},
};

use etherparse::{EtherType, LaxNetSlice, LaxSlicedPacket, TransportSlice};
use jiff::Timestamp;
use pcap_parser::{
    Block, LegacyPcapReader, Linktype, PcapBlockOwned, PcapError, PcapNGReader,
    traits::{PcapNGPacketBlock, PcapReaderIterator},
};

use crate::{Error, Result};

/// The largest block. A packet is 256 KiB at most.
const MAX_BLOCK: usize = 2 << 20;
/// A pcapng block has at least its type, and its length before and after its content.
const MIN_BLOCK: u32 = 12;
const MAX_INTERFACES: usize = 4096;

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Pcap,
    Pcapng,
}

impl Kind {
    pub(super) fn of(start: &[u8]) -> Option<Self> {
        let magic = *start.first_chunk()?;
        let is_any = |known: &[u32]| {
            known.contains(&u32::from_le_bytes(magic)) || known.contains(&u32::from_be_bytes(magic))
        };
        // With microseconds, with nanoseconds, and the "modified" format that a FRITZ!Box writes.
        is_any(&[0xa1b2_c3d4, 0xa1b2_3c4d, 0xa1b2_cd34])
            .then_some(Self::Pcap)
            .or(is_any(&[0x0a0d_0d0a]).then_some(Self::Pcapng))
    }
}

pub(super) struct Segment<'a> {
    pub(super) src: SocketAddr,
    pub(super) dst: SocketAddr,
    number: u32,
    pub(super) is_syn: bool,
    pub(super) is_ack: bool,
    pub(super) is_fin: bool,
    pub(super) payload: &'a [u8],
}

impl<'a> Segment<'a> {
    /// The sequence number of its first byte of data. A SYN takes up one itself.
    pub(super) fn first_byte(&self) -> u32 {
        self.number.wrapping_add(self.is_syn.into())
    }

    fn parse(link: Linktype, packet: &'a [u8]) -> Result<Option<Self>> {
        let ip_from = |offset: usize| LaxSlicedPacket::from_ip(packet.get(offset..)?).ok();
        let cooked = |kind_at: usize, size: usize| {
            Some(LaxSlicedPacket::from_ether_type(
                EtherType(u16::from_be_bytes(*packet.get(kind_at..)?.first_chunk()?)),
                packet.get(size..)?,
            ))
        };
        let sliced = match link {
            Linktype::ETHERNET => LaxSlicedPacket::from_ethernet(packet).ok(),
            Linktype::NULL | Linktype::LOOP => ip_from(4),
            Linktype::RAW | Linktype::IPV4 | Linktype::IPV6 | Linktype(12) => ip_from(0),
            Linktype::LINUX_SLL => cooked(14, 16),
            Linktype::LINUX_SLL2 => cooked(0, 20),
            Linktype(other) => {
                return Err(Error::input(format!(
                    "its link type, {other}, is not Ethernet, IP, loopback or Linux cooked"
                )));
            }
        };
        let (from, to, tcp): (IpAddr, IpAddr, _) =
            match sliced.and_then(|sliced| sliced.net.zip(sliced.transport)) {
                Some((LaxNetSlice::Ipv4(ip), TransportSlice::Tcp(tcp))) => {
                    (ip.header().source_addr().into(), ip.header().destination_addr().into(), tcp)
                }
                Some((LaxNetSlice::Ipv6(ip), TransportSlice::Tcp(tcp))) => {
                    (ip.header().source_addr().into(), ip.header().destination_addr().into(), tcp)
                }
                _ => return Ok(None),
            };
        Ok((!tcp.rst()).then(|| Self {
            src: (from, tcp.source_port()).into(),
            dst: (to, tcp.destination_port()).into(),
            number: tcp.sequence_number(),
            is_syn: tcp.syn(),
            is_ack: tcp.ack(),
            is_fin: tcp.fin(),
            payload: tcp.payload(),
        }))
    }
}

struct Interface {
    link: Linktype,
    ticks_per_second: u128,
    offset_seconds: i64,
}

impl Interface {
    fn time(&self, ticks: u128) -> Option<Timestamp> {
        let nanos =
            i128::try_from(ticks.checked_mul(1_000_000_000)?.checked_div(self.ticks_per_second)?)
                .ok()?;
        let seconds =
            i64::try_from(nanos / 1_000_000_000).ok()?.checked_add(self.offset_seconds)?;
        Timestamp::from_second(seconds)
            .ok()?
            .checked_add(std::time::Duration::from_nanos((nanos % 1_000_000_000) as u64))
            .ok()
    }
}

/// The parser wants the file's whole header in its first read, which a pipe need not give.
fn open<'a>(mut input: impl Read + 'a) -> Option<(Kind, Box<dyn PcapReaderIterator + 'a>)> {
    let mut head = Vec::new();
    input.by_ref().take(24).read_to_end(&mut head).ok()?;
    let kind = Kind::of(&head)?;
    if let Kind::Pcapng = kind {
        let length = *head.get(4..)?.first_chunk()?;
        let length = if *head.get(8)? == 0x1a {
            u32::from_be_bytes(length)
        } else {
            u32::from_le_bytes(length)
        };
        input
            .by_ref()
            .take(u64::from(length).min(MAX_BLOCK as u64).saturating_sub(24))
            .read_to_end(&mut head)
            .ok()?;
    }
    let input = Cursor::new(head).chain(input);
    let reader: Box<dyn PcapReaderIterator> = match kind {
        Kind::Pcap => Box::new(LegacyPcapReader::new(MAX_BLOCK, input).ok()?),
        Kind::Pcapng => Box::new(PcapNGReader::new(MAX_BLOCK, input).ok()?),
    };
    Some((kind, reader))
}

/// The parser overflows on some pcapng blocks that claim less than [`MIN_BLOCK`]. The byte order does
/// not matter, since a length that is too short in one order is zero or far too long in the other.
fn starts_with_short_block(unread: &[u8]) -> bool {
    let length = unread.get(4..).and_then(<[u8]>::first_chunk);
    length
        .is_some_and(|&bytes| u32::from_le_bytes(bytes).min(u32::from_be_bytes(bytes)) < MIN_BLOCK)
}

/// What a file held, apart from its segments.
#[derive(Default)]
struct Tally {
    packets: u64,
    foreign_packets: u64,
    /// Names a link type that cannot be read.
    foreign_link: Option<Error>,
}

impl Tally {
    /// A capture of several interfaces may well have some that carry no IP, so it fails only if all do.
    fn conclude(self) -> Result<()> {
        match self.foreign_link {
            Some(error) if self.foreign_packets == self.packets => return Err(error),
            Some(error) => tracing::warn!(
                "{} packets of one interface were passed over: {error}",
                self.foreign_packets
            ),
            None => {}
        }
        Ok(())
    }
}

pub(super) fn read(
    input: impl Read,
    mut sink: impl FnMut(Option<Timestamp>, Segment<'_>) -> Result<()>,
) -> Result<()> {
    let (kind, mut reader) = open(input)
        .ok_or_else(|| Error::input("the header of the capture is damaged or cut short"))?;
    let mut interfaces = Vec::new();
    let mut tally = Tally::default();
    loop {
        let count = tally.packets;
        let broken =
            move |why: &str| Error::input(format!("after packet {count}, the capture {why}"));
        if matches!(kind, Kind::Pcapng) && starts_with_short_block(reader.data()) {
            return Err(broken("is damaged"));
        }
        let (size, block) = match reader.next() {
            Ok(next) => next,
            Err(PcapError::Eof) => return tally.conclude(),
            Err(PcapError::Incomplete(_)) => {
                reader.refill().map_err(|_| broken("cannot be read"))?;
                continue;
            }
            Err(PcapError::UnexpectedEof) => return Err(broken("is cut short")),
            Err(PcapError::BufferTooSmall) => {
                return Err(broken("has a block over the limit of 2 MiB"));
            }
            Err(_) => return Err(broken("is damaged")),
        };
        let packet = match &block {
            PcapBlockOwned::LegacyHeader(header) => {
                let ticks_per_second = if matches!(header.magic_number, 0xa1b2_3c4d | 0x4d3c_b2a1) {
                    1_000_000_000
                } else {
                    1_000_000
                };
                interfaces.push(Interface {
                    link: Linktype(header.network.0 & 0xffff),
                    ticks_per_second,
                    offset_seconds: 0,
                });
                None
            }
            PcapBlockOwned::NG(Block::SectionHeader(_)) => {
                interfaces.clear();
                None
            }
            PcapBlockOwned::NG(Block::InterfaceDescription(described))
                if interfaces.len() < MAX_INTERFACES =>
            {
                let base: u128 = if described.if_tsresol & 0x80 == 0 { 10 } else { 2 };
                let ticks_per_second =
                    base.checked_pow(u32::from(described.if_tsresol & 0x7f)).unwrap_or(0);
                interfaces.push(Interface {
                    link: described.linktype,
                    ticks_per_second,
                    offset_seconds: described.if_tsoffset,
                });
                None
            }
            PcapBlockOwned::Legacy(packet) => {
                let ticks = interfaces.first().map(|only| {
                    u128::from(packet.ts_sec) * only.ticks_per_second + u128::from(packet.ts_usec)
                });
                Some((0, ticks, packet.data))
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => {
                let data = packet.data.get(..packet.caplen as usize).unwrap_or(packet.data);
                Some((
                    packet.if_id as usize,
                    Some(u128::from(packet.ts_high) << 32 | u128::from(packet.ts_low)),
                    data,
                ))
            }
            PcapBlockOwned::NG(Block::SimplePacket(packet)) => {
                Some((0, None, packet.packet_data()))
            }
            PcapBlockOwned::NG(_) => None,
        };
        if let Some((index, ticks, data)) = packet {
            let interface = interfaces
                .get(index)
                .ok_or_else(|| broken("names an interface that it has not described"))?;
            tally.packets += 1;
            match Segment::parse(interface.link, data) {
                Ok(Some(segment)) => sink(ticks.and_then(|ticks| interface.time(ticks)), segment)?,
                Ok(None) => {}
                Err(error) => {
                    tally.foreign_packets += 1;
                    tally.foreign_link = Some(error);
                }
            }
        }
        reader.consume(size);
    }
}
