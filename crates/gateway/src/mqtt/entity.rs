//! Which of Home Assistant's entities suit a point.

use std::{collections::HashMap, ops::RangeInclusive};

use serde_json::{Map, json};
use wirestack_plugin::{Point, PointKind, Reading, Record, Restart};

use super::topics::Kind;
use crate::units::Shown;

/// Home Assistant's number input needs bounds, where a driver may give none.
const UNBOUNDED: f64 = 1e9;
/// Home Assistant takes no finer step, and no longer state.
const FINEST_STEP: f64 = 0.001;
const SHORTENED: &str = "{{ value[:255] }}";

/// A point, with what the configuration says of it.
pub(super) struct Subject<'a> {
    pub(super) point: &'a Point,
    pub(super) reading: &'a Reading,
    pub(super) is_writable: bool,
    /// The device class that the configuration gives.
    pub(super) class: Option<&'static str>,
    /// Whether the configuration lists its points, as all did when an enum was only a number.
    pub(super) is_listed: bool,
}

pub(super) struct Entity {
    /// Such as `sensor` or `switch`.
    pub(super) component: &'static str,
    pub(super) config: Record,
    pub(super) state_kind: Kind,
    /// The values that its bounds hold, in the point's own unit.
    pub(super) range: RangeInclusive<f64>,
}

impl Entity {
    fn new(component: &'static str, config: Record) -> Self {
        Self { component, config, state_kind: Kind::State, range: f64::MIN..=f64::MAX }
    }
}

pub(super) struct Entities {
    /// It shows the value as the device gives it.
    pub(super) plain: Option<Entity>,
    /// It shows what the value means.
    pub(super) words: Option<Entity>,
}

/// Whether a point is a whole number that stands for something, such as flags or a date, and has no
/// list of choices. Then only a reading's label gives its words.
pub(super) fn is_coded(point: &Point, reading: &Reading) -> bool {
    let is_whole = reading.value().is_i64() || reading.value().is_u64();
    let is_quantity = point.kind().is_some() || point.unit().is_some();
    point.is_default() && is_whole && !is_quantity && point.choices().is_empty()
}

