//! Telling Home Assistant what a point is.

use std::time::Duration;

use serde_json::{Map, json};
use wirestack_plugin::{Point, PointKind, Reading, Record, Restart};

use super::{
    mirror::Message,
    topics::{self, Kind},
};
use crate::{broker::Broker, source::Source};

/// A driver's unit, Home Assistant's, and the device class. A difference of temperature has no
/// class, which would convert it as if it were a temperature.
const UNITS: &[(&str, &str, Option<&str>)] = &[
    ("°C", "°C", Some("temperature")),
    ("degC", "°C", Some("temperature")),
    ("°F", "°F", Some("temperature")),
    ("degF", "°F", Some("temperature")),
    ("delta_degC", "°C", None),
    ("delta_degF", "°F", None),
    ("V", "V", Some("voltage")),
    ("mV", "mV", Some("voltage")),
    ("A", "A", Some("current")),
    ("mA", "mA", Some("current")),
    ("W", "W", Some("power")),
    ("kW", "kW", Some("power")),
    ("VA", "VA", Some("apparent_power")),
    ("var", "var", Some("reactive_power")),
    ("Wh", "Wh", Some("energy")),
    ("kWh", "kWh", Some("energy")),
    ("Hz", "Hz", Some("frequency")),
    ("bar", "bar", Some("pressure")),
    ("ms", "ms", Some("duration")),
    ("s", "s", Some("duration")),
    ("second", "s", Some("duration")),
    ("min", "min", Some("duration")),
    ("days", "d", Some("duration")),
    ("Ohm", "Ω", None),
    ("degrees", "°", None),
    ("ratio", "%", None),
];

/// Home Assistant's number input needs bounds, where a driver may give none.
const UNBOUNDED: f64 = 1e9;
/// In seconds: room for a round that is slower than the first.
const EXPIRY_MARGIN: u64 = 60;

/// The config messages for a point. A list or an object has none, since no entity holds it.
pub(super) fn announce(
    broker: &Broker,
    source: &Source,
    name: &str,
    point: &Point,
    reading: &Reading,
    shelf_life: Duration,
) -> Vec<Message> {
    let Some(prefix) = &broker.discovery_prefix else { return Vec::new() };
    let device = &source.name;
    let node = format!("wirestack_{}", identifier(device));
    let message = |(component, config): (&str, Record), object: String, title: String| {
        let availability = [
            topics::status(&broker.client_id),
            topics::availability(device),
            topics::of(device, Kind::Available, name),
        ];
        let mut config = config
            .with("name", title)
            .with("unique_id", format!("{node}--{object}"))
            .with("state_topic", topics::of(device, Kind::State, name))
            .with("availability", json!(availability.map(|topic| json!({"topic": topic}))))
            .with("availability_mode", "all")
            .with("device", json!({"identifiers": [node], "name": device, "model": source.driver}))
            .with("origin", json!({"name": "wirestack", "sw_version": env!("CARGO_PKG_VERSION")}));
        config = if component.ends_with("sensor") {
            // If the broker dies with the gateway, no last will is sent, and only this ends an old value.
            config.with("expire_after", shelf_life.as_secs() * 2 + EXPIRY_MARGIN)
        } else {
            config.with("command_topic", topics::of(device, Kind::Set, name))
        };
        Message {
            topic: format!("{prefix}/{component}/{node}/{object}/config"),
            payload: config.to_string(),
            is_retained: true,
        }
    };
    let is_writable = source.writable.iter().any(|writable| writable == name);
    let main = entity(point, reading, is_writable);
    // No point's id holds two hyphens in a row, so this one is free.
    let in_words = main
        .as_ref()
        .filter(|(component, _)| *component != "select")
        .and_then(|_| words_entity(point, is_writable));
    let in_words = in_words.map(|entity| {
        message(
            entity,
            identifier(name) + "--words",
            format!("{} in words", point.title().unwrap_or(name)),
        )
    });
    main.map(|entity| message(entity, identifier(name), name.into()))
        .into_iter()
        .chain(in_words)
        .collect()
}

/// An enum as its words. It stands beside the plain entity, which automations may rely on.
fn words_entity(point: &Point, is_writable: bool) -> Option<(&'static str, Record)> {
    let mut options = Vec::new();
    let mut by_state = Map::new();
    for (number, word) in point.choices() {
        // A driver's state is either the number or the word.
        by_state.extend([number.to_string(), word.clone()].map(|state| (state, json!(word))));
        if !options.contains(word) {
            options.push(word.clone());
        }
    }
    let template = format!("{{{{ {}.get(value) }}}}", json!(by_state));
    let config = Record::default().with("options", options).with("value_template", template);
    let entity = if is_writable {
        ("select", config)
    } else {
        ("sensor", config.with("device_class", "enum"))
    };
    (!point.choices().is_empty()).then_some(entity)
}

