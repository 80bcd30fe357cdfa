//! `wirestack cdnet flash` and `dump`

use std::path::{Path, PathBuf};

use wirestack_cdnet::Image;
use wirestack_core::{Error, Result, text};
use wirestack_plugin::{
    Record,
    cli::{Interrupt, Progress, Ui},
    files,
};

use super::Bus;
use crate::{Client, FlashMode, FlashOptions};

const ELF_MAGIC: &[u8] = b"\x7fELF";

#[derive(Clone, Copy, clap::ValueEnum)]
enum Mode {
    /// Enter the bootloader, write, and start the application
    All,
    /// Enter the bootloader, write, and stay there
    Stay,
    /// Only enter the bootloader; it needs no file
    Enter,
    /// Only write, as a node without a bootloader needs
    Write,
}

#[derive(clap::Args)]
pub(super) struct Flash {
    #[command(flatten)]
    bus: Bus,
    /// The firmware, in Intel HEX, or raw with --address
    file: Option<PathBuf>,
    /// Where the bytes of a raw .bin file go; hex begins with 0x
    #[arg(long, value_parser = text::integer::<u32>)]
    address: Option<u32>,
    /// Which reboots to make
    #[arg(long, value_enum, default_value = "all")]
    mode: Mode,
    /// Where the bootloader ends; nothing below it is touched
    #[arg(long, value_name = "ADDRESS", default_value = "0x08006000", value_parser = text::integer::<u32>)]
    app_start: u32,
    /// Verify by reading every byte, even if the node offers a CRC
    #[arg(long)]
    read_back: bool,
}

fn has_extension(path: &Path, wanted: &str) -> bool {
    path.extension().is_some_and(|own| own.eq_ignore_ascii_case(wanted))
}

impl Flash {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let client = self.bus.open()?.with_app_start(self.app_start);
        let mode = match self.mode {
            Mode::All => FlashMode::All,
            Mode::Stay => FlashMode::Stay,
            Mode::Write => FlashMode::Write,
            Mode::Enter => return enter(ui, &client).await,
        };
        let file = self.file.as_deref().ok_or_else(|| Error::input("give the file to flash"))?;
        let image = self.image(file)?;
        client.check_image(&image).map_err(|error| error.at(file.display()))?;
        let start = image.segments().map(|(address, _)| address).min().unwrap_or_default();
        let consent = ui.confirm(format_args!(
            "replace the firmware of {} with {} bytes from {start:#010x} on, and stop it meanwhile",
            client.node(),
            image.size()
        ))?;
        let interrupt = Interrupt::catch()?;
        let options = FlashOptions::default()
            .with_mode(mode)
            .reading_back(self.read_back)
            .with_stop(interrupt.stop());
        let bar = Progress::new("waiting for the node");
        let show = move |done, total| {
            bar.label(if done * 2 < total { "writing" } else { "verifying" });
            bar.set(done, total);
        };
        let info = client.flash_with(&image, &options, consent, show).await?;
        let record = Record::new("flashed")
            .with("bytes", image.size())
            .with("info", info.as_ref().map(|info| info.as_str()));
        ui.emit(&record, format_args!("wrote and verified {} bytes", image.size()));
        match (mode, info) {
            (FlashMode::All, Some(info)) => ui.note(format_args!("the node now says: {info}")),
            (FlashMode::All, None) => ui.warn(
                "the new firmware has not answered; it may have another address, baud rate or dialect",
            ),
            _ => ui.note("the new firmware starts at the next reboot, such as `do_reboot=2`"),
        }
        Ok(())
    }

    fn image(&self, file: &Path) -> Result<Image> {
        let bytes = files::read(file)?;
        let parsed = text::decode(&bytes).and_then(|source| source.parse());
        match self.address {
            _ if bytes.starts_with(ELF_MAGIC) => Err(Error::input(
                "this is an ELF file, which a node cannot run; convert it with `objcopy -O ihex`",
            )),
            // Flashing the text of a HEX file would leave the node without an application.
            Some(_) if parsed.is_ok() || has_extension(file, "hex") => {
                Err(Error::input("Intel HEX has its own addresses; leave out --address"))
            }
            Some(address) => Image::from_bytes(address, &bytes),
            None if parsed.is_err() && has_extension(file, "bin") => {
                Err(Error::input("a raw image needs --address, such as 0x08006000"))
            }
            None => parsed,
        }
        .map_err(|error| error.at(file.display()))
    }
}

async fn enter(ui: &Ui, client: &Client) -> Result<()> {
    let consent = ui.confirm(format_args!("stop the application of {}", client.node()))?;
    let info = client.enter_bootloader(consent).await?;
    ui.emit(
        &Record::new("bootloader").with("info", info.as_str()),
        format_args!("the node stays in its bootloader: {info}"),
    );
    Ok(())
}

#[derive(clap::Args)]
pub(super) struct Dump {
    #[command(flatten)]
    bus: Bus,
    /// The file: Intel HEX if its name ends in .hex, and otherwise raw
    file: PathBuf,
    /// The first address
    #[arg(long, value_parser = text::integer::<u32>)]
    address: u32,
    /// How many bytes
    #[arg(long, alias = "size", value_parser = text::integer::<u32>)]
    length: u32,
}

impl Dump {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        if self.length == 0 {
            return Err(Error::input("--length must be more than 0"));
        }
        let bar = Progress::new("reading");
        let show = move |done, total| bar.set(done, total);
        let data = self.bus.open()?.read_flash(self.address, self.length as usize, show).await?;
        match has_extension(&self.file, "hex") {
            true => files::write(
                &self.file,
                Image::from_bytes(self.address, &data)?.to_hex().as_bytes(),
            )?,
            false => files::write(&self.file, &data)?,
        }
        ui.emit(
            &Record::new("dumped").with("address", self.address).with("bytes", data.len()),
            format_args!("saved {} bytes to {}", data.len(), self.file.display()),
        );
        Ok(())
    }
}
