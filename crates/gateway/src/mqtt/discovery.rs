//! The messages that tell Home Assistant of entities, and the ids in them.

use std::{ops::RangeInclusive, time::Duration};

use serde_json::json;
use wirestack_plugin::{Json, Nameplate, Point, Reading, Record};

use super::{
    entity::{Entities, Entity, Subject},
    topics::{self, Kind, Message},
};
use crate::{broker::Broker, source::Source};

const NODE_PREFIX: &str = "wirestack_";
/// No point's id holds two hyphens in a row, so these two cannot collide with one.
const WORDS_SUFFIX: &str = "--words";
const LAST_COMMAND: &str = "--last-command";

/// The topics that Home Assistant says it has started on, and that any entity is described on.
pub(super) fn filters(broker: &Broker) -> Vec<String> {
    let Some(prefix) = &broker.discovery_prefix else { return Vec::new() };
    vec![format!("{prefix}/status"), format!("{prefix}/+/+/+/config")]
}

pub(super) fn is_birth(broker: &Broker, topic: &str) -> bool {
    broker
        .discovery_prefix
        .as_ref()
        .is_some_and(|prefix| topic.strip_prefix(prefix) == Some("/status"))
}

/// A config that a gateway has left with the broker.
pub(super) struct Leftover {
    pub(super) topic: String,
    pub(super) device: String,
    /// It is `None` for the entity of the last command.
    pub(super) point: Option<String>,
    /// That of the gateway which made it.
    pub(super) status_topic: String,
}

impl Leftover {
    pub(super) fn parse(topic: &str, payload: &[u8]) -> Option<Self> {
        let mut levels = topic.strip_suffix("/config")?.rsplit('/');
        let object = levels.next()?;
        let device = name_of(levels.next()?.strip_prefix(NODE_PREFIX)?)?;
        let point = match object {
            LAST_COMMAND => None,
            _ => Some(name_of(object.strip_suffix(WORDS_SUFFIX).unwrap_or(object))?),
        };
        let config: Json = serde_json::from_slice(payload).ok()?;
        let status_topic = config["availability"][0]["topic"].as_str()?.into();
        Some(Self { topic: topic.into(), device, point, status_topic })
    }
}

/// The configs of one point, and the values that they hold for.
pub(super) struct Announcement {
    pub(super) configs: Vec<Message>,
    pub(super) range: RangeInclusive<f64>,
}

/// Writes the configs of one device.
pub(super) struct Announcer<'a> {
    broker: &'a Broker,
    prefix: &'a str,
    source: &'a Source,
    nameplate: &'a Nameplate,
}

impl<'a> Announcer<'a> {
    /// It is `None` if discovery is turned off.
    pub(super) fn new(
        broker: &'a Broker,
        source: &'a Source,
        nameplate: &'a Nameplate,
    ) -> Option<Self> {
        Some(Self { broker, prefix: broker.discovery_prefix.as_deref()?, source, nameplate })
    }

    /// A sensor's value expires when no state has come for `expiry`.
    pub(super) fn point(
        &self,
        name: &str,
        point: &Point,
        reading: &Reading,
        expiry: Duration,
    ) -> Announcement {
        let subject = Subject {
            point,
            reading,
            is_writable: self.source.is_writable(name),
            class: self.source.tailoring(name).class,
            is_listed: !self.source.has_default_set,
        };
        let Entities { plain, words } = subject.entities();
        let title = point.title().unwrap_or(name);
        let words_title = if plain.is_some() { format!("{title} in words") } else { title.into() };
        let mut announcement = Announcement { configs: Vec::new(), range: f64::MIN..=f64::MAX };
        if let Some(entity) = plain {
            announcement.range = entity.range.clone();
            let config = self.of_point(name, &entity, expiry).with("name", title);
            announcement.configs.push(self.message(
                entity.component,
                &identifier(name),
                name,
                config,
            ));
        }
        if let Some(entity) = words {
            let config = self.of_point(name, &entity, expiry).with("name", words_title);
            let object = identifier(name) + WORDS_SUFFIX;
            announcement.configs.push(self.message(
                entity.component,
                &object,
                &format!("{name} words"),
                config,
            ));
        }
        announcement
    }