impl Subject<'_> {
    pub(super) fn entities(&self) -> Entities {
        let Self { point, reading, is_writable, .. } = *self;
        let value = reading.value();
        let only = |plain| Entities { plain, words: None };
        if value.is_array() || value.is_object() {
            return only(None);
        }
        if value.is_boolean() || point.type_name() == "bool" {
            let config = Record::default().with("payload_on", "true").with("payload_off", "false");
            return only(Some(Entity::new(
                if is_writable { "switch" } else { "binary_sensor" },
                config,
            )));
        }
        let words = match point.choices() {
            [] if is_coded(point, reading) && !is_writable => {
                Entity { state_kind: Kind::Label, ..self.text() }
            }
            [] => return only(Some(self.plain())),
            // Its value is a word already, so its one entity can simply list the words.
            _ if point.type_name() == "mode" || !(is_writable || value.is_number()) => {
                return only(Some(self.choice()));
            }
            _ => self.choice(),
        };
        // Automations may rely on the plain entity of a listed point, so it stays.
        Entities { plain: self.is_listed.then(|| self.plain()), words: Some(words) }
    }

    fn shown(&self) -> Shown<'_> {
        Shown::of(self.reading.unit().or(self.point.unit()))
    }

    fn plain(&self) -> Entity {
        let value = self.reading.value();
        let is_quantity = self.shown().unit.is_some()
            || self.point.bounds() != (None, None)
            || self.point.kind().is_some();
        match value.is_number() || (value.is_null() && is_quantity) {
            true if self.is_writable => self.number(),
            true => self.sensor(),
            false => self.text(),
        }
    }

    fn text(&self) -> Entity {
        let config = match self.point.type_name() {
            "timestamp" if !self.is_writable => Record::default().with("device_class", "timestamp"),
            _ => Record::default().with("value_template", SHORTENED),
        };
        Entity::new(if self.is_writable { "text" } else { "sensor" }, config)
    }

    fn choice(&self) -> Entity {
        let mut options = Vec::new();
        let mut by_state = Map::new();
        let mut first_words = HashMap::new();
        for (number, word) in self.point.choices() {
            // A second word for one number is never reported, so it would be a dead option.
            let shown = *first_words.entry(number).or_insert(word);
            // A driver's state is either the number or the word.
            by_state.extend([number.to_string(), word.clone()].map(|state| (state, json!(shown))));
            if !options.contains(shown) {
                options.push(shown.clone());
            }
        }
        // A state that is not among the options becomes `None`, which is shown as unknown.
        let template = format!("{{{{ {}.get(value) }}}}", json!(by_state));
        let config = Record::default().with("options", options).with("value_template", template);
        match self.is_writable {
            true => Entity::new("select", config),
            false => Entity::new("sensor", config.with("device_class", "enum")),
        }
    }

    fn device_class(&self) -> Option<&'static str> {
        let shown = self.shown();
        let last_word = self.point.name().rsplit(|c: char| !c.is_alphanumeric()).next();
        let is_state_of_charge = last_word.is_some_and(|word| word.eq_ignore_ascii_case("soc"));
        match self.class {
            Some("none") => None,
            Some(class) => Some(class),
            None if shown.unit == Some("%") && is_state_of_charge => Some("battery"),
            None => shown.class,
        }
    }

    /// What a sensor and a number input have in common.
    fn quantity(&self) -> Record {
        let shown = self.shown();
        let mut config = Record::default();
        if let Some(unit) = shown.unit {
            config = config.with("unit_of_measurement", unit);
        }
        if let Some(class) = self.device_class() {
            config = config.with("device_class", class);
        }
        if shown.factor != 1.0 {
            config = config.with("value_template", "{{ (value | float * 100) | round(4) }}");
        }
        config
    }

    fn sensor(&self) -> Entity {
        let Self { point, reading, .. } = *self;
        let is_whole = !reading.value().is_f64() && !reading.value().is_null();
        let class = self.device_class();
        let is_counter = matches!(point.kind(), Some(PointKind::Counter(_)));
        let mut config = self.quantity();
        // A whole number with a label is a state, not a quantity.
        if is_whole && reading.label().is_some() {
            return Entity::new("sensor", config);
        }
        let state_class = match (point.kind(), class) {
            // Only this class takes a fall to zero for a restart, and not for negative energy.
            (Some(PointKind::Counter(restart)), _) if restart != Restart::Never => {
                "total_increasing"
            }
            (_, Some("energy" | "gas" | "water" | "volume" | "monetary")) => "total",
            _ => "measurement",
        };
        // Some devices count export below zero, which the Energy dashboard refuses.
        if is_counter && (!is_whole || state_class != "measurement") {
            config = config.with("value_template", "{{ value | float | abs }}");
        }
        let decimals = self.shown().decimals(point.resolution(), is_whole);
        Entity::new(
            "sensor",
            config.with("state_class", state_class).with("suggested_display_precision", decimals),
        )
    }

    fn number(&self) -> Entity {
        let Self { point, reading, .. } = *self;
        let shown = self.shown();
        let value = reading.value();
        let is_whole = point.resolution() == Some(1.0)
            || !(value.is_f64() || value.is_null() || shown.unit.is_some());
        let step = if is_whole { 1.0 } else { FINEST_STEP };
        // Home Assistant drops a state outside the bounds, so they give way to the present value.
        let (min, max) = point.bounds();
        let present = value.as_f64().unwrap_or(f64::NAN);
        let min = min.unwrap_or(-UNBOUNDED).min(present);
        let max = max.unwrap_or(UNBOUNDED).max(present);
        let in_thousandths = |bound: f64| (bound * shown.factor * 1e9).round() / 1e6;
        let low = in_thousandths(min).floor() / 1e3;
        let high = (in_thousandths(max).ceil() / 1e3).max(low + step);
        let mut config = self.quantity().with("min", low).with("max", high).with("step", step);
        if shown.factor != 1.0 {
            config = config.with("command_template", "{{ value / 100 }}");
        }
        Entity { range: min..=max, ..Entity::new("number", config.with("mode", "box")) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The components of a listed point's entities, each with the values of `keys`.
    fn describe(point: &Point, reading: &Reading, is_writable: bool, keys: &[&str]) -> String {
        let subject = Subject { point, reading, is_writable, class: None, is_listed: true };
        let Entities { plain, words } = subject.entities();
        let mut found = Vec::new();
        for entity in plain.into_iter().chain(words) {
            found.push(entity.component.to_owned());
            found.extend(
                keys.iter().filter_map(|key| entity.config.get(key)).map(ToString::to_string),
            );
        }
        found.join(" ").replace('"', "")
    }

    #[test]
    fn units_get_the_classes_that_home_assistant_allows_them() {
        let describe = |name: &str, unit: &str, is_writable| {
            let point = Point::new(name, "f32").with_bounds(Some(0.07), Some(1.0));
            let keys = ["unit_of_measurement", "device_class", "state_class", "min", "max"];
            describe(&point, &Reading::new(0.5).with_unit(unit), is_writable, &keys)
        };
        assert_eq!(describe("battery.soc", "ratio", false), "sensor % battery measurement");
        assert_eq!(describe("soc_max", "ratio", true), "number % 7.0 100.0");
        assert_eq!(describe("today", "Wh", false), "sensor Wh energy total");
        assert_eq!(describe("air", "degC", false), "sensor °C temperature measurement");
        assert_eq!(describe("offset", "delta_degC", false), "sensor °C measurement");
    }

    #[test]
    fn a_daily_counter_is_increasing_and_an_enum_has_each_word_once() {
        let today = Point::new("today", "f32")
            .with_unit("Wh")
            .with_kind(PointKind::Counter(Restart::Daily));
        assert_eq!(
            describe(&today, &today.reading(-5.0), false, &["state_class"]),
            "sensor total_increasing"
        );

        let choices = [(0, "Off"), (2, "Off"), (3, "On"), (3, "Active")];
        let state = Point::new("state", "enum").with_choices(choices);
        assert_eq!(
            describe(&state, &state.reading(3), true, &["options"]),
            "number select [Off,On]"
        );
        assert_eq!(describe(&state, &state.reading("On"), false, &["options"]), "sensor [Off,On]");
    }

    #[test]
    fn bounds_hold_the_present_value_and_whole_numbers_step_by_one() {
        let watts = Point::new("limit", "i32").with_bounds(Some(0.0), Some(6000.0));
        let bounds = |reading| describe(&watts, &reading, true, &["min", "max", "step"]);
        assert_eq!(bounds(Reading::new(9900)), "number 0.0 9900.0 1.0");
        assert_eq!(bounds(Reading::new(-0.00012)), "number -0.001 6000.0 0.001");
    }
}
