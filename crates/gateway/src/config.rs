//! The configuration file. Errors name the line and the key, and never quote a line, which might
//! hold a password.

use std::{collections::HashSet, ops::Range, path::Path, time::Duration};

use futures_util::FutureExt;
use serde::Deserialize;
use tokio::runtime::{Builder, Runtime};
use toml::Spanned;
use wirestack_core::{
    Error, Result, duration,
    text::{printable, quoted},
};
use wirestack_plugin::{Device, Endpoint, files, select};
use wirestack_transport::split_host_and_port;

use crate::{
    broker::{Broker, Tls},
    source::Source,
};

const LISTEN: &str = "127.0.0.1:9464";
const EVERY: Duration = Duration::from_secs(5);
const MIN_EVERY: Duration = Duration::from_millis(10);
const MAX_DEVICES: usize = 50_000;
const MAX_NAME: usize = 128;

type Text = Spanned<String>;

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

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, written [mqtt]")]
struct MqttTable {
    url: Text,
    client_id: Option<Text>,
    username: Option<Text>,
    password_file: Option<Text>,
    password_env: Option<Text>,
    ca_file: Option<Text>,
    discovery: Option<bool>,
    discovery_prefix: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, written [[device]]")]
struct DeviceTable {
    name: Text,
    url: Text,
    every: Option<Text>,
    points: Spanned<Vec<Text>>,
    #[serde(default)]
    writable: Vec<Text>,
}

pub(crate) struct Config {
    pub(crate) listen: Option<String>,
    pub(crate) mqtt: Option<Broker>,
    pub(crate) devices: Vec<Source>,
}

/// A runtime that never runs. A device that is asked something in it answers what it knows by
/// itself, and the task that would connect is dropped without having started.
struct IdleRuntime(Option<Runtime>);

impl IdleRuntime {
    fn new() -> Result<Self> {
        Ok(Self(Some(Builder::new_current_thread().enable_all().build()?)))
    }

    /// The output of `future`, if it has one without waiting.
    fn try_now<T>(&self, future: impl Future<Output = T>) -> Option<T> {
        let _entered = self.0.as_ref()?.enter();
        tokio::task::unconstrained(future).now_or_never()
    }
}

impl Drop for IdleRuntime {
    /// A plain drop may block, which tokio forbids inside the caller's runtime.
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

struct Checker<'a> {
    source: &'a str,
    folder: &'a Path,
    offline: IdleRuntime,
}

impl Config {
    pub(crate) fn parse(source: &str, folder: &Path) -> Result<Self> {
        let source = source.trim_start_matches('\u{feff}');
        let checker = Checker { source, folder, offline: IdleRuntime::new()? };
        let file: File = toml::from_str(source).map_err(|error| checker.unreadable(&error))?;
        if !(1..=MAX_DEVICES).contains(&file.device.len()) {
            return Err(Error::input(format!(
                "it needs from 1 to {MAX_DEVICES} [[device]] tables, and has {}",
                file.device.len()
            )));
        }
        let mut names = HashSet::new();
        let devices: Vec<_> = file
            .device
            .iter()
            .map(|table| checker.device(table, &mut names))
            .collect::<Result<_>>()?;
        let listen = match &file.http {
            Some(HttpTable { listen: Some(listen) }) => {
                Some(checker.check("listen", listen, address)?)
            }
            None if file.mqtt.is_some() => None,
            _ => Some(LISTEN.into()),
        };
        let mqtt = file.mqtt.as_ref().map(|table| checker.broker(table, &devices)).transpose()?;
        Ok(Self { listen, mqtt, devices })
    }
}

impl Checker<'_> {
    fn place(&self, span: &Range<usize>, key: &str) -> String {
        let line = self.source.bytes().take(span.start).filter(|&byte| byte == b'\n').count() + 1;
        if key.is_empty() {
            format!("line {line}")
        } else {
            format!("line {line}, key {}", quoted(key))
        }
    }

