//! Frames, and how they are written.

use std::{borrow::Cow, fmt, str::FromStr};

use crc::{CRC_16_IBM_3740, Crc};
use wirestack_core::{Error, Result, hex, text};

pub(crate) const START: u8 = b'+';
pub(crate) const ESCAPE: u8 = b'-';
pub(crate) const EXTENSION: u8 = 0x3c;
const PLANT: u8 = 0x40;

static CRC: Crc<u16, crc::Table<16>> = Crc::<u16, crc::Table<16>>::new(&CRC_16_IBM_3740);

/// CRC-16/CCITT over the bytes, padded with a zero to an even length.
#[inline]
pub(crate) fn checksum(bytes: &[u8]) -> u16 {
    let mut digest = CRC.digest();
    digest.update(bytes);
    if bytes.len() % 2 == 1 {
        digest.update(&[0]);
    }
    digest.finalize()
}

/// Whether 12 bytes end in the CRC of the other ten, which makes the CRC of all of them zero.
///
/// [`checksum`] would take so few bytes one after another. Here they go at once, each through the
/// table's lane for its distance from the end. The initial value, `ffff`, inverts the first two.
#[inline(always)]
pub(crate) fn is_sound_word_frame(body: &[u8; 12]) -> bool {
    let mut bytes = *body;
    bytes[0] ^= 0xff;
    bytes[1] ^= 0xff;
    let lanes = CRC.table()[..12].iter().rev();
    lanes.zip(bytes).fold(0, |crc, (lane, byte)| crc ^ lane[usize::from(byte)]) == 0
}

/// The id of an object, written like `0x959930BF`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Oid(pub u32);

impl Oid {
    /// `wifi.password`, which stays out of logs whatever table is in use.
    pub(crate) const WIFI_PASSWORD: Self = Self(0x14C0_E627);
}

impl fmt::Display for Oid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "0x{:08X}", self.0)
    }
}

impl fmt::Debug for Oid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Oid {
    type Err = Error;

    fn from_str(oid: &str) -> Result<Self> {
        match text::integer(oid) {
            Ok(number) if oid.contains(['x', 'X']) => Ok(Self(number)),
            _ => Err(Error::input(format!(
                "{} is not an OID; write 0x and up to eight hex digits",
                text::quoted(oid)
            ))),
        }
    }
}

/// The address of one inverter in a plant.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct PlantAddress(pub u32);

/// What a frame asks or tells. Each has a plant form, which a frame with an address takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Command {
    /// Asks for a value.
    Read = 0x01,
    /// Sets a value, or queries the logger.
    Write = 0x02,
    /// A write with a two-byte length.
    LongWrite = 0x03,
    /// Carries a value.
    Response = 0x05,
    /// A response with a two-byte length.
    LongResponse = 0x06,
    /// Asks for a value now, and again every `pas.period` seconds.
    ReadPeriodically = 0x08,
}

impl Command {
    const ALL: [Self; 6] = [
        Self::Read,
        Self::Write,
        Self::LongWrite,
        Self::Response,
        Self::LongResponse,
        Self::ReadPeriodically,
    ];

    /// The name in the specification, without `PLANT_`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "READ",
            Self::Write => "WRITE",
            Self::LongWrite => "LONG_WRITE",
            Self::Response => "RESPONSE",
            Self::LongResponse => "LONG_RESPONSE",
            Self::ReadPeriodically => "READ_PERIODICALLY",
        }
    }

    /// Whether it is a response, short or long.
    pub fn is_response(self) -> bool {
        matches!(self, Self::Response | Self::LongResponse)
    }

    /// Whether it is a write, short or long.
    pub fn is_write(self) -> bool {
        matches!(self, Self::Write | Self::LongWrite)
    }

    pub(crate) fn is_long(self) -> bool {
        matches!(self, Self::LongWrite | Self::LongResponse)
    }

    /// The command in a command byte, and whether it is the plant form.
    #[inline]
    pub(crate) fn from_byte(byte: u8) -> Option<(Self, bool)> {
        let command = match byte & !PLANT {
            0x01 => Self::Read,
            0x02 => Self::Write,
            0x03 => Self::LongWrite,
            0x05 => Self::Response,
            0x06 => Self::LongResponse,
            0x08 => Self::ReadPeriodically,
            _ => return None,
        };
        Some((command, byte & PLANT != 0))
    }
}

