//! Firmware updates, on port 8.

mod program;

use wirestack_cdnet::{Command, Image, Info};
use wirestack_core::{Error, Irreversible, Result, Stop};

use crate::{
    Client,
    reboot::Lookout,
    registers::{TRANSFER, part_sizes},
};
use program::{PAGE, Programmer};

const MAX_READ: usize = 16 << 20;

/// Which of the reboots around a firmware update are made.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum FlashMode {
    /// Enter the bootloader, write, and start the application.
    #[default]
    All,
    /// Enter the bootloader, write, and stay there.
    Stay,
    /// Write without any reboot. That suits a node that is in its bootloader already, and one that
    /// has none and installs the image at its next reset.
    Write,
}

/// How [`Client::flash_with`] goes about an update.
#[derive(Debug, Clone, Default)]
pub struct FlashOptions {
    mode: FlashMode,
    reads_back: bool,
    stop: Stop,
}

impl FlashOptions {
    /// Sets which reboots are made.
    #[must_use]
    pub fn with_mode(self, mode: FlashMode) -> Self {
        Self { mode, ..self }
    }

    /// Says whether to verify by reading every byte back, even where the node offers a CRC.
    #[must_use]
    pub fn reading_back(self, reads_back: bool) -> Self {
        Self { reads_back, ..self }
    }

    /// Lets the update be ended early. Before the erase, the old application is started again.
    #[must_use]
    pub fn with_stop(self, stop: Stop) -> Self {
        Self { stop, ..self }
    }
}

impl Client {
    /// Fails if erasing for `image` would touch the bootloader.
    pub fn check_image(&self, image: &Image) -> Result<()> {
        match image
            .segments()
            .find(|(address, _)| address - address % (PAGE as u32) < self.app_start)
        {
            Some((address, _)) => Err(Error::input(format!(
                "the image has data at {address:#010x}, in the bootloader's range below {:#010x}; check the address, in which hex begins with 0x, or if the application starts lower on this node, say where",
                self.app_start
            ))),
            None => Ok(()),
        }
    }

    /// Enters the bootloader, erases, writes, verifies, and starts the application. `progress` hears
    /// how many of how many bytes have been written or verified.
    ///
    /// It returns what the new firmware says it is, or `None` if it has not answered at this address.
    ///
    /// # Errors
    /// Once the node has been told to reboot, every failure is [`Error::Different`] or
    /// [`Error::OutcomeUnknown`], and says what state the node is in. After a failed write it stays
    /// in its bootloader, ready for another try.
    pub async fn flash(
        &self,
        image: &Image,
        consent: Irreversible,
        progress: impl FnMut(u64, u64),
    ) -> Result<Option<Info>> {
        self.flash_with(image, &FlashOptions::default(), consent, progress).await
    }

    /// Like [`flash`](Self::flash), with choices. Where the mode starts no application, it returns
    /// what the node said before the write.
    pub async fn flash_with(
        &self,
        image: &Image,
        options: &FlashOptions,
        _: Irreversible,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<Option<Info>> {
        self.check_image(image)?;
        let peer = self.peer()?;
        let _alone = peer.writing.lock().await;
        let mut lookout = Lookout::new(self);
        let info = match options.mode {
            FlashMode::Write => lookout.look().await?,
            _ => Some(lookout.enter_bootloader(&options.stop).await?),
        };
        let is_bootloader = info.as_ref().is_some_and(Info::is_bootloader);
        // A bootloader has registers of its own, and must be able to replace a broken application.
        if !is_bootloader {
            self.check_version().await?;
        }
        if let Err(interrupted) = options.stop.check() {
            if options.mode != FlashMode::Write {
                let place = "the update was interrupted before the erase";
                lookout.start_application().await.map_err(|error| error.after_change(place))?;
            }
            return Err(interrupted.at("the firmware is unchanged"));
        }

        let mut done = 0;
        let advance = |bytes: usize| {
            done += bytes as u64;
            progress(done, 2 * image.size() as u64);
        };
        let mut programmer = Programmer::new(self, options, lookout.reply_timeout, advance);
        programmer.program(image).await.map_err(|error| match is_bootloader {
            true => {
                error.after_change("the node is left in its bootloader, and needs flashing again")
            }
            false if !programmer.has_erased() => error,
            false => error.after_change("the image is incomplete, and needs flashing again"),
        })?;
        match options.mode {
            FlashMode::All => lookout.start_application().await,
            _ => Ok(info),
        }
        .map_err(|error| error.after_change("the image is written and verified"))
    }

    /// Stops the application, and leaves the node in its bootloader. It returns what that says.
    pub async fn enter_bootloader(&self, _: Irreversible) -> Result<Info> {
        let peer = self.peer()?;
        let _alone = peer.writing.lock().await;
        Lookout::new(self).enter_bootloader(&Stop::default()).await
    }

    /// Reads up to 16 MiB of flash. `progress` hears how many of how many bytes have come.
    pub async fn read_flash(
        &self,
        address: u32,
        len: usize,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<Vec<u8>> {
        if len > MAX_READ || u64::from(address) + len as u64 > 1 << 32 {
            return Err(Error::input("a range of flash has up to 16 MiB, and ends below 4 GiB"));
        }
        let mut data = Vec::with_capacity(len);
        for size in part_sizes(len, TRANSFER) {
            let address = address + data.len() as u32;
            let part = self.command(Command::ReadFlash { address, len: size }).await;
            data.extend(part.map_err(|error| error.at(format_args!("flash at {address:#010x}")))?);
            progress(data.len() as u64, len as u64);
        }
        Ok(data)
    }
}