    fn check<T>(
        &self,
        key: &str,
        value: &Text,
        parse: impl FnOnce(&str) -> Result<T>,
    ) -> Result<T> {
        parse(value.get_ref()).map_err(|error| error.at(self.place(&value.span(), key)))
    }

    fn optional<T>(
        &self,
        key: &str,
        value: Option<&Text>,
        parse: impl FnOnce(&str) -> Result<T>,
    ) -> Result<Option<T>> {
        value.map(|value| self.check(key, value, parse)).transpose()
    }

    fn unreadable(&self, error: &toml::de::Error) -> Error {
        let span = error.span().unwrap_or_default();
        let start = self.source.floor_char_boundary(span.start);
        let line_end = self.source[start..].find('\n').map_or(self.source.len(), |end| start + end);
        // The key of an item in a list may be some lines up.
        let mut lines = self.source[..line_end]
            .lines()
            .rev()
            .take_while(|line| !line.trim_start().starts_with('['));
        let key = lines.find_map(|line| line.split_once('=')).map_or("", |(key, _)| key.trim());
        // What does not look like a key may be a pasted secret.
        let key = if key.chars().all(|c| c.is_ascii_lowercase() || c == '_') { key } else { "" };
        let line = self.source[..line_end].lines().next_back().unwrap_or_default();
        let first_word = line.trim_start().split([' ', '\t', '=', ':']).next().unwrap_or_default();
        let message = match first_word.to_ascii_lowercase().as_str() {
            "password" => {
                "a password does not belong here; use `password_file` or `password_env`".into()
            }
            _ if self.source[start..line_end].contains(['“', '”', '‘', '’']) => {
                "these quotes are curly; write straight ones".into()
            }
            _ if self.source[start..line_end].contains('\u{a0}') => {
                "there is a no-break space; write a plain one".into()
            }
            _ => printable(error.message().trim()),
        };
        Error::input(message).at(self.place(&span, key))
    }

    fn device<'t>(&self, table: &'t DeviceTable, names: &mut HashSet<&'t str>) -> Result<Source> {
        let name =
            self.check("name", &table.name, |text| match names.insert(table.name.get_ref()) {
                true => name(text),
                false => Err(Error::input(format!("another device is named {}", quoted(text)))),
            })?;
        let endpoint: Endpoint = self.check("url", &table.url, str::parse)?;
        let device = self.check("url", &table.url, |_| endpoint.open())?;
        let period = |text: &str| {
            Some(duration::parse(text)?)
                .filter(|every| *every >= MIN_EVERY)
                .ok_or_else(|| Error::input("it must be at least 10ms"))
        };
        let every = self.optional("every", table.every.as_ref(), period)?.unwrap_or(EVERY);
        if table.points.get_ref().is_empty() && table.writable.is_empty() {
            return Err(
                Error::input("it names no point").at(self.place(&table.points.span(), "points"))
            );
        }
        for point in table.points.get_ref() {
            self.check("points", point, |pattern| {
                check_point(&self.offline, &*device, pattern, false)
            })?;
        }
        for point in &table.writable {
            self.check("writable", point, |point| {
                check_point(&self.offline, &*device, point, true)
            })?;
        }
        let texts =
            |list: &[Text]| list.iter().map(|text| text.get_ref().clone()).collect::<Vec<_>>();
        let writable = texts(&table.writable);
        let points = [texts(table.points.get_ref()), writable.clone()].concat();
        Ok(Source {
            name,
            driver: endpoint.driver().into(),
            device,
            settings: endpoint.settings().clone(),
            every,
            points,
            writable,
        })
    }

    fn broker(&self, table: &MqttTable, devices: &[Source]) -> Result<Broker> {
        let (host, port, is_secure) = self.check("url", &table.url, broker_url)?;
        let ca_file = |path: &str| match is_secure {
            true => Tls::new(&host, Some(&self.folder.join(path))),
            false => Err(Error::input("it needs an mqtts:// url")),
        };
        let tls = match self.optional("ca_file", table.ca_file.as_ref(), ca_file)? {
            None if is_secure => Some(self.check("url", &table.url, |_| Tls::new(&host, None))?),
            tls => tls,
        };
        let secret = |password: String| match (&table.username, password.len()) {
            (None, _) => Err(Error::input("a password needs a `username`")),
            (_, 1..=0xffff) => Ok(password),
            _ => Err(Error::input("the password is empty, or over 64 KiB")),
        };
        let from_file = |path: &str| {
            files::parse(self.folder.join(path), |text| secret(text.trim_end_matches('\n').into()))
        };
        let from_env = |variable: &str| match table.password_file {
            Some(_) => Err(Error::input("give this or `password_file`, not both")),
            // The name is not shown, in case it is the password itself.
            None => secret(
                std::env::var(variable)
                    .map_err(|_| Error::input("no environment variable of this name is set"))?,
            ),
        };
        let password = self.optional("password_env", table.password_env.as_ref(), from_env)?;
        let password =
            password.or(self.optional("password_file", table.password_file.as_ref(), from_file)?);
        let username = self.optional("username", table.username.as_ref(), name)?;
        let topic = |text: &str| {
            name(text).and_then(|text| {
                if text.contains(['+', '#']) {
                    Err(Error::input("a topic holds no + or #"))
                } else {
                    Ok(text)
                }
            })
        };
        let prefix = self
            .optional("discovery_prefix", table.discovery_prefix.as_ref(), topic)?
            .unwrap_or_else(|| "homeassistant".into());
        // Gateways that share a broker have different devices, and so get different ids.
        let usual_id = || {
            format!(
                "wirestack-{}",
                devices.iter().map(|device| device.name.as_str()).min().unwrap_or_default()
            )
        };
        Ok(Broker {
            host,
            port,
            tls,
            client_id: self
                .optional("client_id", table.client_id.as_ref(), name)?
                .unwrap_or_else(usual_id),
            login: username.map(|username| (username, password.unwrap_or_default())),
            discovery_prefix: table.discovery.unwrap_or(true).then_some(prefix),
        })
    }
}

