//! `wirestack cbox status`: a controller on one screen.

use wirestack_cbox::{ReadMode, TypedBlock, proto::blox::sequence, sequence::Status};
use wirestack_core::Result;
use wirestack_plugin::{Json, Record, cli::Ui};

use super::controlling::Progress;
use crate::{Block, Client, clock};

/// The heading, the kind in JSON, the interface that picks the blocks, and the fields to show.
const SECTIONS: [(&str, &str, &str, &[&str]); 6] = [
    ("SENSOR", "sensor", "TempSensorInterface", &["value"]),
    (
        "SETPOINT",
        "setpoint",
        "SetpointSensorPairInterface",
        &["enabled", "value", "setting", "claimedBy"],
    ),
    ("PROFILE", "profile", "SetpointProfile", &["enabled", "setting", "targetId"]),
    ("PID", "pid", "Pid", &["enabled", "inputValue", "inputSetting", "outputSetting", "outputId"]),
    ("ANALOG", "analog", "ActuatorAnalogInterface", &["enabled", "setting", "value", "claimedBy"]),
    ("DIGITAL", "digital", "ActuatorDigitalInterface", &["state", "desiredState", "claimedBy"]),
];

fn is(block: &Block, wanted: &str) -> bool {
    let info = block.translator.schema().block(block.payload().kind());
    info.is_some_and(|info| {
        info.name() == wanted || info.interfaces().iter().any(|own| own == wanted)
    })
}

fn cell(block: &Block, field: &str) -> String {
    let Ok(reading) = block.field(field) else { return "?".into() };
    match reading.value() {
        Json::Null => "-".into(),
        Json::Bool(is_on) => if *is_on { "on" } else { "off" }.into(),
        Json::String(text) => text.clone(),
        value => {
            let number = value.as_f64().unwrap_or_default();
            format!("{number:.2} {}", reading.unit().unwrap_or_default()).trim_end().into()
        }
    }
}

pub(super) async fn show(ui: &Ui, client: &Client) -> Result<()> {
    let mut blocks = client.read_all(ReadMode::Default).await?;
    blocks.sort_by_cached_key(Block::name);
    for (heading, kind, interface, fields) in SECTIONS {
        let chosen: Vec<_> = blocks.iter().filter(|block| is(block, interface)).collect();
        if ui.is_json() {
            for block in chosen {
                let add = |record: Record, field: &&str| {
                    record
                        .with(field, block.field(field).ok().map(|reading| reading.value().clone()))
                };
                ui.record(&fields.iter().fold(Record::new(kind).with("id", block.name()), add));
            }
        } else if !chosen.is_empty() {
            let mut rows =
                vec![[heading].iter().chain(fields).map(|text| text.to_string()).collect()];
            for block in chosen {
                let cells = fields.iter().map(|field| cell(block, field));
                rows.push([block.name()].into_iter().chain(cells).collect());
            }
            Ui::align(&rows).iter().chain([&String::new()]).for_each(|line| ui.line(line));
        }
    }
    for block in blocks.iter().filter(|block| block.payload().kind() == sequence::Block::TYPE) {
        // A script that cannot be read must not hide the rest.
        match client.sequence(block.id()).await {
            Ok(state) if state.status == Status::Disabled => {}
            Ok(state) => {
                let progress = Progress::of(client, state).await;
                let record = progress.record(&block.name()).with("kind", "sequence");
                ui.emit(&record, format_args!("{}: {}", block.name(), progress.line()));
            }
            Err(error) => ui.error(Some(&block.name()), &error),
        }
    }
    if client.clock().await == Ok(None) {
        ui.warn(clock::UNSET);
    }
    Ok(())
}
