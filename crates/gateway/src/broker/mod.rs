//! Where the broker is, and how to log in to it.

mod tls;
mod tls_errors;

pub(crate) use tls::{Identity, Tls, read_certificates, read_key};
pub(crate) use tls_errors::in_words;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Version {
    /// MQTT 3.1.1.
    V3,
    V5,
}

/// A reload connects anew only if this has changed.
#[derive(PartialEq)]
pub(crate) struct Broker {
    pub(crate) host: String,
    pub(crate) port: u16,
    pub(crate) tls: Option<Tls>,
    pub(crate) client_id: String,
    pub(crate) login: Option<(String, String)>,
    /// It is `None` for the newest that the broker speaks.
    pub(crate) version: Option<Version>,
    pub(crate) allows_commands_on_mqtt3: bool,
    pub(crate) may_retain: bool,
    pub(crate) topic_prefix: String,
    pub(crate) discovery_prefix: Option<String>,
}
