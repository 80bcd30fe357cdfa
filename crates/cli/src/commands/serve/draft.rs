//! A gateway's configuration, made from a command line.

use std::{collections::HashSet, fmt::Write};

use wirestack_gateway::Gateway;
use wirestack_plugin::{Endpoint, Error, Json, Result};

const USUAL_LISTEN: &str = "127.0.0.1:9464";

#[derive(clap::Args)]
pub(super) struct Outputs {
    /// With URLs: where the page and the metrics are served [default: 127.0.0.1:9464]
    #[arg(long, value_name = "[HOST:]PORT")]
    listen: Option<String>,
    /// With URLs: the broker to publish to, such as mqtt://127.0.0.1
    #[arg(long, value_name = "URL")]
    mqtt: Option<String>,
}

impl Outputs {
    pub(super) fn is_given(&self) -> bool {
        self.listen.is_some() || self.mqtt.is_some()
    }
}

pub(super) struct DraftDevice {
    pub(super) name: String,
    pub(super) url: String,
    /// Comment lines to put at the end of its table.
    pub(super) hints: String,
}

pub(super) struct Draft<'a> {
    outputs: &'a Outputs,
    pub(super) devices: Vec<DraftDevice>,
}

/// A string as TOML has it, whose escapes include those of JSON.
pub(super) fn quote(text: &str) -> String {
    Json::from(text).to_string().replace('\x7f', "\\u007f")
}

/// The driver and the host or port, such as `rct-192.168.0.5`. Unlike a number, that stays the
/// same when other devices are added.
fn usual_name(url: &str) -> String {
    let Ok(endpoint) = url.parse::<Endpoint>() else { return "device".into() };
    let place = endpoint.target().split(['/', '\\']).rfind(|part| !part.is_empty());
    let parts = [Some(endpoint.driver()), place].into_iter().flatten();
    parts.collect::<Vec<_>>().join("-").replace(':', "-").replace(['$', '{', '}', '[', ']'], "")
}

impl<'a> Draft<'a> {
    /// Each argument is `URL` or `NAME=URL`.
    pub(super) fn new(arguments: &[String], outputs: &'a Outputs) -> Self {
        let mut taken = HashSet::new();
        let device = |argument: &String| {
            let (name, url) = match argument.split_once('=') {
                Some((name, url)) if !name.contains("://") => (name.to_owned(), url),
                _ => {
                    let usual = usual_name(argument);
                    let numbered = (2..).map(|number| format!("{usual}-{number}"));
                    let mut names = [usual.clone()].into_iter().chain(numbered);
                    (
                        names.find(|name| !taken.contains(name)).unwrap_or_default(),
                        argument.as_str(),
                    )
                }
            };
            taken.insert(name.clone());
            DraftDevice { name, url: url.into(), hints: String::new() }
        };
        Self { outputs, devices: arguments.iter().map(device).collect() }
    }

    pub(super) fn to_toml(&self) -> String {
        let listen = quote(self.outputs.listen.as_deref().unwrap_or(USUAL_LISTEN));
        let broker = quote(self.outputs.mqtt.as_deref().unwrap_or("mqtt://127.0.0.1:1883"));
        let off = if self.outputs.mqtt.is_some() { "" } else { "# " };
        let mut toml = format!(
            r#"# A wirestack gateway. Run it with `wirestack serve FILE`. SIGHUP reads this file again.

# The page and the Prometheus metrics. They have no password, so "0.0.0.0:9464" shows them to
# everyone on the network.
[http]
listen = {listen}

# The broker through which Home Assistant finds the devices.
{off}[mqtt]
{off}url = {broker}
# username = "wirestack"
# password_file = "mqtt-password"
"#
        );
        for DraftDevice { name, url, hints } in &self.devices {
            let (name, url) = (quote(name), quote(url));
            let _ = write!(
                toml,
                r#"
[[device]]
# The name is part of every topic and entity, so choose it before the first start.
name = {name}
url = {url}
# every = "5s"
{hints}"#
            );
        }
        toml
    }

    pub(super) async fn gateway(&self) -> Result<Gateway> {
        Gateway::parse(&self.to_toml()).await.map_err(|error| {
            // Nobody has seen this file, so its line number is of no use.
            let message = error.to_string();
            Error::input(message.split_once(", key ").map_or(&*message, |(_, rest)| rest))
        })
    }
}
