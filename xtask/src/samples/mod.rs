//! `cargo xtask samples`: files that other projects published, which this repository cannot hold.

mod cbox;
mod cdnet;

use std::path::Path;

use anyhow::Result;

pub(crate) fn run(folder: &Path) -> Result<()> {
    crate::interop::build()?;
    cbox::run(folder)?;
    cdnet::run(&folder.join("samples/maps"))
}
