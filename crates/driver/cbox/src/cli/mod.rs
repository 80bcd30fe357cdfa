//! The subcommands that this driver registers.

mod against;
mod backup;
mod cbox;
mod controlling;
mod flash;
mod rehearse;
mod restore;
mod scripts;
mod sequence;
mod status;
mod timeline;
mod variables;

use std::path::Path;

use clap::Args;
use wirestack_cbox::{Backup, sequence::Timestamp};
use wirestack_core::Result;
use wirestack_plugin::files;

use crate::Client;

#[derive(Args)]
struct Controller {
    /// The controller, such as cbox://spark.local
    url: String,
}

impl Controller {
    fn open(&self) -> Result<Client> {
        Client::open(&self.url)
    }
}

fn read_backup(path: &Path) -> Result<Backup> {
    files::parse(path, str::parse)
}

/// Reads a time, or the word `now`.
fn time(typed: &str) -> Result<Timestamp> {
    if typed.trim().eq_ignore_ascii_case("now") { Ok(crate::now()) } else { typed.parse() }
}
