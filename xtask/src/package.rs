//! `cargo xtask package`: what a stranger gets, tried from outside the checkout.

use std::{fs, path::Path, process::Command};

use anyhow::{Result, ensure};

use crate::{
    interop::check,
    layering,
    shell::{Run, cargo, command, root, target_dir},
};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// A crate with its features, what else its user needs, a program, and what that prints.
const USERS: [(&str, &str, &str, &str, &str); 2] = [
    (
        "wirestack-rct",
        "[]",
        "",
        r#"fn main() { println!("{}", wirestack_rct::Table::builtin().objects().len()) }"#,
        "895",
    ),
    (
        "wirestack-driver-cbox",
        "['sim']",
        "tokio = { version = '1', features = ['macros', 'rt'] }",
        r#"#[tokio::main(flavor = "current_thread")]
        async fn main() -> wirestack_driver_cbox::Result<()> {
            let spark = wirestack_driver_cbox::Client::open("cbox+sim://")?;
            Ok(println!("{}", spark.read("Heat PID").await?.type_name()))
        }"#,
        "Pid",
    ),
];

pub(crate) fn run() -> Result<()> {
    let names: Vec<_> = layering::published()?.into_iter().map(|(name, _)| name).collect();
    // Cargo takes a version that it has once unpacked for unchanged, so each run needs a new folder.
    let outside = tempfile::tempdir()?;
    let outside = outside.path();
    let in_outside = |mut command: Command| {
        command.current_dir(outside).env("CARGO_TARGET_DIR", outside.join("target"));
        command
    };
    let selection: String = names.iter().map(|name| format!(" --package {name}")).collect();
    in_outside(cargo(&format!("package --locked --allow-dirty{selection}")))
        .current_dir(root())
        .run()?;

    let mut patches = String::from("[patch.crates-io]\n");
    fs::create_dir_all(target_dir().join("package"))?;
    for name in &names {
        let file = format!("{name}-{VERSION}.crate");
        fs::copy(
            outside.join("target/package").join(&file),
            target_dir().join("package").join(&file),
        )?;
        in_outside(command("tar", &format!("-xzf target/package/{file}"))).run()?;
        let folder = outside.join(format!("{name}-{VERSION}"));
        patches += &format!("{name} = {{ path = '{}' }}\n", folder.display());
    }
    // Stands in for the registry.
    fs::write(outside.join("patches.toml"), patches)?;

    in_outside(cargo(&format!(
        "install --quiet --debug --config patches.toml --root packaged --path wirestack-{VERSION}"
    )))
    .run()?;
    main_job("from its packages", &outside.join("packaged"))?;
    in_outside(cargo("install --quiet --debug --locked --root cloned wirestack --git"))
        .arg(format!("file://{}", root().display()))
        .run()?;
    main_job("from the last commit", &outside.join("cloned"))?;

    for (name, features, others, program, wanted) in USERS {
        fs::create_dir_all(outside.join("user/src"))?;
        let dependency = format!("{name} = {{ version = '{VERSION}', features = {features} }}");
        fs::write(
            outside.join("user/Cargo.toml"),
            format!(
                "[package]\nname = 'user'\nedition = '2024'\n[dependencies]\n{dependency}\n{others}\n"
            ),
        )?;
        fs::write(outside.join("user/src/main.rs"), program)?;
        let printed =
            in_outside(cargo("run --quiet --config patches.toml --manifest-path user/Cargo.toml"))
                .read()?;
        check(&format!("a new project runs with {name}"), printed.as_str(), wanted)?;
    }
    Ok(())
}

fn main_job(source: &str, root: &Path) -> Result<()> {
    for (arguments, wanted) in [
        ("read rct+sim:// battery.cycles", "412"),
        ("read cbox+sim:// 108", "\"type\""),
        ("info cdnet+sim://", "v2"),
    ] {
        let printed = command(root.join("bin/wirestack"), arguments).current_dir(root).read()?;
        ensure!(printed.contains(wanted), "`wirestack {arguments}` printed {printed}");
    }
    eprintln!("ok: the command installs and runs {source}");
    Ok(())
}
