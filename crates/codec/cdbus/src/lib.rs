//! The CDBUS frame: source, destination, length, payload and CRC. It has no I/O.
//!
//! There is no start marker, so the decoder tries again one byte after any damage, and gives up a
//! partial frame when the line goes quiet.
//!
//! ```
//! use wirestack_cdbus::{Decoder, Frame, FrameDecoder, Mac};
//!
//! let mut line = vec![0x99]; // a stray byte
//! Frame::new(Mac(0x00), Mac(0xfe), &[0x01, 0x00][..]).encode(&mut line)?;
//! assert_eq!(line[1..], [0x00, 0xfe, 0x02, 0x01, 0x00, 0xb5, 0xb8]);
//!
//! let (mut decoder, mut frames) = (FrameDecoder::default(), Vec::new());
//! decoder.feed(&line, |_, item| frames.extend(item.into_result().map(Frame::into_owned)));
//! decoder.quiet(|_, item| frames.extend(item.into_result().map(Frame::into_owned)));
//! assert_eq!(frames[0].dst(), Mac(0xfe));
//! # Ok::<(), wirestack_cdbus::Error>(())
//! ```

use std::{borrow::Cow, fmt, str::FromStr};

use crc::{CRC_16_MODBUS, Crc, Table};
pub use wirestack_core::{Decoded, Decoder, Error, Result};
use wirestack_core::{Framing, Scan, Sliding, hex, text};

/// The most that a frame on the bus carries.
pub const MAX_PAYLOAD: usize = 253;

static CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_MODBUS);

/// Takes 16 more bytes into a CRC. Each byte has a lane of the table, for its distance from the end.
#[inline(always)]
fn step(crc: u16, bytes: &[u8; 16]) -> u16 {
    let lane = |index: usize, byte: u8| CRC.table()[15 - index][usize::from(byte)];
    // Only the first two bytes need the CRC so far, so the others do not wait for it.
    let others = (2..16).fold(0, |sum, index| sum ^ lane(index, bytes[index]));
    let [low, high] = crc.to_le_bytes();
    others ^ lane(0, bytes[0] ^ low) ^ lane(1, bytes[1] ^ high)
}

/// The CRCs of 0 to 16 zeros, which is all that the initial value adds to the CRC of so many bytes.
static CRC_OF_ZEROS: [u16; 17] = {
    let mut crcs = [0; 17];
    let mut count = 0;
    while count <= 16 {
        crcs[count] = CRC.checksum([0; 16].split_at(count).0);
        count += 1;
    }
    crcs
};

/// The CRC of the first `len` of `bytes`, of which there is at least one.
///
/// [`Crc::checksum`] ends with up to 15 single bytes, which is slow for short frames. Here those
/// are taken first, as a whole step with zeros in front, which change nothing in a CRC of 0.
#[inline(always)]
fn checksum(bytes: &[u8], len: usize) -> u16 {
    let Some(first) = bytes.first_chunk() else { return CRC.checksum(&bytes[..len]) };
    let head_len = (len - 1) % 16 + 1;
    let padded_head = u128::from_le_bytes(*first) << (8 * (16 - head_len));
    let crc_of_head = step(0, &padded_head.to_le_bytes()) ^ CRC_OF_ZEROS[head_len];
    let (steps, _) = bytes[head_len..len].as_chunks();
    steps.iter().fold(crc_of_head, step)
}

/// The address of a node on one bus, written as two hex digits.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub u8);

impl Mac {
    /// Every node.
    pub const BROADCAST: Self = Self(0xff);
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02x}", self.0)
    }
}

impl fmt::Debug for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Mac {
    type Err = Error;

    fn from_str(typed: &str) -> Result<Self> {
        let digits = typed.trim().trim_start_matches("0x").trim_start_matches("0X");
        let mac = u8::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+'));
        mac.map(Self).ok_or_else(|| {
            Error::input(format!("{} is not a byte in hex, such as fe", text::quoted(typed)))
        })
    }
}

/// One frame.
#[derive(Clone, PartialEq, Eq)]
pub struct Frame<'a> {
    src: Mac,
    dst: Mac,
    payload: Cow<'a, [u8]>,
}

/// The two ends of the serial link to a wrapped bridge.
const HOST: Mac = Mac(0xaa);
const FORWARDER: Mac = Mac(0x56);

