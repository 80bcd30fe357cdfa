//! RTU frames. A body is a frame without its CRC: unit, function and data.

use wirestack_plugin::codec::{Framing, Scan, hex, text};
use wirestack_plugin::{Error, Record, Result};

const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);

/// Who sends the frames, which their lengths depend on.
#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Host,
    Device,
}

impl Framing for Side {
    type Frame<'a> = &'a [u8];

    fn scan<'a>(&self, bytes: &'a [u8]) -> Scan<&'a [u8]> {
        let len = match (self, bytes) {
            (Self::Device, [_, 0x83 | 0x86 | 0x90, ..]) => 3,
            (Self::Device, [_, 3, count, ..]) => 3 + usize::from(*count),
            (Self::Host, [_, 16, _, _, _, _, count, ..]) => 7 + usize::from(*count),
            (Self::Device, [_, 6 | 16, ..]) | (Self::Host, [_, 3 | 6, ..]) => 6,
            (_, [_] | [_, 3 | 16, ..]) => return Scan::Incomplete,
            _ => return Scan::Noise,
        };
        Scan::checked(bytes, len, |body| CRC.checksum(body).to_le_bytes())
    }
}

pub fn encode(body: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let frame = body.iter().copied().chain(CRC.checksum(body).to_le_bytes());
    (body.len() <= 254).then(|| out.extend(frame)).ok_or(Error::input("a frame holds 256 bytes"))
}

pub fn to_record(side: Side, body: &[u8]) -> Result<Record> {
    let words = |b: &[u8]| Vec::from_iter(b.as_chunks().0.iter().copied().map(u16::from_be_bytes));
    let kind = if side == Side::Host { "request" } else { "response" };
    let record = Record::new(kind).with("unit", body[0]).with("function", body[1]);
    let record = record.with("data", hex::encode(&body[2..]));
    Ok(match (side, &body[1..]) {
        (_, [0x80..=0xff, code]) => record.with("exception", *code),
        (Side::Device, [3, _, values @ ..]) => record.with("values", words(values)),
        (_, rest) => record.with("address", words(&rest[1..])[0]),
    })
}

pub fn from_record(record: &Record, out: &mut Vec<u8>) -> Result<()> {
    let head = [record.require("unit", text::integer)?, record.require("function", text::integer)?];
    encode(&[&head[..], &record.bytes("data")?].concat(), out)
}
