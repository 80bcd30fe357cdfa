//! The flash of a simulated node.

use std::ops::Range;

use crc::{CRC_16_MODBUS, Crc};
use wirestack_cdnet::Command;

const SIZE: usize = 128 << 10;

#[derive(Debug)]
pub(super) struct Flash {
    start: u32,
    page: usize,
    /// An STM32's bootloader refuses to erase its own first page, and nothing else.
    guards_start: bool,
    /// Empty until it is first used, since most simulated nodes never need it.
    bytes: Vec<u8>,
}

impl Flash {
    pub(super) fn stm32() -> Self {
        Self { start: 0x0800_0000, page: 2048, guards_start: true, bytes: Vec::new() }
    }

    /// The area from which an ESP32 installs an image at its next reset.
    pub(super) fn esp32() -> Self {
        Self { start: 0x12_0000, page: 4096, guards_start: false, bytes: Vec::new() }
    }

    fn range(&self, address: u32, len: usize) -> Option<Range<usize>> {
        let start = address.checked_sub(self.start)? as usize;
        Some(start..start.checked_add(len)?).filter(|range| range.end <= SIZE)
    }

    pub(super) fn get(&self, address: u32, len: usize) -> Option<&[u8]> {
        self.bytes.get(self.range(address, len)?)
    }

    /// The data of the reply, or `None` for a failure.
    pub(super) fn execute(&mut self, command: &Command, is_writable: bool) -> Option<Vec<u8>> {
        self.bytes.resize(SIZE, 0);
        match *command {
            Command::ReadFlash { address, len } => {
                return self.get(address, len.into()).map(Vec::from);
            }
            Command::FlashCrc { address, len } => {
                let crc =
                    Crc::<u16>::new(&CRC_16_MODBUS).checksum(self.get(address, len as usize)?);
                return Some(crc.to_le_bytes().into());
            }
            _ if !is_writable => return None,
            Command::Erase { address, len } if !(self.guards_start && address == self.start) => {
                let range = self.range(address, len as usize)?;
                let pages =
                    range.start / self.page * self.page..range.end.next_multiple_of(self.page);
                self.bytes[pages].fill(0xff);
            }
            Command::WriteFlash { address, ref data }
            | Command::WriteFlashQuietly { address, ref data } => {
                let range = self.range(address, data.len())?;
                let target = Some(&mut self.bytes[range]);
                target
                    .filter(|target| target.iter().all(|&byte| byte == 0xff))?
                    .copy_from_slice(data);
            }
            _ => return None,
        }
        Some(Vec::new())
    }
}
