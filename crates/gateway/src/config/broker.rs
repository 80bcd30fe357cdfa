//! The `[mqtt]` table.

use std::path::Path;

use serde::Deserialize;
use wirestack_core::{Error, Result, text};
use wirestack_plugin::files;
use wirestack_transport::split_host_and_port;

use super::checker::{Checker, Text, name, with_environment};
use crate::broker::{Broker, Identity, Tls, Version, read_certificates, read_key};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, written [mqtt]")]
pub(super) struct MqttTable {
    url: Text,
    client_id: Option<Text>,
    username: Option<Text>,
    password_file: Option<Text>,
    password_env: Option<Text>,
    ca_file: Option<Text>,
    cert_file: Option<Text>,
    key_file: Option<Text>,
    protocol: Option<Text>,
    commands_on_mqtt3: Option<bool>,
    retain: Option<bool>,
    topic_prefix: Option<Text>,
    discovery: Option<bool>,
    discovery_prefix: Option<Text>,
}

impl MqttTable {
    pub(super) fn check(
        &self,
        checker: &Checker<'_>,
        folder: &Path,
        usual_id: String,
    ) -> Result<Broker> {
        let (host, port, is_secure) =
            checker.check("url", &self.url, |url| broker_url(&with_environment(url)?))?;
        let discovery_prefix = checker
            .optional("discovery_prefix", self.discovery_prefix.as_ref(), topic)?
            .unwrap_or_else(|| "homeassistant".into());
        let topic_prefix = |text: &str| topic(text.trim_end_matches('/'));
        Ok(Broker {
            tls: self.tls(checker, folder, &host, is_secure)?,
            host,
            port,
            client_id: checker
                .optional("client_id", self.client_id.as_ref(), name)?
                .unwrap_or(usual_id),
            login: self.login(checker, folder)?,
            version: checker.optional("protocol", self.protocol.as_ref(), version)?.flatten(),
            allows_commands_on_mqtt3: self.commands_on_mqtt3.unwrap_or(false),
            may_retain: self.retain.unwrap_or(true),
            topic_prefix: checker
                .optional("topic_prefix", self.topic_prefix.as_ref(), topic_prefix)?
                .unwrap_or_else(|| "wirestack".into()),
            discovery_prefix: self.discovery.unwrap_or(true).then_some(discovery_prefix),
        })
    }

    fn tls(
        &self,
        checker: &Checker<'_>,
        folder: &Path,
        host: &str,
        is_secure: bool,
    ) -> Result<Option<Tls>> {
        let find = |path: &str| match is_secure {
            true => Ok(folder.join(path)),
            false => Err(Error::input("it needs an mqtts:// url")),
        };
        let certificates = |path: &str| read_certificates(&find(path)?);
        let trusted = checker.optional("ca_file", self.ca_file.as_ref(), certificates)?;
        let chain = checker.optional("cert_file", self.cert_file.as_ref(), certificates)?;
        // Without a file of its own, the key is looked for behind the certificate.
        let (key_name, key_file) = match &self.key_file {
            Some(file) => ("key_file", Some(file)),
            None => ("cert_file", self.cert_file.as_ref()),
        };
        let identity = checker.optional(key_name, key_file, |path| {
            let chain = chain.ok_or_else(|| Error::input("a key needs a `cert_file`"))?;
            Identity::new(chain, read_key(&find(path)?)?)
        })?;
        let tls = || checker.check("url", &self.url, |_| Tls::new(host, trusted, identity));
        is_secure.then(tls).transpose()
    }

    fn login(&self, checker: &Checker<'_>, folder: &Path) -> Result<Option<(String, String)>> {
        let secret = |password: String| match (&self.username, password.len()) {
            (None, _) => Err(Error::input("a password needs a `username`")),
            (_, 1..=0xffff) => Ok(password),
            _ => Err(Error::input("the password is empty, or over 64 KiB")),
        };
        let from_file = |path: &str| {
            files::parse(folder.join(path), |text| secret(text.trim_end_matches('\n').into()))
        };
        let from_env = |variable: &str| match self.password_file {
            Some(_) => Err(Error::input("give this or `password_file`, not both")),
            // The name is not shown, in case it is the password itself.
            None => secret(
                std::env::var(variable)
                    .map_err(|_| Error::input("no environment variable of this name is set"))?,
            ),
        };
        let password = checker.optional("password_env", self.password_env.as_ref(), from_env)?;
        let password = password.or(checker.optional(
            "password_file",
            self.password_file.as_ref(),
            from_file,
        )?);
        let username = checker.optional("username", self.username.as_ref(), name)?;
        Ok(username.map(|username| (username, password.unwrap_or_default())))
    }
}

fn topic(text: &str) -> Result<String> {
    match text.contains(['+', '#']) {
        true => Err(Error::input("a topic holds no + or #")),
        false => name(text),
    }
}

fn version(typed: &str) -> Result<Option<Version>> {
    match typed.trim().to_ascii_lowercase().as_str() {
        "auto" => Ok(None),
        "5" | "5.0" => Ok(Some(Version::V5)),
        "3.1.1" => Ok(Some(Version::V3)),
        _ => Err(text::unknown("protocol", typed, ["auto", "5", "3.1.1"])),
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
