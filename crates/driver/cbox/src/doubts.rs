//! What a controller accepts, though its owner would probably want to be told.

use wirestack_cbox::{
    ReadMode,
    sequence::{Context, Script, Temperature, Value},
};
use wirestack_core::{Error, text, text::quoted};
use wirestack_plugin::Json;

use crate::{Block, Client, clock};

/// Why what has just been written looks like a mistake. `block` is the reply, and `data` the block
/// JSON that was given.
pub(crate) async fn about_write(client: &Client, block: &Block, data: &Json) -> Vec<String> {
    let translator = &block.translator;
    let mut doubts = Vec::new();
    let dropped = translator.dropped(block.payload.kind(), data);
    if !dropped.is_empty() {
        let paths: Vec<_> = dropped.iter().map(|dropped| quoted(&dropped.path)).collect();
        doubts.push(format!("read-only or retired, and so not written: {}", paths.join(", ")));
    }
    let Ok(patch) = translator.patch(block.payload.kind(), data) else { return doubts };
    let written = translator.request_to_json(&patch)["data"].take();
    let mut values = Vec::new();
    collect_values(&written, "", &mut values);
    for (path, value) in values {
        let doubt = about_value(client, block, value).await;
        doubts.extend(doubt.map(|doubt| format!("{}: {doubt}", quoted(&path))));
    }
    doubts.extend(about_claim(block, &written));
    doubts.extend(about_script(client, block, &written).await);
    for (name, entry) in data["variables"].as_object().into_iter().flatten() {
        let doubt = entry["duration"].as_str().and_then(bare_duration);
        doubts.extend(doubt.map(|doubt| format!("`${name}`: {doubt}")));
    }
    let is_profile_on =
        block.type_name() == "SetpointProfile" && block.json()["data"]["enabled"] == true;
    if is_profile_on && client.clock().await == Ok(None) {
        doubts.push(clock::UNSET.into());
    }
    doubts
}

/// A brewer who types 75 for a rest means minutes.
pub(crate) fn bare_duration(typed: &str) -> Option<String> {
    let number = text::number(typed).ok().filter(|number| *number != 0.0)?;
    Some(format!("{number} has no unit, and is taken as seconds; write {number}s or {number}m"))
}

/// Each quantity and link in block JSON, with its path.
fn collect_values<'a>(json: &'a Json, path: &str, found: &mut Vec<(String, &'a Json)>) {
    let mut enter =
        |key: &dyn std::fmt::Display, inner| collect_values(inner, &format!("{path}/{key}"), found);
    match json {
        Json::Object(_) if json["__bloxtype"].is_string() => found.push((path[1..].into(), json)),
        Json::Object(fields) => fields.iter().for_each(|(key, inner)| enter(key, inner)),
        Json::Array(items) => {
            items.iter().enumerate().for_each(|(index, inner)| enter(&index, inner))
        }
        _ => {}
    }
}

async fn about_value(client: &Client, block: &Block, value: &Json) -> Option<String> {
    if let Some(unit) = value["unit"].as_str() {
        let temperature = Temperature::new(value["value"].as_f64()?, unit.parse().ok()?);
        return Value::Temperature(temperature).warning();
    }
    let (wanted, name) = (value["type"].as_str()?, value["id"].as_str()?);
    let target = match client.read(name).await {
        Ok(target) => target,
        Err(Error::Input(_) | Error::Refused { .. }) => {
            return Some(format!("there is no block {}", quoted(name)));
        }
        Err(_) => return None,
    };
    // Some links take any block, and some an interface that the schema gives to none.
    let types = block.translator.schema().blocks().iter();
    let fitting: Vec<_> = types
        .filter(|info| info.name() == wanted || info.interfaces().iter().any(|own| own == wanted))
        .map(|info| info.number())
        .collect();
    (!fitting.is_empty() && !fitting.contains(&target.payload.kind())).then(|| {
        format!("{} is a {}, where a {wanted} is needed", quoted(name), target.type_name())
    })
}

fn about_claim(block: &Block, written: &Json) -> Option<String> {
    written.get("storedSetting").or(written.get("storedState"))?;
    let held = block.translator.to_json(&block.payload, ReadMode::Default);
    let claimer = quoted(held["data"]["claimedBy"]["id"].as_str()?);
    Some(format!(
        "{claimer} drives this block, so the setting has no effect; disable it, and set this again"
    ))
}

async fn about_script(client: &Client, block: &Block, written: &Json) -> Vec<String> {
    let Some(lines) = written["instructions"].as_array() else { return Vec::new() };
    let Ok(setup) = client.setup().await else { return Vec::new() };
    let variables = client.variables(block.id()).await.unwrap_or_default();
    let context =
        Context::new().with_setup(&setup).with_variables(variables).with_now(crate::now());
    let lines: Vec<_> = lines.iter().filter_map(Json::as_str).map(text::printable).collect();
    Script::parse(&lines.join("\n")).check(&context).iter().map(ToString::to_string).collect()
}
