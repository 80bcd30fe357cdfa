//! `cargo xtask new-driver`

use std::fs;

use anyhow::{Context, Result, ensure};

use crate::{
    layering,
    shell::{Run, cargo, root},
};

/// In these, `{name}` is the protocol, `{name_}` the same in a Rust path, and `{Name}` in a type.
const FILES: [(&str, &str); 5] = [
    ("crates/codec/{name}/Cargo.toml", include_str!("../templates/codec.toml.in")),
    ("crates/codec/{name}/src/lib.rs", include_str!("../templates/codec.rs.in")),
    ("crates/driver/{name}/Cargo.toml", include_str!("../templates/driver.toml.in")),
    ("crates/driver/{name}/src/lib.rs", include_str!("../templates/driver.rs.in")),
    ("tests/conformance/{name}/frames.jsonl", include_str!("../templates/frames.jsonl.in")),
];

/// A file, the start of a line in it, and what goes before that line.
const EDITS: [(&str, &str, &str); 4] = [
    (
        "Cargo.toml",
        "wirestack-transport =",
        "wirestack-{name} = { version = \"{version}\", path = \"crates/codec/{name}\" }",
    ),
    (
        "Cargo.toml",
        "wirestack-gateway =",
        "wirestack-driver-{name} = { version = \"{version}\", path = \"crates/driver/{name}\" }",
    ),
    ("crates/cli/Cargo.toml", "clap.workspace", "wirestack-driver-{name}.workspace = true"),
    ("crates/cli/src/lib.rs", "use wirestack_driver_", "use wirestack_driver_{name_} as _;"),
];

pub(crate) fn run(name: &str) -> Result<()> {
    let is_word = |word: &str| {
        !word.is_empty()
            && word.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit())
    };
    ensure!(
        name.starts_with(|c: char| c.is_ascii_lowercase())
            && name.split('-').all(is_word)
            && name.len() <= 32,
        "a name is up to 32 lower-case letters, digits and single hyphens, and starts with a letter"
    );
    layering::check_new_name(name)?;
    let camel: String = name.split('-').map(|word| word[..1].to_uppercase() + &word[1..]).collect();
    let fill = |template: &str| {
        let named = template
            .replace("{name}", name)
            .replace("{name_}", &name.replace('-', "_"))
            .replace("{Name}", &camel);
        named.replace("{version}", env!("CARGO_PKG_VERSION"))
    };

    // Nothing is written until every file is ready.
    let mut files: Vec<_> =
        FILES.iter().map(|(path, template)| (root().join(fill(path)), fill(template))).collect();
    ensure!(files.iter().all(|(path, _)| !path.exists()), "there are files of `{name}` already");
    for (path, anchor, line) in EDITS {
        let path = root().join(path);
        if files.iter().all(|file| file.0 != path) {
            files.push((path.clone(), fs::read_to_string(&path)?));
        }
        let (_, text) = files.iter_mut().find(|file| file.0 == path).context("no such file")?;
        let at = text.find(&format!("\n{anchor}")).with_context(|| {
            format!("{} has no line that starts with `{anchor}`", path.display())
        })?;
        text.insert_str(at + 1, &(fill(line) + "\n"));
    }
    for (path, text) in files {
        fs::create_dir_all(path.parent().context("no folder")?)?;
        fs::write(path, text)?;
    }
    cargo(&format!(
        "fmt --package wirestack --package wirestack-{name} --package wirestack-driver-{name}"
    ))
    .run()?;
    cargo(&format!("run --quiet --package wirestack -- conformance tests/conformance/{name}"))
        .run()?;
    println!("Start with crates/codec/{name}/src/lib.rs; docs/plugins.md explains the rest.");
    Ok(())
}
