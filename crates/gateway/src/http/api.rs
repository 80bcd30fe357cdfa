//! The JSON of `/api/devices`. These types are the format, so their fields only ever grow.

use serde::Serialize;
use tokio::time::Instant;
use wirestack_plugin::{Json, Nameplate, Point, Reading};

use crate::{
    board::{Entry, Roster},
    lock,
    source::Source,
    status::{Slot, Status},
    units::Shown,
};

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum State {
    /// The first poll has not ended.
    Starting,
    Up,
    Down,
}

#[derive(Serialize)]
struct Event<'a> {
    message: &'a str,
    age: f64,
}

#[derive(Serialize)]
struct DeviceJson<'a> {
    name: &'a str,
    driver: &'a str,
    state: State,
    maker: Option<&'a str>,
    model: Option<&'a str>,
    serial: Option<&'a str>,
    firmware: Option<&'a str>,
    point_count: usize,
    failing_count: usize,
    last_error: Option<Event<'a>>,
    last_command: Option<Event<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    points: Option<Vec<PointJson<'a>>>,
}

#[derive(Serialize)]
struct PointJson<'a> {
    name: &'a str,
    title: &'a str,
    value: Option<&'a Json>,
    unit: Option<&'a str>,
    /// The value and the unit as people are shown them.
    text: Option<String>,
    age: Option<f64>,
    error: Option<String>,
    writable: bool,
    /// JSON has no NaN, so a poll that gave no number is null.
    trend: Vec<f32>,
}

/// In seconds, to the millisecond.
fn age(time: Instant) -> f64 {
    time.elapsed().as_millis() as f64 / 1000.0
}

fn event(event: &Option<(Instant, String)>) -> Option<Event<'_>> {
    event.as_ref().map(|(time, message)| Event { message, age: age(*time) })
}

fn to_json(device: &DeviceJson<'_>) -> String {
    // It has no map with keys other than text, which is all that could fail.
    serde_json::to_string(device).unwrap_or_default()
}

/// Every device, without its points.
pub(super) fn devices(roster: &Roster) -> String {
    let summaries =
        roster.entries.iter().map(|entry| to_json(&summary(&entry.source, &lock(&entry.status))));
    format!("[{}]", summaries.collect::<Vec<_>>().join(","))
}

pub(super) fn device(entry: &Entry) -> String {
    let status = lock(&entry.status);
    let mut slots: Vec<_> = status.points.iter().collect();
    slots.sort_by_key(|(_, slot)| slot.rank);
    let points = slots.into_iter().map(|(name, slot)| point(&entry.source, name, slot));
    to_json(&DeviceJson { points: Some(points.collect()), ..summary(&entry.source, &status) })
}

fn summary<'a>(source: &'a Source, status: &'a Status) -> DeviceJson<'a> {
    let nameplate = status.nameplate.as_ref();
    DeviceJson {
        name: &source.name,
        driver: source.endpoint.driver(),
        state: match (status.is_up(), status.polls) {
            (true, _) => State::Up,
            (false, 0) => State::Starting,
            (false, _) => State::Down,
        },
        maker: nameplate.and_then(Nameplate::maker),
        model: nameplate.and_then(Nameplate::model),
        serial: nameplate.and_then(Nameplate::serial),
        firmware: nameplate.and_then(Nameplate::firmware),
        point_count: status.points.len(),
        failing_count: status.points.values().filter(|slot| slot.error().is_some()).count(),
        last_error: event(&status.last_error),
        last_command: event(&status.last_command),
        points: None,
    }
}

fn point<'a>(source: &Source, name: &'a str, slot: &'a Slot) -> PointJson<'a> {
    let described = slot.described.as_deref();
    let reading = slot.fresh().map(|(_, reading)| reading);
    PointJson {
        name,
        title: described.and_then(Point::title).unwrap_or(name),
        // Anyone who can reach the port can read this.
        value: reading.filter(|reading| !reading.is_secret()).map(Reading::value),
        unit: reading.and_then(Reading::unit).or(described.and_then(Point::unit)),
        text: reading
            .filter(|reading| !reading.value().is_null())
            .map(|reading| text(reading, described.and_then(Point::resolution))),
        age: slot.fresh().map(|(time, _)| age(time)),
        error: slot.error().map(ToString::to_string),
        writable: source.is_writable(name),
        trend: slot.trend.iter().copied().collect(),
    }
}

fn text(reading: &Reading, resolution: Option<f64>) -> String {
    if reading.is_secret() {
        return reading.masked();
    }
    if let Some(label) = reading.label() {
        return label.into();
    }
    let Some(number) = reading.value().as_f64() else { return reading.text() };
    let shown = Shown::of(reading.unit());
    let number = match (resolution, shown.unit) {
        // Nothing says which digits matter, so none is dropped.
        (None, None) => reading.text(),
        _ => {
            let decimals = shown.decimals(resolution, !reading.value().is_f64());
            format!("{:.decimals$}", number * shown.factor)
        }
    };
    format!("{number} {}", shown.unit.unwrap_or_default()).trim_end().into()
}

#[test]
fn a_value_is_shown_in_familiar_terms_and_a_secret_is_not() {
    assert_eq!(text(&Reading::new(0.5123).with_unit("ratio"), Some(0.001)), "51.2 %");
    assert_eq!(text(&Reading::new(0.00004), None), "0.00004");
    assert_eq!(text(&Reading::new(13).with_label(Some("Feed in".into())), None), "Feed in");
    assert_eq!(text(&Reading::new("hunter2").secret(true), None), "********");
}
