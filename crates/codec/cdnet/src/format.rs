//! The three ways of writing a header.

use std::{fmt, hint::select_unpredictable, str::FromStr};

use wirestack_cdbus::{Frame, FrameDecoder, MAX_PAYLOAD, Mac};
use wirestack_core::{Damage, Decoded, Decoder, Error, Result, Span, text};

use crate::{Fragment, Group, Header, Net, Packet, Port, Route, Sequence};

const LEVEL_1: u8 = 0x80;
const LEVEL_2: u8 = 0xc0;
const REPLY: u8 = 0x40;
const SHARED: u8 = 0x20;
const CROSS_NET: u8 = 0x20;
const MULTICAST: u8 = 0x10;
const SEQUENCE: u8 = 0x08;
const REPORT: u8 = 0x80;

const SHORT: Damage = Damage::Malformed("the header is longer than its packet");
const RESERVED: Damage = Damage::Malformed("a reserved bit of the header is set");
const UNNUMBERED: &str = "a fragment has no sequence number";

/// A version of CDNET. Their packets cannot be told apart, and are misread by each other.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Dialect {
    /// The specification of 2020.
    #[default]
    V0,
    /// From May 2024.
    V1,
    /// From May 2025.
    V2,
}

impl Dialect {
    const NAMES: [&str; 3] = ["v0", "v1", "v2"];

    /// The bytes that the source and destination port take, by their code. 0 is [`Port::DEFAULT`].
    #[inline]
    fn port_sizes(self) -> &'static [(u8, u8); 8] {
        match self {
            Self::V0 => &[(0, 1), (0, 2), (1, 0), (2, 0), (1, 1), (1, 2), (2, 1), (2, 2)],
            Self::V1 => &[(0, 1), (0, 1), (1, 0), (1, 0), (1, 1), (1, 1), (2, 2), (2, 2)],
            Self::V2 => &[(1, 1), (1, 2), (2, 1), (2, 2), (1, 1), (1, 2), (2, 1), (2, 2)],
        }
    }
}

impl FromStr for Dialect {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = [Self::V0, Self::V1, Self::V2]
            .into_iter()
            .find(|dialect| dialect.to_string().eq_ignore_ascii_case(name.trim()));
        found.ok_or_else(|| text::unknown("dialect", name, Self::NAMES))
    }
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMES[*self as usize])
    }
}

/// A dialect with its settings. It converts between frames and packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Format {
    dialect: Dialect,
    share_mask: u8,
    share_left: u8,
}

impl From<Dialect> for Format {
    fn from(dialect: Dialect) -> Self {
        Self { dialect, share_mask: 0xe0, share_left: 0x80 }
    }
}

#[inline]
fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], Damage> {
    let (head, rest) = bytes.split_first_chunk().ok_or(SHORT)?;
    *bytes = rest;
    Ok(*head)
}

#[inline]
fn take_port(size: u8, bytes: &mut &[u8]) -> Result<Port, Damage> {
    match size {
        0 => Ok(Port::DEFAULT),
        1 => take(bytes).map(|[port]| Port(port.into())),
        _ => take(bytes).map(|port| Port(u16::from_le_bytes(port))),
    }
}

#[inline]
fn take_sequence(first: u8, bytes: &mut &[u8]) -> Result<Option<Sequence>, Damage> {
    (first & SEQUENCE != 0)
        .then(|| {
            take(bytes)
                .map(|[byte]| Sequence { number: byte & !REPORT, report: byte & REPORT != 0 })
        })
        .transpose()
}

impl Format {
    /// Says which first bytes a v0 level 0 reply folds into its header: those whose bits under `mask`
    /// are `left`. The default is `0xe0` and `0x80`. The header has room for the low five bits only.
    pub fn with_share(self, mask: u8, left: u8) -> Result<Self> {
        if mask & 0xe0 != 0xe0 || left & !mask != 0 {
            return Err(Error::input(format!(
                "the share mask {mask:#04x} must cover 0xe0, and every bit of {left:#04x}"
            )));
        }
        Ok(Self { share_mask: mask, share_left: left, ..self })
    }

    /// The same settings for another dialect.
    #[must_use]
    pub fn with_dialect(self, dialect: Dialect) -> Self {
        Self { dialect, ..self }
    }

    /// The dialect.
    pub fn dialect(self) -> Dialect {
        self.dialect
    }

    /// The packet in a frame.
    pub fn decode<'a>(self, frame: &'a Frame<'_>) -> Result<Packet<'a>, Damage> {
        let (header, folded, data) = self.split(frame.payload())?;
        Ok(match folded {
            Some(first) => Packet::new(frame.src(), frame.dst(), header, [&[first], data].concat()),
            None => Packet::new(frame.src(), frame.dst(), header, data),
        })
    }

