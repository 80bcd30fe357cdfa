//! The names of topics. The kind comes before the point, so that no point's name can turn its state
//! into another's command.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

const POINT: &AsciiSet = &CONTROLS.add(b'+').add(b'#').add(b'%');
const LEVEL: &AsciiSet = &POINT.add(b'/');

#[derive(Clone, Copy)]
pub(super) enum Kind {
    State,
    Available,
    Set,
    Result,
}

impl Kind {
    fn name(self) -> &'static str {
        ["state", "available", "set", "result"][self as usize]
    }
}

/// A name as one level of a topic.
pub(super) fn level(name: &str) -> String {
    utf8_percent_encode(name, LEVEL).to_string()
}

pub(super) fn of(device: &str, kind: Kind, point: &str) -> String {
    format!("wirestack/{}/{}/{}", level(device), kind.name(), utf8_percent_encode(point, POINT))
}

pub(super) fn availability(device: &str) -> String {
    format!("wirestack/{}/availability", level(device))
}

pub(super) fn status(client_id: &str) -> String {
    format!("wirestack/{}/status", level(client_id))
}

pub(super) fn all(device: &str, kind: Kind) -> String {
    of(device, kind, "") + "#"
}

/// The device's level, and the point.
pub(super) fn parse(topic: &str, kind: Kind) -> Option<(&str, String)> {
    let (device, rest) = topic.strip_prefix("wirestack/")?.split_once('/')?;
    let point = rest.strip_prefix(kind.name())?.strip_prefix('/')?;
    Some((device, percent_decode_str(point).decode_utf8().ok()?.into()))
}

#[test]
fn any_name_stays_inside_its_topic() {
    let topic = of("a/b#", Kind::Set, "Kühl +/100%\0");
    assert_eq!(topic, "wirestack/a%2Fb%23/set/K%C3%BChl %2B/100%25%00");
    assert_eq!(parse(&topic, Kind::Set), Some(("a%2Fb%23", "Kühl +/100%\0".into())));
    assert_eq!(parse(&of("a", Kind::State, "set/x"), Kind::Set), None);
}