impl FromStr for Command {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|command| command.name().eq_ignore_ascii_case(name));
        found.ok_or_else(|| text::unknown("command", name, Self::ALL.map(Self::name)))
    }
}

/// One frame, unescaped.
#[derive(Clone, PartialEq, Eq)]
pub struct Frame<'a> {
    pub(crate) command: Command,
    pub(crate) address: Option<PlantAddress>,
    pub(crate) oid: Oid,
    pub(crate) payload: Cow<'a, [u8]>,
}

impl<'a> Frame<'a> {
    /// A standard frame.
    pub fn new(command: Command, oid: Oid, payload: impl Into<Cow<'a, [u8]>>) -> Self {
        Self { command, address: None, oid, payload: payload.into() }
    }

    /// Makes it a plant frame, or with `None` a standard one.
    #[must_use]
    pub fn with_address(self, address: Option<PlantAddress>) -> Self {
        Self { address, ..self }
    }

    /// Makes a write or a response long, if its payload needs that.
    #[must_use]
    pub fn long_if_needed(mut self) -> Self {
        self.command = match self.command {
            Command::Write if self.length() > 255 => Command::LongWrite,
            Command::Response if self.length() > 255 => Command::LongResponse,
            command => command,
        };
        self
    }

    /// The command.
    #[inline]
    pub fn command(&self) -> Command {
        self.command
    }

    /// The address, if it is a plant frame.
    #[inline]
    pub fn address(&self) -> Option<PlantAddress> {
        self.address
    }

    /// The object.
    #[inline]
    pub fn oid(&self) -> Oid {
        self.oid
    }

    /// The bytes after the OID.
    #[inline]
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// Copies the payload out of the decoder.
    pub fn into_owned(self) -> Frame<'static> {
        Frame {
            command: self.command,
            address: self.address,
            oid: self.oid,
            payload: self.payload.into_owned().into(),
        }
    }

    fn length(&self) -> usize {
        self.payload.len() + if self.address.is_some() { 8 } else { 4 }
    }

    /// Appends the frame to `out`. It fails if the payload outgrows the length field.
    pub fn encode(&self, out: &mut Vec<u8>) -> Result<()> {
        self.encode_declaring(self.length(), out)
    }

    /// Encodes with any value in the length field, as some inverters do. It is for simulators.
    pub fn encode_declaring(&self, length: usize, out: &mut Vec<u8>) -> Result<()> {
        let width = if self.command.is_long() { 2 } else { 1 };
        if length >> (8 * width) != 0 {
            return Err(Error::input(format!(
                "{} bytes of payload do not fit a {} frame",
                self.payload.len(),
                self.command.name()
            )));
        }
        let mut body = Vec::with_capacity(self.length() + 5);
        body.push(self.command as u8 | if self.address.is_some() { PLANT } else { 0 });
        body.extend_from_slice(&(length as u16).to_be_bytes()[2 - width..]);
        body.extend(self.address.iter().flat_map(|address| address.0.to_be_bytes()));
        body.extend(self.oid.0.to_be_bytes());
        body.extend_from_slice(&self.payload);
        body.extend(checksum(&body).to_be_bytes());
        write_escaped(&body, out);
        Ok(())
    }
}

pub(crate) fn write_escaped(body: &[u8], out: &mut Vec<u8>) {
    out.push(START);
    for &byte in body {
        if matches!(byte, START | ESCAPE) {
            out.push(ESCAPE);
        }
        out.push(byte);
    }
}

impl fmt::Debug for Frame<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(PlantAddress(address)) = self.address {
            write!(f, "plant {address} ")?;
        }
        write!(f, "{} {}", self.command.name(), self.oid)?;
        match self.payload() {
            [] => Ok(()),
            _ if self.oid == Oid::WIFI_PASSWORD => f.write_str(" (masked)"),
            payload => write!(f, " {}", hex::encode(payload)),
        }
    }
}