    /// The header, the byte of data that it holds, and the rest of the data.
    ///
    /// This and its callers are inlined by force: moving a header between them costs as much as the CRC.
    #[inline(always)]
    fn split(self, mut bytes: &[u8]) -> Result<(Header, Option<u8>, &[u8]), Damage> {
        let [first] = take(&mut bytes)?;
        if self.dialect == Dialect::V0 && first < (REPLY | SHARED) {
            // A choice between two values costs less than a branch that the processor cannot guess.
            let request = Header::Level0 { src_port: Port::DEFAULT, dst_port: Port(first.into()) };
            return Ok((select_unpredictable(first < REPLY, request, Header::Reply), None, bytes));
        }
        let (header, folded) = match (first & LEVEL_2, self.dialect) {
            (LEVEL_1, dialect) if dialect == Dialect::V0 || first & SEQUENCE == 0 => {
                (self.level_1(first, &mut bytes)?, None)
            }
            (LEVEL_2, Dialect::V0) => {
                let (fragment, sequence) =
                    (Fragment::ALL[usize::from(first >> 4 & 3)], take_sequence(first, &mut bytes)?);
                if fragment != Fragment::None && sequence.is_none() {
                    return Err(Damage::Malformed(UNNUMBERED));
                }
                (Header::Level2 { fragment, sequence, user_flag: first & 7 }, None)
            }
            (LEVEL_1 | LEVEL_2, _) => return Err(RESERVED),
            (_, Dialect::V2) => match take_port(1, &mut bytes)? {
                dst_port @ Port(..0x80) => {
                    (Header::Level0 { src_port: Port(first.into()), dst_port }, None)
                }
                _ => return Err(RESERVED),
            },
            (REPLY, Dialect::V0) => (Header::Reply, Some(first & 0x1f | self.share_left)),
            (REPLY, _) => (Header::Reply, Some(first & 0x3f | 0x80)),
            _ => (Header::Level0 { src_port: Port::DEFAULT, dst_port: Port(first.into()) }, None),
        };
        Ok((header, folded, bytes))
    }

    #[inline(always)]
    fn level_1(self, first: u8, bytes: &mut &[u8]) -> Result<Header, Damage> {
        let node = |[net, mac]: [u8; 2]| (Net(net), Mac(mac));
        let group = |id| Group(u16::from_be_bytes(id));
        let route = match (first & CROSS_NET != 0, first & MULTICAST != 0) {
            (false, false) => Route::Local,
            (false, true) => Route::Multicast(group(take(bytes)?)),
            (true, false) => Route::CrossNet(node(take(bytes)?), node(take(bytes)?)),
            (true, true) => Route::CrossNetMulticast(node(take(bytes)?), group(take(bytes)?)),
        };
        let sequence = take_sequence(first, bytes)?;
        let (src_size, dst_size) = self.dialect.port_sizes()[usize::from(first & 7)];
        Ok(Header::Level1 {
            route,
            sequence,
            src_port: take_port(src_size, bytes)?,
            dst_port: take_port(dst_size, bytes)?,
        })
    }

