//! Brokers and gateways for the checks that need them.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::{Context, Result, ensure};

use super::{apt, eventually, free_port, wait_for_port, wirestack};
use crate::shell::{Background, Run, command};

/// A broker on loopback that asks for no password.
pub(crate) struct Broker {
    pub(crate) port: u16,
    _process: Background,
}

impl Broker {
    /// `settings` are further lines of its configuration, whose files are found in `folder`.
    pub(crate) fn mosquitto(folder: &Path, settings: &str) -> Result<Self> {
        apt("mosquitto_sub", "mosquitto-clients")?;
        let port = free_port()?;
        let user = command("id", "-un").read()?;
        let config = folder.join(format!("{port}.conf"));
        fs::write(
            &config,
            format!("user {user}\nallow_anonymous true\nlistener {port} 127.0.0.1\n{settings}\n"),
        )?;
        let mut mosquitto = command(apt("mosquitto", "mosquitto")?, "-c");
        Self::listening(
            port,
            mosquitto.arg(config).current_dir(folder).stderr(Stdio::null()).start()?,
        )
    }

    pub(super) fn listening(port: u16, process: Background) -> Result<Self> {
        wait_for_port(port).map(|()| Self { port, _process: process })
    }

    /// The `[mqtt]` table that reaches it.
    pub(crate) fn table(&self) -> String {
        format!("[mqtt]\nurl = 'mqtt://127.0.0.1:{}'\n", self.port)
    }

    /// The payload of the retained message of a topic, or else of the next.
    pub(crate) fn next(&self, topic: &str) -> Result<String> {
        command("mosquitto_sub", &format!("-h 127.0.0.1 -p {} -C 1 -W 20 -t", self.port))
            .arg(topic)
            .read()
    }

    pub(super) fn publish(&self, topic: &str, payload: &str, options: &str) -> Result<()> {
        let options = format!("-h 127.0.0.1 -p {} {options}", self.port);
        command("mosquitto_pub", &options).args(["-t", topic, "-m", payload]).read().map(drop)
    }
}

/// A running `wirestack serve`. Its files and its state are in a folder of the caller's.
pub(super) struct Gateway {
    process: Background,
    config: PathBuf,
    log: PathBuf,
    /// The `HOST:PORT` of its page.
    pub(super) address: String,
}

fn with_http(tables: &str) -> String {
    format!("[http]\nlisten = '0'\n{tables}")
}

impl Gateway {
    pub(super) fn start(folder: &Path, name: &str, tables: &str) -> Result<Self> {
        let config = folder.join(format!("{name}.toml"));
        let log = folder.join(format!("{name}.log"));
        fs::write(&config, with_http(tables))?;
        let mut serve = wirestack("serve");
        serve.arg(&config).env("STATE_DIRECTORY", folder).stderr(File::create(&log)?);
        let (process, url) = Background::announced(&mut serve)
            .with_context(|| fs::read_to_string(&log).unwrap_or_default())?;
        Ok(Self {
            process,
            config,
            log,
            address: url.split('/').nth(2).context("no address")?.into(),
        })
    }

    pub(super) fn reload(&self, tables: &str) -> Result<()> {
        fs::write(&self.config, with_http(tables))?;
        command("sh", "-c").arg(format!("kill -HUP {}", self.process.0.id())).read().map(drop)
    }

    pub(super) fn log(&self) -> Result<String> {
        Ok(fs::read_to_string(&self.log)?)
    }

    /// Waits until the log holds `words`.
    pub(super) fn logs(&self, what: &str, words: &str) -> Result<()> {
        eventually(|| {
            let log = self.log()?;
            ensure!(log.contains(words), "{what}: `{words}` is not in the log:\n{log}");
            Ok(())
        })?;
        eprintln!("ok: {what}");
        Ok(())
    }
}
