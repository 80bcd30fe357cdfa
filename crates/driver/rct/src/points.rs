//! What an object is as a point.

use wirestack_plugin::{Point, PointKind, Restart};
use wirestack_rct::{Access, DataType, Object};

pub(crate) fn point(name: &str, object: &Object) -> Point {
    let (min, max) = object.bounds();
    Point::new(name, object.data_type().to_string())
        .with_unit(object.unit())
        .with_bounds(min, max)
        .with_choices(object.labels().iter().cloned())
        .with_resolution(resolution(object))
        .with_kind(kind(object))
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

fn kind(object: &Object) -> Option<PointKind> {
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
