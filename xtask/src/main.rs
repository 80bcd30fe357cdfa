//! Maintenance tasks. This crate depends on no other in the workspace, so it still runs when they
//! do not build.

mod bench;
mod compat;
mod fuzz;
mod generate;
mod interop;
mod layering;
mod lint;
mod new_driver;
mod package;
mod proto;
mod samples;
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
    /// Check that programs and files made for the last release keep working
    Compat,
    /// Generate Cbox's Rust types, typed keys and descriptor sets from proto/
    Proto {
        /// Change nothing, and fail if they are out of date
        #[arg(long)]
        check: bool,
    },
    /// Generate RCT's built-in table, enums and typed keys from objects.tsv and meanings.tsv
    Objects {
        /// Change nothing, and fail if they are out of date
        #[arg(long)]
        check: bool,
    },
    /// Check the Brewblox project's published backups, scripts and writes
    Samples {
        /// The folder that holds samples/ and facts/
        dir: PathBuf,
    },
    /// Install real peers and run against them
    Interop {
        /// Only these peers
        peers: Vec<interop::Peer>,
    },
    /// Measure, and print each figure beside its target
    Bench {
        /// Only these parts
        parts: Vec<bench::Part>,
    },
    /// Run the drivers against their simulators under faults, in seeded virtual time
    Soak {
        /// --requests N (1000000), --seed N (0), --driver NAME, and --threads for real time
        #[arg(allow_hyphen_values = true)]
        options: Vec<String>,
    },
    /// Add a codec and a driver that build, register and pass a first vector
    NewDriver {
        /// The protocol, in lower-case letters, digits and hyphens
        name: String,
    },
    /// Package every crate, and use the packages from outside the checkout
    Package,
    /// Fuzz the parsers with cargo-fuzz
    Fuzz {
        /// Only these targets
        targets: Vec<String>,
        /// The time for each
        #[arg(long, default_value_t = 300)]
        seconds: u32,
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
        Task::Proto { check } => proto::run(check),
        Task::Objects { check } => generate::objects::run(check),
        Task::Samples { dir } => samples::run(&std::path::absolute(dir)?),
        Task::Compat => compat::run(),
        Task::Lint => lint::run(),
        Task::NewDriver { name } => new_driver::run(&name),
        Task::Package => package::run(),
        Task::Bench { parts } => bench::run(&parts),
        Task::Soak { options } => shell::trial("soak")?.args(options).run(),
        Task::Fuzz { targets, seconds } => fuzz::run(&targets, seconds),
        Task::Interop { peers } => interop::run(&peers),
    }
}
