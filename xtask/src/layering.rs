//! The rules of `docs/architecture.md`, checked.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::shell::{Run, cargo, root};

/// A crate may depend only on those in folders further up this list.
const ORDER: [&str; 11] = [
    "core",
    "sequence",
    "codec/cdbus",
    "codec/",
    "transport",
    "middleware",
    "plugin",
    "soak",
    "driver/",
    "gateway",
    "cli",
];
const WITHOUT_IO: [&str; 3] = ["core", "codec/", "sequence"];
const WITHOUT_PROTOCOL: [&str; 4] = ["middleware", "plugin", "soak", "gateway"];
const IO_AND_CLOCKS: [&str; 10] = [
    "std::fs",
    "std::net",
    "std::io::std",
    "std::process",
    "std::thread",
    "std::env",
    "Instant",
    "SystemTime::now",
    "::now()",
    "println!",
];

struct Crate {
    name: String,
    /// Its folder below `crates/`.
    folder: String,
    /// The names of its dependencies, tests aside.
    dependencies: Vec<String>,
    features: Vec<String>,
}

impl Crate {
    fn is_in(&self, folders: &[&str]) -> bool {
        folders.iter().any(|folder| self.folder.starts_with(folder))
    }

    fn rank(&self) -> Option<usize> {
        ORDER.iter().position(|folder| self.is_in(&[folder]))
    }
}

pub(crate) fn check() -> Result<()> {
    let crates = crates()?;
    let protocols: Vec<_> =
        crates.iter().filter_map(|found| found.folder.strip_prefix("driver/")).collect();
    let mut faults = order_faults(&crates);
    for member in &crates {
        let unwanted: &[&str] = match member {
            _ if member.is_in(&WITHOUT_IO) => &["tokio"],
            _ if member.is_in(&["driver/"]) => &["clap", "wirestack-gateway"],
            _ => &[],
        };
        if !unwanted.is_empty() {
            let tree =
                cargo("tree --edges normal --prefix none --package").arg(&member.name).read()?;
            let pulled = unwanted
                .iter()
                .filter(|name| tree.lines().any(|line| line.split(' ').next() == Some(name)));
            faults.extend(pulled.map(|name| format!("{} pulls in {name}", member.name)));
        }
        faults.extend(file_faults(member, &protocols)?);
    }
    ensure!(faults.is_empty(), "the layering rules are broken:\n{}", faults.join("\n"));
    eprintln!("the layering rules hold for {} crates", crates.len());
    Ok(())
}

/// Fails if a protocol of this name would clash with a crate, or break the rules from the start.
pub(crate) fn check_new_name(name: &str) -> Result<()> {
    for member in crates()? {
        let is_taken = [format!("wirestack-{name}"), format!("wirestack-driver-{name}")]
            .contains(&member.name);
        ensure!(!is_taken, "there is a crate {} already", member.name);
        ensure!(
            file_faults(&member, &[name])? == file_faults(&member, &[])?,
            "{} uses the word `{name}`, and must name no protocol; pick another name",
            member.name
        );
    }
    Ok(())
}

fn file_faults(member: &Crate, protocols: &[&str]) -> Result<Vec<String>> {
    let mut faults = Vec::new();
    for file in files(&root().join("crates").join(&member.folder).join("src"))?
        .iter()
        .filter(|file| !file.ends_with("tests.rs"))
    {
        let source = fs::read_to_string(file).unwrap_or_default();
        faults.extend(
            source_faults(member, &source, protocols)
                .into_iter()
                .map(|fault| format!("{}: {fault}", file.display())),
        );
    }
    Ok(faults)
}

/// Each published crate, with the names of its features.
pub(crate) fn published() -> Result<Vec<(String, Vec<String>)>> {
    Ok(crates()?.into_iter().map(|member| (member.name, member.features)).collect())
}

fn order_faults(crates: &[Crate]) -> Vec<String> {
    let mut faults = Vec::new();
    for member in crates {
        if member.rank().is_none() {
            faults.push(format!("{} has no place in the layer order", member.name));
        }
        for used in crates.iter().filter(|other| member.dependencies.contains(&other.name)) {
            if used.rank() >= member.rank()
                || (member.is_in(&WITHOUT_PROTOCOL)
                    && used.is_in(&["codec/", "sequence", "driver/"]))
            {
                faults.push(format!("{} must not depend on {}", member.name, used.name));
            }
        }
    }
    faults
}

fn source_faults(member: &Crate, source: &str, protocols: &[&str]) -> Vec<String> {
    let code: Vec<_> = source.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let mut faults = Vec::new();
    if member.is_in(&WITHOUT_IO) {
        let used = IO_AND_CLOCKS.iter().filter(|name| code.iter().any(|line| line.contains(*name)));
        faults.extend(
            used.map(|name| format!("uses {name}, but this crate has no I/O and no clock")),
        );
    }
    if member.is_in(&WITHOUT_PROTOCOL) {
        let words = || code.iter().flat_map(|line| line.split(|c: char| !c.is_alphanumeric()));
        let named =
            protocols.iter().filter(|name| words().any(|word| word.eq_ignore_ascii_case(name)));
        faults.extend(named.map(|name| format!("names the protocol {name}")));
    }
    if member.is_in(&["cli"])
        && code.iter().any(|line| line.contains("wirestack_driver_") && !line.ends_with(" as _;"))
    {
        faults.push("uses a driver, which it may only link".into());
    }
    faults
}

fn crates() -> Result<Vec<Crate>> {
    let metadata: Value =
        serde_json::from_str(&cargo("metadata --no-deps --format-version 1").read()?)?;
    let base =
        Path::new(metadata["workspace_root"].as_str().context("no workspace")?).join("crates");
    let read = |package: &Value| {
        let folder =
            Path::new(package["manifest_path"].as_str()?).parent()?.strip_prefix(&base).ok()?;
        let dependencies = package["dependencies"]
            .as_array()?
            .iter()
            .filter(|dependency| dependency["kind"] != "dev");
        Some(Crate {
            name: package["name"].as_str()?.into(),
            folder: folder.to_str()?.replace('\\', "/"),
            features: package["features"].as_object()?.keys().cloned().collect(),
            dependencies: dependencies
                .filter_map(|dependency| Some(dependency["name"].as_str()?.into()))
                .collect(),
        })
    };
    Ok(metadata["packages"].as_array().context("no packages")?.iter().filter_map(read).collect())
}

/// Every file below `folder`, sorted.
pub(crate) fn files(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in
        fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()))?
    {
        let path = entry?.path();
        if path.is_dir() { found.extend(files(&path)?) } else { found.push(path) }
    }
    found.sort();
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn member(folder: &str, dependencies: &[&str]) -> Crate {
        Crate {
            features: Vec::new(),
            name: folder.into(),
            folder: folder.into(),
            dependencies: dependencies.iter().map(|name| name.to_string()).collect(),
        }
    }

    #[test]
    fn each_kind_of_breach_is_found() {
        let crates = [
            member("core", &["plugin"]),
            member("codec/a", &["core"]),
            member("plugin", &["codec/a"]),
            member("driver/a", &["driver/b"]),
            member("driver/b", &["plugin"]),
        ];
        assert_eq!(
            order_faults(&crates),
            [
                "core must not depend on plugin",
                "plugin must not depend on codec/a",
                "driver/a must not depend on driver/b"
            ]
        );
        assert_eq!(source_faults(&crates[1], "let file = std::fs::read(path);", &[]).len(), 1);
        assert_eq!(source_faults(&crates[2], "struct ABC_Thing;", &["abc"]).len(), 1);
    }
}
