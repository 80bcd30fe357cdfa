//! The names of topics. The kind comes before the point, so that no point's name can turn its state
//! into another's command.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use crate::broker::Broker;

pub(super) const ONLINE: &str = "online";
pub(super) const OFFLINE: &str = "offline";

const POINT: &AsciiSet = &CONTROLS.add(b'+').add(b'#').add(b'%');
const LEVEL: &AsciiSet = &POINT.add(b'/');

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    State,
    /// A value in words.
    Label,
    Available,
    Set,
    Result,
    LastCommand,
    /// A device's `available`.
    Availability,
    /// The gateway's `available`.
    Status,
    /// The description of an entity, for Home Assistant.
    Config,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::State => "state",
            Self::Label => "label",
            Self::Available => "available",
            Self::Set => "set",
            Self::Result => "result",
            Self::LastCommand => "last_command",
            Self::Availability => "availability",
            Self::Status => "status",
            Self::Config => "config",
        }
    }

    /// States are not retained, since a retained one would outlive its freshness.
    pub(super) fn is_retained(self) -> bool {
        matches!(self, Self::Available | Self::Availability | Self::Status | Self::Config)
    }
}

pub(super) struct Message {
    pub(super) kind: Kind,
    pub(super) topic: String,
    pub(super) payload: String,
}

impl Message {
    pub(super) fn new(kind: Kind, topic: String, payload: impl Into<String>) -> Self {
        Self { kind, topic, payload: payload.into() }
    }
}

/// A topic of a device as a whole.
pub(super) fn of_device(broker: &Broker, device: &str, kind: Kind) -> String {
    format!("{}/{}/{}", broker.topic_prefix, utf8_percent_encode(device, LEVEL), kind.name())
}

/// A topic of a point.
pub(super) fn of(broker: &Broker, device: &str, kind: Kind, point: &str) -> String {
    format!("{}/{}", of_device(broker, device, kind), utf8_percent_encode(point, POINT))
}

pub(super) fn status(broker: &Broker) -> String {
    of_device(broker, &broker.client_id, Kind::Status)
}

/// The filter for one kind of topic of all the points of a device.
pub(super) fn all(broker: &Broker, device: &str, kind: Kind) -> String {
    of_device(broker, device, kind) + "/#"
}

/// The names of the device and the point.
pub(super) fn parse(broker: &Broker, topic: &str, kind: Kind) -> Option<(String, String)> {
    let decode = |part| Some(percent_decode_str(part).decode_utf8().ok()?.into());
    let below = topic.strip_prefix(&broker.topic_prefix)?.strip_prefix('/')?;
    let (device, rest) = below.split_once('/')?;
    let point = rest.strip_prefix(kind.name())?.strip_prefix('/')?;
    Some((decode(device)?, decode(point)?))
}

#[test]
fn any_name_stays_inside_its_topic() {
    let broker = &Broker {
        host: String::new(),
        port: 0,
        tls: None,
        client_id: String::new(),
        login: None,
        version: None,
        allows_commands_on_mqtt3: false,
        may_retain: true,
        topic_prefix: "site/1".into(),
        discovery_prefix: None,
    };
    let topic = of(broker, "a/b#", Kind::Set, "Kühl +/100%\0");
    assert_eq!(topic, "site/1/a%2Fb%23/set/K%C3%BChl %2B/100%25%00");
    assert_eq!(parse(broker, &topic, Kind::Set), Some(("a/b#".into(), "Kühl +/100%\0".into())));
    assert_eq!(parse(broker, &of(broker, "a", Kind::State, "set/x"), Kind::Set), None);
}