fn entity(point: &Point, reading: &Reading, is_writable: bool) -> Option<(&'static str, Record)> {
    let (value, mut config) = (reading.value(), Record::default());
    if value.is_array() || value.is_object() {
        return None;
    }
    if value.is_boolean() || point.type_name() == "bool" {
        return Some((
            if is_writable { "switch" } else { "binary_sensor" },
            config.with("payload_on", "true").with("payload_off", "false"),
        ));
    }
    if is_writable && point.type_name() == "mode" {
        let words: Vec<_> = point.choices().iter().map(|(_, word)| word.as_str()).collect();
        return Some(("select", config.with("options", words)));
    }
    let own_unit = reading.unit().or(point.unit());
    let has_bounds = point.bounds() != (None, None);
    if !(value.is_number() || (value.is_null() && (own_unit.is_some() || has_bounds))) {
        return Some((if is_writable { "text" } else { "sensor" }, config));
    }
    let (unit, mut class) = UNITS
        .iter()
        .find(|known| Some(known.0) == own_unit)
        .map_or((own_unit, None), |known| (Some(known.1), known.2));
    let scale = if own_unit == Some("ratio") { 100.0 } else { 1.0 };
    if own_unit == Some("ratio") {
        config = config.with("value_template", "{{ (value | float * 100) | round(4) }}");
    }
    // A state of charge.
    if unit == Some("%")
        && point
            .name()
            .rsplit(|c: char| !c.is_alphanumeric())
            .next()
            .is_some_and(|word| word.eq_ignore_ascii_case("soc"))
    {
        class = Some("battery");
    }
    for (key, text) in [("unit_of_measurement", unit), ("device_class", class)] {
        config = text.into_iter().fold(config, |config, text| config.with(key, text));
    }
    if !is_writable {
        let kind = match point.kind() {
            // Only this class takes a fall to zero for a restart, and not for negative energy.
            Some(PointKind::Counter(restart)) if restart != Restart::Never => "total_increasing",
            _ if class == Some("energy") => "total",
            _ => "measurement",
        };
        // Some devices count export below zero, which the Energy dashboard refuses.
        if class == Some("energy") && matches!(point.kind(), Some(PointKind::Counter(_))) {
            config = config.with("value_template", "{{ value | float | abs }}");
        }
        // A whole number with a label is a state, not a quantity.
        return Some((
            "sensor",
            if reading.label().is_some() && !value.is_f64() {
                config
            } else {
                config.with("state_class", kind)
            },
        ));
    }
    if own_unit == Some("ratio") {
        config = config.with("command_template", "{{ value / 100 }}");
    }
    let bound = |bound: Option<f64>, otherwise| {
        bound.map_or(otherwise, |bound| (bound * scale * 1e6).round() / 1e6)
    };
    let is_whole =
        point.resolution() == Some(1.0) || !(value.is_f64() || value.is_null() || unit.is_some());
    let step = if is_whole { 1.0 } else { 0.001 };
    Some((
        "number",
        config
            .with("min", bound(point.bounds().0, -UNBOUNDED))
            .with("max", bound(point.bounds().1, UNBOUNDED))
            .with("step", step)
            .with("mode", "box"),
    ))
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

#[test]
fn units_get_the_classes_that_home_assistant_allows_them() {
    let describe = |name: &str, unit: &str, is_writable| {
        let point = Point::new(name, "f32").with_bounds(Some(0.07), Some(1.0));
        let (component, config) =
            entity(&point, &Reading::new(0.5).with_unit(unit), is_writable).unwrap();
        let keys = ["unit_of_measurement", "device_class", "state_class", "min", "max"]
            .map(|key| config.get(key).map(|value| value.to_string()));
        format!(
            "{component} {}",
            keys.into_iter().flatten().collect::<Vec<_>>().join(" ").replace('"', "")
        )
    };
    assert_eq!(describe("battery.soc", "ratio", false), "sensor % battery measurement");
    assert_eq!(describe("soc_max", "ratio", true), "number % 7.0 100.0");
    assert_eq!(describe("today", "Wh", false), "sensor Wh energy total");
    assert_eq!(describe("air", "degC", false), "sensor °C temperature measurement");
    assert_eq!(describe("offset", "delta_degC", false), "sensor °C measurement");
    assert_ne!(identifier("a.b"), identifier("a_b"));
}

#[test]
fn a_daily_counter_is_increasing_and_an_enum_has_each_word_once() {
    let today =
        Point::new("today", "f32").with_unit("Wh").with_kind(PointKind::Counter(Restart::Daily));
    let (_, config) = entity(&today, &today.reading(-5.0), false).unwrap();
    assert_eq!(config.get("state_class"), Some(&json!("total_increasing")));

    let state = Point::new("state", "enum").with_choices([(0, "Off"), (2, "Off"), (3, "On")]);
    let (component, config) = words_entity(&state, true).unwrap();
    assert_eq!((component, config.get("options")), ("select", Some(&json!(["Off", "On"]))));
}
