//! Erasing, writing and verifying, once the node is ready for it.

use std::time::Duration;

use crc::{CRC_16_MODBUS, Crc};
use wirestack_cdnet::{Command, Dialect, Image};
use wirestack_core::{Error, Result};

use super::FlashOptions;
use crate::{Client, exchange::LONGEST_FRAME, protocol::Attempts};

pub(super) const PAGE: usize = 2048;
const ERASE_TIME_PER_PAGE: Duration = Duration::from_millis(200);
/// What cdbus_gui's maps for v2 motors ask for.
const USUAL_BATCH: u8 = 3;
/// Each CRC covers so many blocks, and a mismatch is looked into by reading only those.
const BLOCKS_PER_CHECK: usize = 32;
const BLANK: u8 = 0xff;
const CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

pub(super) struct Programmer<'a, F> {
    client: &'a Client,
    options: &'a FlashOptions,
    /// How long to wait for the answer to a command that the node may not know.
    reply_timeout: Duration,
    block_size: usize,
    /// Whether the node has the CRC command, once that is known.
    has_crc: Option<bool>,
    has_erased: bool,
    /// Hears of each number of bytes that is written or verified.
    advance: F,
}

/// `data` in pieces of `size`, each with its address.
fn pieces(start: u32, data: &[u8], size: usize) -> impl Iterator<Item = (u32, &[u8])> {
    data.chunks(size).enumerate().map(move |(index, piece)| (start + (index * size) as u32, piece))
}

fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == BLANK)
}

impl<'a, F: FnMut(usize)> Programmer<'a, F> {
    pub(super) fn new(
        client: &'a Client,
        options: &'a FlashOptions,
        reply_timeout: Duration,
        advance: F,
    ) -> Self {
        let block_size = client.map.block_size().into();
        let has_crc = options.reads_back.then_some(false);
        Self { client, options, reply_timeout, block_size, has_crc, has_erased: false, advance }
    }

    /// Whether any flash may have been erased.
    pub(super) fn has_erased(&self) -> bool {
        self.has_erased
    }

    pub(super) async fn program(&mut self, image: &Image) -> Result<()> {
        // Segments may share a page, so every erase comes before any write.
        for (address, data) in image.segments() {
            let timeout = self.client.stack.settings().timeout()
                + ERASE_TIME_PER_PAGE * (data.len() / PAGE + 2) as u32;
            let erase = Command::Erase { address, len: data.len() as u32 };
            self.client.run(erase, Attempts::Usual, Some(timeout)).await?;
            self.has_erased = true;
        }
        self.write(image).await?;
        for (start, data) in image.segments() {
            for (address, wanted) in pieces(start, data, self.block_size * BLOCKS_PER_CHECK) {
                self.options.stop.check()?;
                if !self.crc_fits(address, wanted).await? {
                    self.read_back(address, wanted).await?;
                }
                (self.advance)(wanted.len());
            }
        }
        Ok(())
    }

    /// Only the last block of a batch is acknowledged. Verifying finds any other that was lost.
    async fn write(&mut self, image: &Image) -> Result<()> {
        let mut batch_size = match self.client.node_dialect().await? {
            Dialect::V2 => self.client.map.batch_size().unwrap_or(USUAL_BATCH).into(),
            _ => 1,
        };
        let blocks: Vec<_> = image
            .segments()
            .flat_map(|(start, data)| pieces(start, data, self.block_size))
            .collect();
        let mut rest = &blocks[..];
        let mut is_batching_proven = false;
        while let Some((&(address, last), quiet)) = rest[..batch_size.min(rest.len())].split_last()
        {
            self.options.stop.check()?;
            for &(address, block) in quiet {
                self.client
                    .command(Command::WriteFlashQuietly { address, data: block.into() })
                    .await?;
                (self.advance)(block.len());
            }
            self.write_block(address, last, self.client.line_time(quiet.len() * LONGEST_FRAME))
                .await?;
            (self.advance)(last.len());
            rest = &rest[quiet.len() + 1..];
            // Early v2 firmware may not know the quiet write, and then ignores it.
            if let Some(&(address, block)) = quiet.iter().find(|(_, block)| !is_blank(block))
                && !std::mem::replace(&mut is_batching_proven, true)
                && is_blank(&self.read(address, block.len()).await?)
            {
                batch_size = 1;
            }
        }
        Ok(())
    }

    /// Flash must not be programmed twice, so a block goes again only once it is seen to be still
    /// blank. `queued` is how long the frames before it keep the line busy.
    async fn write_block(&self, address: u32, block: &[u8], queued: Duration) -> Result<()> {
        let settings = self.client.stack.settings();
        let mut retries = settings.retries();
        loop {
            let write = Command::WriteFlash { address, data: block.into() };
            let doubt = match self
                .client
                .run(write, Attempts::NeverRepeat, Some(settings.timeout() + queued))
                .await
            {
                Err(doubt @ (Error::OutcomeUnknown(_) | Error::Refused { .. })) => doubt,
                written => return written.map(drop),
            };
            let found = self.read(address, block.len()).await?;
            if found == block || !is_blank(&found) {
                return compare(address, block, &found);
            }
            retries = retries.checked_sub(1).ok_or(doubt)?;
        }
    }

    /// Whether the node's own CRC shows that it holds `wanted`.
    async fn crc_fits(&mut self, address: u32, wanted: &[u8]) -> Result<bool> {
        let (attempts, timeout) = match self.has_crc {
            Some(false) => return Ok(false),
            Some(true) => (Attempts::Usual, None),
            // Firmware without the command stays silent.
            None => (Attempts::One, Some(self.reply_timeout)),
        };
        let command = Command::FlashCrc { address, len: wanted.len() as u32 };
        let answer = match self.client.run(command, attempts, timeout).await {
            Ok(crc) => Some(crc),
            Err(Error::Timeout(_) | Error::Damaged(_) | Error::Refused { .. }) => None,
            Err(error) => return Err(error),
        };
        self.has_crc = Some(answer.is_some());
        Ok(answer.is_some_and(|crc| crc == CRC.checksum(wanted).to_le_bytes()))
    }

    /// Compares every byte, and writes each block that turns out to have been lost.
    async fn read_back(&self, start: u32, wanted: &[u8]) -> Result<()> {
        let found = self.read(start, wanted.len()).await?;
        for ((address, block), found) in
            pieces(start, wanted, self.block_size).zip(found.chunks(self.block_size))
        {
            if found != block && is_blank(found) {
                self.write_block(address, block, Duration::ZERO).await?;
                compare(address, block, &self.read(address, block.len()).await?)?;
            } else {
                compare(address, block, found)?;
            }
        }
        Ok(())
    }

    async fn read(&self, address: u32, len: usize) -> Result<Vec<u8>> {
        self.client.read_flash(address, len, |_, _| {}).await
    }
}

fn compare(address: u32, wanted: &[u8], found: &[u8]) -> Result<()> {
    match wanted.iter().zip(found).position(|(wanted, found)| wanted != found) {
        Some(index) => Err(Error::Different(format!(
            "flash at {:#010x} holds {:#04x}, not {:#04x}",
            address + index as u32,
            found[index],
            wanted[index]
        ))),
        None => Ok(()),
    }
}