impl<'a> Frame<'a> {
    /// A frame from `src` to `dst`.
    #[inline]
    pub fn new(src: Mac, dst: Mac, payload: impl Into<Cow<'a, [u8]>>) -> Self {
        Self { src, dst, payload: payload.into() }
    }

    /// The sender.
    #[inline]
    pub fn src(&self) -> Mac {
        self.src
    }

    /// The receiver.
    #[inline]
    pub fn dst(&self) -> Mac {
        self.dst
    }

    /// The content.
    #[inline]
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// How many bytes it takes on the line.
    pub fn size(&self) -> usize {
        self.payload.len() + 5
    }

    /// Copies the payload out of the decoder.
    pub fn into_owned(self) -> Frame<'static> {
        Frame::new(self.src, self.dst, self.payload.into_owned())
    }

    /// Appends the frame to `out`. It fails past [`MAX_PAYLOAD`].
    pub fn encode(&self, out: &mut Vec<u8>) -> Result<()> {
        self.write(&[self.src.0, self.dst.0], &[], out)
    }

    /// Appends the frame as the link to a wrapped bridge carries it, in one direction or the other.
    pub fn encode_wrapped(&self, is_from_host: bool, out: &mut Vec<u8>) -> Result<()> {
        self.write(
            &if is_from_host { [HOST.0, FORWARDER.0] } else { [FORWARDER.0, HOST.0] },
            &[self.src.0, self.dst.0],
            out,
        )
    }

    /// The frame inside one from [`Link::Wrapped`], unless it is for or from the bridge itself.
    pub fn unwrapped(&self, is_from_host: bool) -> Option<Frame<'_>> {
        let [src, dst, payload @ ..] = self.payload() else { return None };
        let ends = if is_from_host { (HOST, FORWARDER) } else { (FORWARDER, HOST) };
        ((self.src, self.dst) == ends).then(|| Frame::new(Mac(*src), Mac(*dst), payload))
    }

    fn write(&self, ends: &[u8; 2], inner: &[u8], out: &mut Vec<u8>) -> Result<()> {
        if self.payload.len() > MAX_PAYLOAD {
            return Err(Error::input(format!(
                "the packet has {} bytes, and a frame holds {MAX_PAYLOAD}",
                self.payload.len()
            )));
        }
        let start = out.len();
        for part in [ends, &[(inner.len() + self.payload.len()) as u8][..], inner, &self.payload] {
            out.extend_from_slice(part);
        }
        let crc = CRC.checksum(&out[start..]);
        out.extend(crc.to_le_bytes());
        Ok(())
    }
}

impl fmt::Debug for Frame<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}>{} {}", self.src, self.dst, hex::encode(&self.payload))
    }
}

/// What kind of line is being decoded.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Link {
    /// The bus itself.
    #[default]
    Bus,
    /// The serial link to a wrapped bridge, whose frames are up to two bytes longer.
    Wrapped,
}

impl Framing for Link {
    type Frame<'a> = Frame<'a>;

    #[inline(always)]
    fn scan<'a>(&self, bytes: &'a [u8]) -> Scan<Frame<'a>> {
        let &[src, dst, len, ..] = bytes else { return Scan::Incomplete };
        let len = usize::from(len);
        if len > MAX_PAYLOAD && *self == Self::Bus {
            return Scan::Noise;
        }
        let Some((covered, crc)) = bytes.get(..len + 5).and_then(<[u8]>::split_last_chunk) else {
            return Scan::Incomplete;
        };
        let frame = Frame::new(Mac(src), Mac(dst), &covered[3..]);
        if checksum(bytes, covered.len()) == u16::from_le_bytes(*crc) {
            Scan::Frame(len + 5, frame)
        } else {
            Scan::Corrupt(len + 5, frame)
        }
    }
}

/// Finds frames in a stream. The default is for [`Link::Bus`].
pub type FrameDecoder = Sliding<Link>;

#[test]
fn the_quick_checksum_agrees_with_the_plain_one_at_every_length() {
    let bytes: Vec<u8> = (0..260_u32).map(|index| (index * index + 7 * index + 3) as u8).collect();
    for len in 1..=bytes.len() {
        assert_eq!(checksum(&bytes, len), CRC.checksum(&bytes[..len]), "{len}");
        assert_eq!(checksum(&bytes[..len], len), CRC.checksum(&bytes[..len]), "{len}");
    }
}
