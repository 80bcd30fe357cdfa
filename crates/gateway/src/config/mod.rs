//! The configuration file. Errors name the line and the key, and never quote a line, which might
//! hold a password.

mod broker;
mod checker;
mod device;
mod offline;

use std::{collections::HashSet, path::Path};

use serde::Deserialize;
use wirestack_core::{Error, Result, text::quoted};
use wirestack_plugin::{Device, files};

use crate::{broker::Broker, source::Source};
use broker::MqttTable;
use checker::{Checker, Text};
use device::DeviceTable;
pub(crate) use device::Ports;
use offline::IdleRuntime;

const LISTEN: &str = "127.0.0.1:9464";
const MAX_DEVICES: usize = 50_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    http: Option<HttpTable>,
    mqtt: Option<MqttTable>,
    #[serde(default)]
    device: Vec<DeviceTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, written [http]")]
struct HttpTable {
    listen: Option<Text>,
}

pub(crate) struct Config {
    pub(crate) listen: Option<String>,
    pub(crate) mqtt: Option<Broker>,
    /// The devices are open, but have not connected.
    pub(crate) devices: Vec<(Source, Box<dyn Device>)>,
}

impl Config {
    pub(crate) fn load(path: &Path, ports: Ports) -> Result<Self> {
        files::parse(path, |text| Self::parse(text, path.parent().unwrap_or(path), ports))
    }

    /// `folder` is where the broker's files are looked for.
    pub(crate) fn parse(text: &str, folder: &Path, ports: Ports) -> Result<Self> {
        let checker = Checker::new(text.trim_start_matches('\u{feff}'));
        let file: File = checker.deserialize()?;
        if !(1..=MAX_DEVICES).contains(&file.device.len()) {
            return Err(Error::input(format!(
                "it needs from 1 to {MAX_DEVICES} [[device]] tables, and has {}",
                file.device.len()
            )));
        }
        let offline = IdleRuntime::new()?;
        let mut names = HashSet::new();
        let mut devices = Vec::new();
        for table in &file.device {
            checker.check("name", &table.name, |name| match names.insert(name.to_owned()) {
                true => Ok(()),
                false => Err(Error::input(format!("another device is named {}", quoted(name)))),
            })?;
            devices.push(table.open(&checker, &offline, ports)?);
        }
        let listen = match &file.http {
            Some(HttpTable { listen: Some(listen) }) => {
                Some(checker.check("listen", listen, address)?)
            }
            None if file.mqtt.is_some() => None,
            _ => Some(LISTEN.into()),
        };
        // Gateways that share a broker have different devices, and so get different ids.
        let usual_id = format!("wirestack-{}", names.into_iter().min().unwrap_or_default());
        let mqtt = file.mqtt.map(|table| table.check(&checker, folder, usual_id)).transpose()?;
        Ok(Self { listen, mqtt, devices })
    }
}

/// A port alone means loopback.
fn address(text: &str) -> Result<String> {
    let (host, port) = text.trim().rsplit_once(':').unwrap_or(("", text.trim()));
    match port.parse::<u16>() {
        Ok(port) if !host.contains(['/', ' ']) => {
            Ok(format!("{}:{port}", if host.is_empty() { "127.0.0.1" } else { host }))
        }
        _ => Err(Error::input(format!("{} should be like {LISTEN}", quoted(text)))),
    }
}
