//! `cargo xtask compat`: programs and files made for a release keep working.

use anyhow::{Context, Result};

use crate::{
    layering,
    shell::{Run, cargo, command, install},
};

/// The commit of the last release.
const RELEASE: &str = "62d776e";
const SEMVER_CHECKS: &str = "0.51.0";

pub(crate) fn run() -> Result<()> {
    let released = command("git", &format!("grep -h ^name {RELEASE} -- crates/*/Cargo.toml"))
        .read()
        .with_context(|| format!("this needs the history back to commit {RELEASE}"))?;
    let released: Vec<_> = released.lines().filter_map(|line| line.split('"').nth(1)).collect();
    let packages: String = layering::published()?
        .into_iter()
        .filter(|(name, _)| released.contains(&name.as_str()))
        .map(|(name, _)| format!(" --package {name}"))
        .collect();
    install("semver-checks", SEMVER_CHECKS)?;
    // Without the release type, a new 0.x version would be allowed to break everything.
    cargo(&format!(
        "semver-checks --baseline-rev {RELEASE} --release-type minor --all-features{packages}"
    ))
    .run()?;
    cargo("test --locked --package wirestack --test cli compat::").run()
}
