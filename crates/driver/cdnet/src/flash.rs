//! Firmware updates, on port 8.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use wirestack_cdnet::{Command, Image, Info};
use wirestack_core::{Error, Irreversible, Result};

use crate::{Client, protocol::Attempts, registers::part_sizes};

const INTO_BOOTLOADER: u8 = 1;
const INTO_APPLICATION: u8 = 2;
const PAGE: usize = 2048;
const ERASE_TIME_PER_PAGE: Duration = Duration::from_millis(200);
const POLL: Duration = Duration::from_millis(100);

impl Client {
    /// Fails if erasing for `image` would touch the bootloader.
    pub fn check_image(&self, image: &Image) -> Result<()> {
        match image
            .segments()
            .find(|(address, _)| address - address % (PAGE as u32) < self.app_start)
        {
            Some((address, _)) => Err(Error::input(format!(
                "the image has data at {address:#010x}, in the bootloader's range below {:#010x}",
                self.app_start
            ))),
            None => Ok(()),
        }
    }

    /// Waits for the bootloader, erases, writes, reads everything back, and starts the application.
    /// `progress` hears how many of how many bytes have been written or read.
    ///
    /// It returns what the new firmware says it is, or `None` if it has not answered at this address.
    /// After an error the node stays in its bootloader, ready for another try.
    pub async fn flash(
        &self,
        image: &Image,
        _: Irreversible,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<Option<Info>> {
        self.check_image(image)?;
        let peer = self.peer()?;
        let _alone = peer.writing.lock().await;
        self.restart(INTO_BOOTLOADER).await?;
        let place = "the update failed, and the node is left in its bootloader";
        if let Some(offset) = self.map.keep_bootloader_offset() {
            match self.run(Command::Write { offset, data: vec![1] }, Attempts::Usual, None).await {
                // Not every bootloader has the register, and one that was asked for stays anyway.
                Ok(_) | Err(Error::Refused { .. } | Error::OutcomeUnknown(_)) => {}
                Err(error) => return Err(error.after_change(place)),
            }
        }
        let mut done = 0;
        let programmed = self.program(image, |bytes| {
            done += bytes as u64;
            progress(done, 2 * image.size() as u64);
        });
        programmed.await.map_err(|error| error.after_change(place))?;
        match self.restart(INTO_APPLICATION).await {
            Ok(info) => Ok(Some(info)),
            Err(Error::Timeout(_)) => Ok(None),
            Err(error) => Err(error.after_change("the image is written and verified")),
        }
    }

    /// Asks for a reboot until the node runs what is wanted. That leaves time to switch it on by hand.
    async fn restart(&self, target: u8) -> Result<Info> {
        let limit = (self.stack.settings().timeout() * 5).max(Duration::from_secs(5));
        let start = Instant::now();
        loop {
            let last = match self.identify_within(1).await {
                Ok(node) if node.info.is_bootloader() == (target == INTO_BOOTLOADER) => {
                    return Ok(node.info);
                }
                Ok(_) => {
                    let reboot =
                        Command::Write { offset: self.map.reboot_offset(), data: vec![target] };
                    // It may reboot before it replies.
                    let _ = self.run(reboot, Attempts::One, Some(self.patience(0))).await;
                    let running =
                        if target == INTO_BOOTLOADER { "application" } else { "bootloader" };
                    Error::refused(None, format_args!("{} stays in its {running}", self.node))
                }
                Err(Error::Timeout(_) | Error::Damaged(_)) => Error::Timeout(limit),
                Err(error) if error.is_transient() => error,
                Err(error) => return Err(error),
            };
            if start.elapsed() >= limit {
                return Err(last);
            }
            sleep(POLL).await;
        }
    }

    async fn program(&self, image: &Image, mut advance: impl FnMut(usize)) -> Result<()> {
        // Segments may share a page, so every erase comes before any write.
        for (address, data) in image.segments() {
            let timeout = self.stack.settings().timeout()
                + ERASE_TIME_PER_PAGE * (data.len() / PAGE + 2) as u32;
            self.run(
                Command::Erase { address, len: data.len() as u32 },
                Attempts::Usual,
                Some(timeout),
            )
            .await?;
        }
        let block_size = usize::from(self.map.block_size());
        for (start, data) in image.segments() {
            for (index, block) in data.chunks(block_size).enumerate() {
                self.write_block(start + (index * block_size) as u32, block).await?;
                advance(block.len());
            }
        }
        for (start, data) in image.segments() {
            let mut done = 0;
            for len in part_sizes(data.len(), block_size) {
                let (address, block) = (start + done as u32, &data[done..][..len.into()]);
                compare(address, block, &self.command(Command::ReadFlash { address, len }).await?)?;
                done += block.len();
                advance(block.len());
            }
        }
        Ok(())
    }

    /// Flash must not be programmed twice, so a block goes again only once it is seen to be still blank.
    async fn write_block(&self, address: u32, block: &[u8]) -> Result<()> {
        let mut retries = self.stack.settings().retries();
        loop {
            let doubt =
                match self.command(Command::WriteFlash { address, data: block.into() }).await {
                    Err(doubt @ (Error::OutcomeUnknown(_) | Error::Refused { .. })) => doubt,
                    written => return written.map(drop),
                };
            let found =
                self.command(Command::ReadFlash { address, len: block.len() as u8 }).await?;
            if found == block || found.iter().any(|&byte| byte != 0xff) {
                return compare(address, block, &found);
            }
            retries = retries.checked_sub(1).ok_or(doubt)?;
        }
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
