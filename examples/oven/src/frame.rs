//! Step 1: bytes to frames, and back.

use wirestack_plugin::codec::{Framing, Scan};

const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);

pub const READ: u8 = 1;
pub const WRITE: u8 = 2;
pub const DONE: u8 = 3;
pub const REFUSED: u8 = 4;

#[derive(Debug, Clone, Copy)]
pub struct Frame {
    pub id: u16,
    pub kind: u8,
    pub register: u8,
    pub value: u16,
}

impl Frame {
    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = [self.id.to_be_bytes(), [self.kind, self.register]].concat();
        bytes.extend(self.value.to_be_bytes());
        bytes.extend(CRC.checksum(&bytes).to_le_bytes());
        bytes
    }
}

#[derive(Clone)]
pub struct Frames;

impl Framing for Frames {
    type Frame<'a> = Frame;

    fn scan(&self, bytes: &[u8]) -> Scan<Frame> {
        let checked = Scan::checked(bytes, 6, |body| CRC.checksum(body).to_le_bytes());
        checked.map(|body| Frame {
            id: u16::from_be_bytes([body[0], body[1]]),
            kind: body[2],
            register: body[3],
            value: u16::from_be_bytes([body[4], body[5]]),
        })
    }
}
