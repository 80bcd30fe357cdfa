//! `cargo xtask interop`: our code against programs that other people wrote, all on loopback.

mod batch;
#[cfg(unix)]
mod brokers;
#[cfg(unix)]
mod gateway;
#[cfg(unix)]
mod home_assistant;
#[cfg(unix)]
mod lrzsz;
#[cfg(unix)]
mod page;
mod protoc;
#[cfg(unix)]
mod pymodbus;
mod pynmea2;
pub(crate) mod rctclient;
pub(crate) mod rig;

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    path::PathBuf,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde_json::Value;

use crate::shell::{Run, cargo, command, root, target_dir};

#[derive(Debug, Clone, Copy, ValueEnum)]
pub(crate) enum Peer {
    Rctclient,
    /// A client like ioBroker.rct, through the proxy
    Batch,
    Protoc,
    #[cfg(unix)]
    Lrzsz,
    /// Mosquitto and Prometheus
    #[cfg(unix)]
    Gateway,
    /// Aedes, and Mosquitto with limits and certificates
    #[cfg(unix)]
    Brokers,
    #[cfg(unix)]
    HomeAssistant,
    /// The gateway's page in Chromium
    #[cfg(unix)]
    Page,
    #[cfg(unix)]
    Pymodbus,
    Pynmea2,
}

pub(crate) fn run(peers: &[Peer]) -> Result<()> {
    build()?;
    for peer in if peers.is_empty() { Peer::value_variants() } else { peers } {
        eprintln!("== {peer:?}");
        match peer {
            Peer::Rctclient => rctclient::run()?,
            Peer::Batch => batch::run()?,
            Peer::Protoc => protoc::run()?,
            #[cfg(unix)]
            Peer::Lrzsz => lrzsz::run()?,
            #[cfg(unix)]
            Peer::Gateway => gateway::run()?,
            #[cfg(unix)]
            Peer::Brokers => brokers::run()?,
            #[cfg(unix)]
            Peer::HomeAssistant => home_assistant::run()?,
            #[cfg(unix)]
            Peer::Page => page::run()?,
            #[cfg(unix)]
            Peer::Pymodbus => pymodbus::run()?,
            Peer::Pynmea2 => pynmea2::run()?,
        }
    }
    Ok(())
}

pub(crate) fn build() -> Result<()> {
    cargo("build --quiet --locked --package wirestack").run()
}

/// Installs a Debian package, unless `wanted`, a program or a path, is there already.
pub(crate) fn apt(wanted: &str, package: &str) -> Result<PathBuf> {
    let find = || {
        let path = std::env::var_os("PATH").unwrap_or_default();
        std::env::split_paths(&path)
            .chain(["/usr/sbin".into()])
            .map(|folder| folder.join(wanted))
            .find(|path| path.exists())
    };
    if find().is_none() {
        let sudo = if command("id", "-u").read()? == "0" { "" } else { "sudo" };
        for task in ["update", &format!("install --yes --no-install-recommends {package}")] {
            // The run level asks packages not to start their services.
            command(
                "env",
                &format!("{sudo} env RUNLEVEL=1 DEBIAN_FRONTEND=noninteractive apt-get -qq {task}"),
            )
            .run()?;
        }
    }
    find().with_context(|| format!("{package} did not bring {wanted}"))
}

pub(crate) fn wirestack(arguments: &str) -> Command {
    command(target_dir().join("debug/wirestack"), arguments)
}

/// The `value` of the one JSON line that a read or a write prints.
fn value_of(command: &mut Command) -> Result<Value> {
    Ok(serde_json::from_str::<Value>(&command.arg("--json").read()?)?["value"].take())
}

/// Installs pinned packages from PyPI into `target/`, and returns the folder of their programs.
pub(crate) fn pip(packages: &str) -> Result<PathBuf> {
    let bin = target_dir().join("interop/venv/bin");
    if !bin.join("pip").exists() {
        if command("python3", "-m ensurepip --version").read().is_err() {
            apt("/usr/share/doc/python3-venv", "python3-venv")
                .or_else(|_| apt("python3", "python3"))?;
        }
        command("python3", "-m venv").arg(target_dir().join("interop/venv")).run()?;
    }
    command(bin.join("pip"), "install --quiet").args(packages.split(' ')).run()?;
    Ok(bin)
}

/// Installs pinned packages from npm into `target/`, and returns a command that runs a script of
/// `xtask/peers` with them.
#[cfg(unix)]
fn node(script: &str) -> Result<Command> {
    const PACKAGES: &str = "aedes@1.2.0 playwright-core@1.66.1";
    let folder = target_dir().join("interop/node");
    let install =
        format!("install --silent --no-audit --no-fund --ignore-scripts {PACKAGES} --prefix");
    command(apt("npm", "npm")?, &install).arg(&folder).run()?;
    let mut node = command("node", "");
    node.arg(root().join("xtask/peers").join(script)).env("NODE_PATH", folder.join("node_modules"));
    Ok(node)
}

fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

/// Repeats `attempt` until it succeeds, for up to a minute.
fn eventually<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        match attempt() {
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(200)),
            outcome => return outcome,
        }
    }
}

fn wait_for_port(port: u16) -> Result<()> {
    eventually(|| Ok(TcpStream::connect(("127.0.0.1", port)).map(drop)?))
}

pub(crate) fn check<T: PartialEq + std::fmt::Debug>(what: &str, found: T, wanted: T) -> Result<()> {
    ensure!(found == wanted, "{what}: expected {wanted:?}, found {found:?}");
    eprintln!("ok: {what}");
    Ok(())
}

pub(crate) fn http_get(address: &str, path: &str) -> Result<String> {
    let (mut stream, mut response) = (TcpStream::connect(address)?, String::new());
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
    stream.read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").context("no HTTP response")?;
    ensure!(head.split(' ').nth(1) == Some("200"), "{path}: {head}");
    Ok(body.into())
}