    /// The frame for a packet, with the shortest header. It fails on what the dialect cannot say.
    pub fn encode(self, packet: &Packet<'_>) -> Result<Frame<'static>> {
        let (mut out, mut data) = (Vec::with_capacity(packet.data().len() + 10), packet.data());
        self.write_header(packet.header(), &mut data, &mut out)
            .map_err(|why| Error::input(format!("{why} in {}", self.dialect)))?;
        if out.len() + data.len() > MAX_PAYLOAD {
            let room = MAX_PAYLOAD - out.len() + (packet.data().len() - data.len());
            return Err(Error::input(format!(
                "the data has {} bytes, and this header leaves room for {room}",
                packet.data().len()
            )));
        }
        out.extend_from_slice(data);
        Ok(Frame::new(packet.src_mac(), packet.dst_mac(), out))
    }

    fn write_header(
        self,
        header: Header,
        data: &mut &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), &'static str> {
        let sequence = match header.sequence() {
            Some(_) if self.dialect != Dialect::V0 => return Err("there are no sequence numbers"),
            Some(Sequence { number: 0x80.., .. }) => {
                return Err("a sequence number runs up to 127");
            }
            sequence => {
                sequence.map(|sequence| sequence.number | if sequence.report { REPORT } else { 0 })
            }
        };
        let numbered = if sequence.is_some() { SEQUENCE } else { 0 };
        match (header, self.dialect) {
            (
                Header::Level0 { src_port: Port(src @ ..0x80), dst_port: Port(dst @ ..0x80) },
                Dialect::V2,
            ) => out.extend([src as u8, dst as u8]),
            (Header::Level0 { .. }, Dialect::V2) => return Err("a level 0 port runs up to 127"),
            (Header::Level0 { src_port: Port::DEFAULT, dst_port: Port(dst @ ..0x40) }, _) => {
                out.push(dst as u8)
            }
            (Header::Level0 { .. }, _) => {
                return Err("a level 0 request goes from the default port to one up to 63");
            }
            (Header::Reply, Dialect::V0) => match data.split_first() {
                Some((first, rest)) if first & self.share_mask == self.share_left => {
                    out.push(REPLY | SHARED | first & 0x1f);
                    *data = rest;
                }
                _ => out.push(REPLY),
            },
            (Header::Reply, Dialect::V1) => match data.split_off_first() {
                Some(first @ 0x80..0xc0) => out.push(REPLY | first & 0x3f),
                _ => return Err("a level 0 reply begins with a byte from 0x80 to 0xbf"),
            },
            (Header::Reply, _) => return Err("a level 0 reply names its ports"),
            (Header::Level1 { route, src_port, dst_port, .. }, dialect) => {
                let fits = |port: Port, size: u8| {
                    size == 2
                        || (size == 1 && port.0 <= 0xff)
                        || (size == 0 && port == Port::DEFAULT)
                };
                let codes = (0u8..)
                    .zip(dialect.port_sizes())
                    .filter(|(_, sizes)| fits(src_port, sizes.0) && fits(dst_port, sizes.1));
                let (code, sizes) = codes
                    .min_by_key(|(_, sizes)| sizes.0 + sizes.1)
                    .ok_or("the ports do not fit")?;
                let node = |(Net(net), Mac(mac))| [net, mac];
                let (flags, addresses) = match route {
                    Route::Local => (0, [None, None]),
                    Route::Multicast(group) => (MULTICAST, [None, Some(group.0.to_be_bytes())]),
                    Route::CrossNet(src, dst) => (CROSS_NET, [Some(node(src)), Some(node(dst))]),
                    Route::CrossNetMulticast(src, group) => {
                        (CROSS_NET | MULTICAST, [Some(node(src)), Some(group.0.to_be_bytes())])
                    }
                };
                out.push(LEVEL_1 | flags | numbered | code);
                out.extend(addresses.into_iter().flatten().flatten().chain(sequence));
                out.extend(&src_port.0.to_le_bytes()[..sizes.0.into()]);
                out.extend(&dst_port.0.to_le_bytes()[..sizes.1.into()]);
            }
            (Header::Level2 { user_flag: 8.., .. }, Dialect::V0) => {
                return Err("the user flag runs up to 7");
            }
            (Header::Level2 { fragment, .. }, Dialect::V0)
                if fragment != Fragment::None && sequence.is_none() =>
            {
                return Err(UNNUMBERED);
            }
            (Header::Level2 { fragment, user_flag, .. }, Dialect::V0) => {
                out.extend(
                    [LEVEL_2 | (fragment as u8) << 4 | numbered | user_flag]
                        .into_iter()
                        .chain(sequence),
                );
            }
            (Header::Level2 { .. }, _) => return Err("there is no level 2"),
        }
        Ok(())
    }
}

/// Finds the packets of one dialect in a stream, and allocates nothing for each.
#[derive(Debug, Clone)]
pub struct PacketDecoder {
    frames: FrameDecoder,
    format: Format,
    /// Where the data of a level 0 reply is put together.
    joined: Vec<u8>,
}

impl PacketDecoder {
    /// A decoder for a [`Dialect`] or a [`Format`].
    pub fn new(format: impl Into<Format>) -> Self {
        Self {
            frames: FrameDecoder::default(),
            format: format.into(),
            joined: Vec::with_capacity(MAX_PAYLOAD),
        }
    }
}

#[inline(always)]
fn unpack(
    format: Format,
    joined: &mut Vec<u8>,
    span: Span,
    item: Decoded<Frame<'_>>,
    sink: &mut impl FnMut(Span, Decoded<Packet<'_>>),
) {
    let frame = match item.into_result() {
        Ok(frame) => frame,
        Err(damage) => return sink(span, Decoded::Skipped(damage)),
    };
    match format.split(frame.payload()) {
        Ok((header, folded, mut data)) => {
            if let Some(first) = folded {
                joined.clear();
                joined.push(first);
                joined.extend_from_slice(data);
                data = joined;
            }
            sink(span, Decoded::Frame(Packet::new(frame.src(), frame.dst(), header, data)));
        }
        Err(damage) => sink(span, Decoded::Skipped(damage)),
    }
}

impl Decoder for PacketDecoder {
    type Frame<'a> = Packet<'a>;

    #[inline]
    fn feed(&mut self, bytes: &[u8], mut sink: impl FnMut(Span, Decoded<Packet<'_>>)) {
        self.frames.feed(
            bytes,
            #[inline(always)]
            |span, item| unpack(self.format, &mut self.joined, span, item, &mut sink),
        );
    }

    fn quiet(&mut self, mut sink: impl FnMut(Span, Decoded<Packet<'_>>)) {
        self.frames
            .quiet(|span, item| unpack(self.format, &mut self.joined, span, item, &mut sink));
    }

    fn finish(&mut self, sink: impl FnMut(Span, Decoded<Packet<'_>>)) {
        self.quiet(sink);
    }
}
