//! Where the broker is, and how to log in to it.

mod tls;

pub(crate) use tls::Tls;

pub(crate) struct Broker {
    pub(crate) host: String,
    pub(crate) port: u16,
    pub(crate) tls: Option<Tls>,
    pub(crate) client_id: String,
    pub(crate) login: Option<(String, String)>,
    pub(crate) discovery_prefix: Option<String>,
}