/// Checks what a driver can tell without its device. The rest shows when that is first polled.
fn check_point(
    offline: &IdleRuntime,
    device: &dyn Device,
    pattern: &str,
    is_written: bool,
) -> Result<()> {
    if is_written && pattern.contains(['*', '?']) {
        return Err(Error::input(format!(
            "{} is a glob; name each point that may be written",
            quoted(pattern)
        )));
    }
    let lookup = async {
        let names = select(device, pattern).await?;
        match names.iter().find(|name| *name == pattern) {
            Some(name) => Ok(device.describe(name).await?.is_writable()),
            None => Ok(false),
        }
    };
    match offline.try_now(lookup) {
        Some(Err(error @ Error::Input(_))) => Err(error),
        Some(Ok(false)) if is_written => {
            Err(Error::input(format!("{} is not a point that is safe to write", quoted(pattern))))
        }
        _ => Ok(()),
    }
}

fn name(text: &str) -> Result<String> {
    match text.trim().is_empty() || text.len() > MAX_NAME || printable(text) != text {
        true => Err(Error::input(format!("it takes 1 to {MAX_NAME} bytes of printable text"))),
        false => Ok(text.into()),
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

/// The host, the port, and whether it is TLS.
fn broker_url(url: &str) -> Result<(String, u16, bool)> {
    if url.contains('@') {
        return Err(Error::input(
            "a login does not belong in it; use `username`, with `password_file` or `password_env`",
        ));
    }
    let invalid = || Error::input("write mqtt://HOST[:PORT] or mqtts://HOST[:PORT]");
    let url = url.trim().trim_end_matches('/').to_ascii_lowercase();
    let (rest, usual_port, is_secure) = match url.split_once("://") {
        Some(("mqtt", rest)) => (rest, 1883, false),
        Some(("mqtts", rest)) => (rest, 8883, true),
        _ => return Err(invalid()),
    };
    let (host, port) = split_host_and_port(rest).map_err(|_| invalid())?;
    Ok((host.into(), port.unwrap_or(usual_port), is_secure))
}
