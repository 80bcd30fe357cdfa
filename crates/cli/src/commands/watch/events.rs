//! What a device says unasked, for `watch --logs`.

use std::{convert::Infallible, time::Duration};

use tokio::time::timeout;
use wirestack_plugin::{
    Json, Record,
    cli::LogLines,
    middleware::{Event, Events},
};

/// An unfinished line of a log is shown after this much silence.
const SILENCE: Duration = Duration::from_millis(500);

/// Hands `show` each event, for ever. The pieces of a log come joined into lines.
pub(super) async fn follow(
    events: Option<Events<Record>>,
    mut show: impl FnMut(Record),
) -> Infallible {
    // A sender is known by the rest of its record, which is kept as JSON.
    let mut logs = LogLines::<String>::default();
    let Some(mut events) = events else { return std::future::pending().await };
    loop {
        let lines = match timeout(SILENCE, events.recv()).await {
            Ok(Some(Event::Message(record))) if record.kind() == "log" => {
                logs.push(record.clone().with("text", "").to_string(), text(&record).as_bytes())
            }
            Ok(Some(event)) => {
                show(match event {
                    Event::Message(record) => record,
                    Event::Missed(count) => Record::new("missed").with("count", count),
                    _ => Record::new("disconnected"),
                });
                continue;
            }
            Ok(None) => return std::future::pending().await,
            Err(_) => logs.flush(),
        };
        for (sender, text) in lines {
            show(serde_json::from_str::<Record>(&sender).unwrap_or_default().with("text", text));
        }
    }
}

/// The record's `text`, or else its other keys.
pub(super) fn text(record: &Record) -> String {
    record
        .get("text")
        .and_then(Json::as_str)
        .map_or_else(|| details(record).trim().into(), String::from)
}

pub(super) fn line(record: &Record) -> String {
    let text = record.get("text").and_then(Json::as_str).map(|text| format!(": {text}"));
    format!("{}{}{}", record.kind(), details(record), text.unwrap_or_default())
}

fn details(record: &Record) -> String {
    let others =
        record.fields().filter(|(key, value)| !["kind", "text"].contains(key) && !value.is_null());
    others.map(|(key, value)| format!(" {key}={value}")).collect()
}
