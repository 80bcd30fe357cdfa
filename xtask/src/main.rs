//! Maintenance tasks. This crate depends on no other in the workspace, so it still runs when they
//! do not build.

mod interop;
mod layering;
mod lint;
mod shell;

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;

use shell::{Run, cargo, root};

/// Maintenance tasks for the wirestack workspace
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Run tests/conformance and any further folders of vectors through the drivers
    Conformance {
        /// Further folders
        dirs: Vec<PathBuf>,
    },
    /// Check formatting, clippy, docs, the layering rules and the dependencies
    Lint,
    /// Install real peers and run against them
    Interop {
        /// Only these peers
        peers: Vec<interop::Peer>,
    },
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::Conformance { dirs } => {
            let dirs = dirs.iter().map(std::path::absolute).collect::<Result<Vec<_>, _>>()?;
            cargo("run --quiet --package wirestack -- conformance")
                .arg(root().join("tests/conformance"))
                .args(dirs)
                .run()
        }
        Task::Lint => lint::run(),
        Task::Interop { peers } => interop::run(&peers),
    }
}
