//! Telling Home Assistant what a point is.

use serde_json::json;
use wirestack_plugin::{Point, Reading, Record};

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

/// The config message for a point, unless it is a list or an object, which no entity holds.
pub(super) fn announce(
    broker: &Broker,
    source: &Source,
    name: &str,
    point: &Point,
    reading: &Reading,
) -> Option<Message> {
    let (prefix, device) = (broker.discovery_prefix.as_ref()?, &source.name);
    let (component, config) =
        entity(point, reading, source.writable.iter().any(|writable| writable == name))?;
    let (node, object) = (format!("wirestack_{}", identifier(device)), identifier(name));
    let mut config = config
        .with("name", name)
        .with("unique_id", format!("{node}--{object}"))
        .with("state_topic", topics::of(device, Kind::State, name))
        .with("availability", json!([{"topic": topics::status(&broker.client_id)}, {"topic": topics::availability(device)}, {"topic": topics::of(device, Kind::Available, name)}]))
        .with("availability_mode", "all")
        .with("device", json!({"identifiers": [node], "name": device, "model": source.driver}))
        .with("origin", json!({"name": "wirestack", "sw_version": env!("CARGO_PKG_VERSION")}));
    if !component.ends_with("sensor") {
        config = config.with("command_topic", topics::of(device, Kind::Set, name));
    }
    Some(Message {
        topic: format!("{prefix}/{component}/{node}/{object}/config"),
        payload: config.to_string(),
        is_retained: true,
    })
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
        // Counters of energy can fall as well as rise. A whole number with a label is a state, not a quantity.
        let kind = if class == Some("energy") { "total" } else { "measurement" };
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
    let step = if value.is_f64() || value.is_null() || unit.is_some() { 0.001 } else { 1.0 };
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
