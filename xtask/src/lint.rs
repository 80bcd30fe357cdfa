//! `cargo xtask lint`

use anyhow::Result;

use crate::{
    layering,
    shell::{Run, cargo, install},
};

const CARGO_DENY: &str = "0.22.2";

pub(crate) fn run() -> Result<()> {
    cargo("fmt --all --check").run()?;
    layering::check()?;
    cargo("clippy --workspace --all-targets --all-features --locked -- -D warnings").run()?;
    // One at a time, since a build of the workspace turns every feature on.
    for (name, features) in layering::published()? {
        for feature in features.iter().map(String::as_str).chain([""]) {
            cargo(&format!(
                "clippy --quiet --locked --package {name} --features={feature} -- -D warnings"
            ))
            .run()?;
        }
    }
    cargo("doc --workspace --no-deps --all-features --locked")
        .env("RUSTDOCFLAGS", "-D warnings")
        .run()?;
    install("deny", CARGO_DENY)?;
    // Advisories need a database from the network, so they are left to `cargo deny check advisories`.
    cargo("deny --workspace --all-features check licenses bans sources").run()
}
