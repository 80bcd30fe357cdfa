//! The subcommands that this driver registers.

mod cbox;
mod controlling;
mod maintenance;
mod rehearse;
mod scripts;
mod sequence;

use std::path::Path;

use clap::Args;
use wirestack_cbox::Backup;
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
