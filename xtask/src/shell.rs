//! Running other programs.

use std::{
    ffi::OsStr,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result, ensure};

/// The workspace that cargo runs this task in.
pub(crate) fn root() -> PathBuf {
    let own = std::env::var_os("CARGO_MANIFEST_DIR")
        .map_or_else(|| env!("CARGO_MANIFEST_DIR").into(), PathBuf::from);
    own.parent().unwrap_or(Path::new(".")).into()
}

pub(crate) fn target_dir() -> PathBuf {
    root().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

/// A command in the workspace's root, with `arguments` split at spaces.
pub(crate) fn command(program: impl AsRef<OsStr>, arguments: &str) -> Command {
    let mut command = Command::new(program);
    command.args(arguments.split_whitespace()).current_dir(root());
    // Build scripts watch these, so inheriting xtask's own would make the next build start over.
    for (name, _) in std::env::vars_os().filter(|(name, _)| {
        name.to_str().is_some_and(|name| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        })
    }) {
        command.env_remove(name);
    }
    command
}

pub(crate) fn cargo(arguments: &str) -> Command {
    command(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()), arguments)
}

/// Builds the program in `tests/`, optimised, and returns a command that runs it.
pub(crate) fn trial(arguments: &str) -> Result<Command> {
    cargo("build --quiet --release --locked --package wirestack-trials").run()?;
    Ok(command(target_dir().join("release/wirestack-trials"), arguments))
}

/// Installs a cargo subcommand, unless that version is there.
pub(crate) fn install(subcommand: &str, version: &str) -> Result<()> {
    match cargo(&format!("{subcommand} --version")).read() {
        Ok(found) if found.ends_with(version) => Ok(()),
        _ => cargo(&format!("install --locked cargo-{subcommand}@{version}")).run(),
    }
}

pub(crate) trait Run {
    /// Runs it in view, and fails if it does.
    fn run(&mut self) -> Result<()>;
    /// Runs it and returns its output, and fails if it does.
    fn read(&mut self) -> Result<String>;
    /// Starts it in the background.
    fn start(&mut self) -> Result<Background>;
}

fn describe(command: &Command) -> String {
    [command.get_program()]
        .into_iter()
        .chain(command.get_args())
        .map(OsStr::to_string_lossy)
        .collect::<Vec<_>>()
        .join(" ")
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let line = describe(self);
        eprintln!("$ {line}");
        let status = self.status().with_context(|| format!("cannot start `{line}`"))?;
        ensure!(status.success(), "`{line}` failed: {status}");
        Ok(())
    }

    fn read(&mut self) -> Result<String> {
        let line = describe(self);
        let output = self.output().with_context(|| format!("cannot start `{line}`"))?;
        let [stdout, stderr] =
            [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        ensure!(output.status.success(), "`{line}` failed: {}\n{stdout}{stderr}", output.status);
        Ok(stdout.trim().into())
    }

    fn start(&mut self) -> Result<Background> {
        Ok(Background(self.spawn().with_context(|| format!("cannot start `{}`", describe(self)))?))
    }
}

/// A process that is killed when this is dropped.
pub(crate) struct Background(pub(crate) Child);

impl Background {
    /// Starts a server that prints where it listens, and returns that line too.
    pub(crate) fn announced(command: &mut Command) -> Result<(Self, String)> {
        let mut server = command.stdout(Stdio::piped()).start()?;
        let mut line = String::new();
        BufReader::new(server.0.stdout.as_mut().context("no output")?).read_line(&mut line)?;
        ensure!(!line.is_empty(), "`{}` ended without saying where it listens", describe(command));
        Ok((server, line.trim().into()))
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
