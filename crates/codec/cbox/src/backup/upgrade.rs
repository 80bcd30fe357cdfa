//! Bringing a block of an old backup up to date, and naming what is lost on the way.

use std::ops::RangeInclusive;

use serde_json::{Map, Value, json};
use wirestack_core::text::quoted;
use wirestack_sequence::{Instruction, Kind, Opcode};

use crate::{
    BlockId, BlockInfo, Difference, Dropped, Schema, Translator,
    json::{is_blank, split_key},
};

/// The services of these proto dates left an argument of zero out of a line.
const OMITTED_ZEROS: RangeInclusive<&str> = "2024-03-01"..="2026-10-11";
/// The services up to this proto date printed a time of zero as `None`.
const LAST_NONE: &str = "2026-09-24";
/// Retired fields that only ever showed what the controller had worked out.
const DERIVED: [&str; 7] = ["driven", "limiting", "id", "pins", "moduleStatus", "pull", "ip"];
/// Read-only fields that were once the stored ones, each with its successor.
const ONCE_STORED: [(&str, &str); 2] =
    [("desiredSetting", "storedSetting"), ("desiredState", "storedState")];

/// The block as today's schema wants it, and what its owner should be told.
pub(super) fn block(
    translator: &Translator,
    block: &Value,
    id: BlockId,
    proto_date: Option<&str>,
) -> (Value, Vec<String>) {
    let mut block = block.clone();
    let mut remarks = Vec::new();
    let info = translator.schema().block_named(block["type"].as_str().unwrap_or_default());
    let (Ok(info), Some(data)) = (info, block["data"].as_object_mut()) else {
        return (block, remarks);
    };
    if info.name() == "SetpointSensorPair"
        && let Some(is_enabled) = data.shift_remove("settingEnabled")
    {
        // A file that has both is newer, and only `enabled` was in use.
        data.entry("enabled").or_insert(is_enabled);
    }
    convert_constraints(data);
    let mut lost = take_foreign(translator.schema(), info, data);
    let lines = data.get_mut("instructions").and_then(Value::as_array_mut);
    for (number, line) in (1..).zip(lines.into_iter().flatten()) {
        if let Some(whole) = line.as_str().and_then(|line| repair(line, proto_date)) {
            remarks
                .push(format!("line {number} was incomplete, and is read as {}", quoted(&whole)));
            *line = whole.into();
        }
    }

    let data = &block["data"];
    let has = |name: &str| data.as_object().is_some_and(|all| value_of(all, name).is_some());
    let was_stored = |dropped: &Dropped| {
        let name = dropped.path.rsplit('/').next().unwrap_or_default();
        match dropped.is_retired {
            true => !DERIVED.iter().any(|start| name.starts_with(start)),
            false => ONCE_STORED.iter().any(|(old, new)| name == *old && !has(new)),
        }
    };
    let dropped = translator.dropped(info.number(), data).into_iter().filter(was_stored);
    lost.extend(dropped.map(|dropped| (dropped.path, dropped.value)));
    // The Wi-Fi credentials are the only other settings that a restore passes over.
    lost.extend(id.is_system().then(|| ("ssid".into(), data["ssid"].clone())));
    lost.retain(|(_, value)| !is_blank(value));
    if !lost.is_empty() {
        let shown =
            |(path, value): &(String, Value)| format!("`{path}` = {}", Difference::brief(value));
        let list = lost.iter().map(shown).collect::<Vec<_>>().join(", ");
        remarks.push(format!("dropped, since this firmware does not store it: {list}"));
    }
    (block, remarks)
}

/// Returns the values that only the other generation stores, and removes those that this one lacks.
fn take_foreign(
    schema: &Schema,
    info: &BlockInfo,
    data: &mut Map<String, Value>,
) -> Vec<(String, Value)> {
    let own = schema.message(info.message);
    let is_stored =
        |key: &String| own.field(split_key(key).0).is_ok_and(|field| field.meaning.stored);
    // Most files need no more, which spares loading the other schema.
    if data.keys().all(is_stored) {
        return Vec::new();
    }
    let other = schema.other_generation();
    let Some(theirs) = other.block(info.number()).map(|info| other.message(info.message)) else {
        return Vec::new();
    };
    let mut lost = Vec::new();
    data.retain(|key, value| {
        let name = split_key(key).0;
        let Ok(field) = theirs.field(name) else { return true };
        if field.meaning.stored && !is_stored(key) {
            lost.push((name.to_owned(), value.clone()));
        }
        own.field(name).is_ok()
    });
    lost
}

/// The value of a field, whose key may have an old postfix such as `[second]`.
fn value_of<'a>(fields: &'a Map<String, Value>, name: &str) -> Option<&'a Value> {
    fields.iter().find(|(key, _)| split_key(key).0 == name).map(|(_, value)| value)
}

/// Adds what the firmware makes of a list of constraints, so that it can be compared with a controller's.
fn convert_constraints(data: &mut Map<String, Value>) {
    let list = data.get("constrainedBy").and_then(|old| old["constraints"].as_array()).cloned();
    for (key, value) in list.iter().flatten().filter_map(Value::as_object).flatten() {
        let name = split_key(key).0;
        let postfix = &key[name.len()..];
        let (name, mut constraint) = match name {
            _ if value.is_null() => continue,
            "min" | "max" => (name, json!({"value": value})),
            "minOn" | "minOff" | "delayedOn" | "delayedOff" => {
                (name, json!({format!("duration{postfix}"): value}))
            }
            "mutex" => ("mutexed", json!({"mutexId": value})),
            "mutexed" | "balanced" => (name, value.clone()),
            _ => continue,
        };
        let all = data.entry("constraints").or_insert(Value::Null);
        if let (Some(fields), Value::Null | Value::Object(_)) = (constraint.as_object_mut(), &all) {
            fields.insert("enabled".into(), true.into());
            // Anything that is lost is named once, in the old list.
            fields.retain(|key, _| !["id", "hasCustomHoldTime"].contains(&key.as_str()));
            all[name] = constraint;
        }
    }
}

/// The whole form of a line that a service of this date would have printed incompletely.
fn repair(line: &str, proto_date: Option<&str>) -> Option<String> {
    let is_whole = |line: &String| line.parse::<Instruction>().is_ok();
    let line = Some(line.trim().to_owned()).filter(|line| !is_whole(line))?;
    if let Some(start) = line.strip_suffix("time=None") {
        let is_old = proto_date.is_none_or(|date| date <= LAST_NONE);
        return Some(format!("{start}time=0")).filter(|line| is_old && is_whole(line));
    }
    proto_date.filter(|date| OMITTED_ZEROS.contains(date))?;
    let (name, given) = line.split_once(' ').unwrap_or((&line, ""));
    let parameters = name.parse::<Opcode>().ok()?.parameters();
    // Only the parser can tell which arguments the line has, so each choice of missing ones is tried.
    let completed = |missing: usize| {
        let added = parameters.iter().enumerate().filter(|(index, _)| missing >> index & 1 == 1);
        let mut arguments: Vec<_> =
            added.map(|(_, (key, kind))| format!("{key}={}", zero(*kind))).collect();
        if !given.is_empty() {
            arguments.insert(0, given.into());
        }
        format!("{name} {}", arguments.join(", "))
    };
    (1..1 << parameters.len()).map(completed).find(is_whole)
}

fn zero(kind: Kind) -> &'static str {
    match kind {
        Kind::Digital => "STATE_INACTIVE",
        Kind::Temperature => "0C",
        Kind::Delta => "0dC",
        _ => "0",
    }
}