    fn of_point(&self, name: &str, entity: &Entity, expiry: Duration) -> Record {
        let device = &self.source.name;
        let topic = |kind| topics::of(self.broker, device, kind, name);
        let availability = [
            topics::status(self.broker),
            topics::of_device(self.broker, device, Kind::Availability),
            topic(Kind::Available),
        ];
        let config = entity
            .config
            .clone()
            .with("state_topic", topic(entity.state_kind))
            .with("availability", json!(availability.map(|topic| json!({"topic": topic}))))
            .with("availability_mode", "all");
        match entity.component {
            // If the broker dies with the gateway, no last will is sent, and only this ends an old value.
            "sensor" | "binary_sensor" => config.with("expire_after", expiry.as_secs()),
            _ => config.with("command_topic", topic(Kind::Set)),
        }
    }

    /// MQTT cannot answer a command, so this sensor is where an owner sees that one was refused.
    /// It stays available when the device is not, since that is when commands fail.
    pub(super) fn last_command(&self) -> Message {
        let config = Record::default()
            .with("name", "Last command")
            .with(
                "state_topic",
                topics::of_device(self.broker, &self.source.name, Kind::LastCommand),
            )
            .with("availability", json!([{"topic": topics::status(self.broker)}]))
            .with("icon", "mdi:message-text-outline");
        self.message("sensor", LAST_COMMAND, "last command", config)
    }

    /// The entity's id is made from `name`, never from its title, so that a new title cannot break
    /// an automation.
    fn message(&self, component: &str, object: &str, name: &str, config: Record) -> Message {
        let node = format!("{NODE_PREFIX}{}", identifier(&self.source.name));
        let mut device = Record::default()
            .with("identifiers", json!([node]))
            .with("name", self.source.name.as_str())
            .with("model", self.nameplate.model().unwrap_or(self.source.endpoint.driver()));
        for (key, text) in [
            ("manufacturer", self.nameplate.maker()),
            ("serial_number", self.nameplate.serial()),
            ("sw_version", self.nameplate.firmware()),
        ] {
            if let Some(text) = text {
                device = device.with(key, text);
            }
        }
        let slug = slug(&format!("{} {name}", self.source.name));
        let config = config
            .with("unique_id", format!("{node}--{object}"))
            // Home Assistant has renamed the second key to the first, and ignores the one it lacks.
            .with("default_entity_id", format!("{component}.{slug}"))
            .with("object_id", slug)
            .with("device", device)
            .with("origin", json!({"name": "wirestack", "sw_version": env!("CARGO_PKG_VERSION")}));
        let topic = format!("{}/{component}/{node}/{object}/config", self.prefix);
        Message::new(Kind::Config, topic, config.to_string())
    }
}

/// As Home Assistant makes an entity's id from a name. It turns letters outside ASCII itself.
fn slug(name: &str) -> String {
    let words: Vec<_> =
        name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
    words.join("_").to_lowercase()
}

/// Only the characters that an id may have, and still different for different names.
fn identifier(name: &str) -> String {
    name.bytes()
        .map(|byte| {
            if byte.is_ascii_alphanumeric() || byte == b'_' {
                char::from(byte).into()
            } else {
                format!("-{byte:02x}")
            }
        })
        .collect()
}

/// The name that an [`identifier`] stands for.
fn name_of(identifier: &str) -> Option<String> {
    let escaped = identifier.replace('-', "%");
    Some(percent_encoding::percent_decode_str(&escaped).decode_utf8().ok()?.into())
}

#[test]
fn an_identifier_stands_for_one_name() {
    for name in ["a.b", "a_b", "a-2eb", "Kühl 100%/x[0]"] {
        assert_eq!(name_of(&identifier(name)).as_deref(), Some(name));
    }
}
