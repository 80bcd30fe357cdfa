//! What an object is as a point.

use std::{collections::HashMap, sync::LazyLock};

use wirestack_plugin::{Point, PointKind, Restart};
use wirestack_rct::{Access, DataType, Object};

use crate::guards::builtin_name;

/// A row of `meanings.tsv`.
struct Meaning {
    title: &'static str,
    kind: Option<PointKind>,
    is_default: bool,
    sign: &'static str,
}

static MEANINGS: LazyLock<HashMap<&str, Meaning>> = LazyLock::new(|| {
    include_str!("../data/meanings.tsv").lines().skip(1).filter_map(parse_meaning).collect()
});

fn parse_meaning(row: &'static str) -> Option<(&'static str, Meaning)> {
    let mut cells = row.split('\t');
    let name = cells.next()?;
    let title = cells.next()?;
    let kind = match cells.next()? {
        "measurement" => Some(PointKind::Measurement),
        "lifetime" => Some(PointKind::Counter(Restart::Never)),
        "day" => Some(PointKind::Counter(Restart::Daily)),
        "month" => Some(PointKind::Counter(Restart::Monthly)),
        "year" => Some(PointKind::Counter(Restart::Yearly)),
        _ => None,
    };
    let is_default = cells.next()? == "yes";
    Some((name, Meaning { title, kind, is_default, sign: cells.next().unwrap_or_default() }))
}

pub(crate) fn point(name: &str, object: &Object) -> Point {
    let (min, max) = object.bounds();
    let meaning = MEANINGS.get(builtin_name(object));
    Point::new(name, object.data_type().to_string())
        .with_title(meaning.map(|meaning| meaning.title))
        .with_description(meaning.map(|meaning| meaning.sign))
        .in_default_set(meaning.is_some_and(|meaning| meaning.is_default))
        .with_unit(object.unit())
        .with_bounds(min, max)
        .with_choices(object.labels().iter().cloned())
        .with_resolution(resolution(object))
        .with_kind(meaning.map_or_else(|| guessed_kind(object), |meaning| meaning.kind))
        .writable(object.access() == Access::Setting)
        .explicit(object.access() == Access::Secret || object.data_type().is_logged())
}

/// A float states no resolution, so these steps are chosen: finer than an inverter measures, and
/// coarser than the noise in a float's last digits. A setting keeps every digit.
pub(crate) fn resolution(object: &Object) -> Option<f64> {
    use DataType::*;
    match (object.data_type(), object.unit()) {
        (U8 | I8 | U16 | I16 | U32 | I32, _) => Some(1.0),
        (F32, _) if object.access() != Access::Read => None,
        (F32, Some("W" | "VA" | "var" | "Wh" | "°C")) => Some(0.1),
        (F32, Some("V" | "A" | "Hz" | "Ah")) => Some(0.001),
        (F32, Some("ratio")) => Some(0.0001),
        _ => None,
    }
}

fn guessed_kind(object: &Object) -> Option<PointKind> {
    let periods = [
        ("_day", Restart::Daily),
        ("_month", Restart::Monthly),
        ("_year", Restart::Yearly),
        ("_total", Restart::Never),
    ];
    match object.unit() {
        Some("Wh") if object.name().starts_with("energy.") => {
            let period = periods.into_iter().find(|(word, _)| object.name().contains(word));
            period.map(|(_, restart)| PointKind::Counter(restart))
        }
        Some("W" | "VA" | "var" | "V" | "A" | "Hz" | "°C" | "ratio")
            if object.access() == Access::Read && !object.data_type().is_logged() =>
        {
            Some(PointKind::Measurement)
        }
        _ => None,
    }
}
