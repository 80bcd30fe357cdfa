//! Frames and values as JSON.

use wirestack_core::{Error, Result, hex, text};
use wirestack_plugin::{Json, Reading, Record, json};
use wirestack_rct::{
    Access, CellExtreme, Command, Fault, Frame, LogEntry, Message, Object, Oid, PlantAddress,
    PlantDevice, Sample, Table, Value,
};

use crate::points;

const MASK: &str = "********";

pub(crate) fn reading(object: &Object, value: &Value) -> Reading {
    Reading::new(value_json(value))
        .with_unit(object.unit())
        .with_label(object.label(value))
        .with_resolution(points::resolution(object))
        .secret(object.access() == Access::Secret)
}

fn value_json(value: &Value) -> Json {
    let float = |number: f32| Json::from(text::widen(number));
    let extreme = |record: &CellExtreme| json!({"cell": record.cell, "time": record.time.map(|time| time.to_string()), "value": float(record.value)});
    match value {
        Value::Bool(flag) => json!(flag),
        Value::Integer(number) => json!(number),
        Value::Float(number) => float(*number),
        Value::Faults(faults) => json!(faults.bits()),
        Value::Cells(cells) => cells.iter().map(|cell| json!({"celsius": cell.celsius, "millivolts": cell.millivolts, "status": cell.status})).collect(),
        Value::Resistances(cells) => cells.iter().map(|&milliohms| json!({"milliohms": milliohms})).collect(),
        Value::Statistics(records) => json!({
            "min_voltage": extreme(&records.min_voltage), "max_voltage": extreme(&records.max_voltage),
            "min_temperature": extreme(&records.min_temperature), "max_temperature": extreme(&records.max_temperature),
        }),
        Value::Series(page) => json!({"query": page.query.to_string(), "points": page.rows.iter().map(sample).collect::<Vec<_>>()}),
        Value::Log(page) => json!({"query": page.query.to_string(), "events": page.rows.iter().map(log_entry).collect::<Vec<_>>()}),
        Value::PlantDevice(device) => json!(plant_device(device)),
        text_or_bytes => json!(text_or_bytes.to_string()),
    }
}

pub(crate) fn plant_device(device: &PlantDevice) -> Record {
    let state = Table::builtin()
        .by_name("prim_sm.state")
        .and_then(|object| object.label(&Value::Integer(device.state.into())));
    let parts =
        ["battery port", "battery", "solar inputs", "external power"].into_iter().enumerate();
    let equipment: Vec<_> =
        parts.filter(|(bit, _)| device.equipment >> bit & 1 == 1).map(|(_, name)| name).collect();
    Record::default()
        .with("address", device.address.0)
        .with("name", device.name.as_str())
        .with("ac_watts", text::widen(device.ac_watts))
        .with("battery_watts", text::widen(device.battery_watts))
        .with("soc", text::widen(device.soc))
        .with("version", device.version.as_str())
        .with("serial", device.serial.as_str())
        .with("fault", device.fault)
        .with("equipment", equipment.join(", "))
        .with("state", device.state)
        .with("state_label", state)
        .with("external_watts", text::widen(device.external_watts))
        .with("completeness", device.completeness)
        .with("bms_version", device.bms_version)
}

pub(crate) fn sample(sample: &Sample) -> Record {
    Record::default().with("time", sample.time.to_string()).with("value", text::widen(sample.value))
}

pub(crate) fn log_entry(entry: &LogEntry) -> Record {
    let record = Record::default()
        .with("time", entry.start.to_string())
        .with("end", entry.end().map(|end| end.to_string()))
        .with("code", entry.fault.0)
        .with("name", entry.fault.to_string())
        .with("words", entry.words.to_vec());
    if entry.fault != Fault::PARAMETER_CHANGED {
        return record;
    }
    let [oid, old, new] = entry.words;
    let object = Table::builtin().by_oid(Oid(oid));
    // How a narrower value sits in its word is not known, so only whole words are decoded.
    let show = |word: u32| match object
        .map(Object::data_type)
        .filter(|data_type| data_type.size() == Some(4))
    {
        Some(data_type) => {
            data_type.decode(&word.to_be_bytes()).map(|value| value.to_string()).unwrap_or_default()
        }
        None => format!("{word:#x}"),
    };
    record.with(
        "detail",
        format!(
            "{}: {} -> {}",
            object.map_or_else(|| Oid(oid).to_string(), |object| object.name().into()),
            show(old),
            show(new)
        ),
    )
}

pub(crate) fn describe(table: &Table, message: Message<'_>) -> Result<Record> {
    match message {
        Message::Frame(frame) => Ok(describe_frame(table, &frame)),
        Message::Extension(byte) => {
            Ok(Record::new("extension").with("payload", hex::encode(&[byte])))
        }
        _ => Err(Error::damaged("the sign of an inverter in its bootloader")),
    }
}

pub(crate) fn describe_frame(table: &Table, frame: &Frame<'_>) -> Record {
    let plant = if frame.address().is_some() { "PLANT_" } else { "" };
    let record = Record::new("frame")
        .with("command", [plant, frame.command().name()].concat())
        .with("address", frame.address().map(|address| address.0))
        .with("oid", frame.oid().to_string())
        .with("payload", hex::encode(frame.payload()));
    let Some(object) = table.by_oid(frame.oid()) else { return record };
    let record = record.with("name", object.name());
    if frame.payload().is_empty() {
        return record;
    }
    if object.access() == Access::Secret {
        return record.with("payload", MASK).with("value", MASK);
    }
    match object.data_type().decode(frame.payload()) {
        Ok(Value::Bytes(_)) => record,
        Ok(value) => {
            let extras =
                [("unit", object.unit().map(String::from)), ("label", object.label(&value))];
            let known = extras.into_iter().filter_map(|(key, text)| Some((key, text?)));
            known.fold(record.with("value", value_json(&value)), |record, (key, text)| {
                record.with(key, text)
            })
        }
        Err(error) => record.with("problem", error.to_string()),
    }
}

/// A record gives its object as `oid` or `name`, and its content as `payload` or `value`.
pub(crate) fn encode(table: &Table, record: &Record, out: &mut Vec<u8>) -> Result<()> {
    match record.kind() {
        "frame" | "" => {}
        "extension" => {
            let [byte] = record.bytes("payload")?[..] else {
                return Err(Error::input("an extension has one byte of payload"));
            };
            return Message::Extension(byte).encode(out);
        }
        other => return Err(text::unknown("kind", other, ["frame", "extension"])),
    }
    let address = record.parse("address", text::integer)?.map(PlantAddress);
    let command: Command = record.require("command", |name| {
        match (name.to_ascii_uppercase().strip_prefix("PLANT_"), address) {
            (Some(name), Some(_)) => name.parse(),
            (None, None) => name.parse(),
            _ => Err(Error::input("a PLANT_ command needs an `address`, and any other has none")),
        }
    })?;
    let object = record.require(
        if record.get("name").is_some() && record.get("oid").is_none() { "name" } else { "oid" },
        |object| table.resolve(object),
    )?;
    let payload = match record.get("payload") {
        Some(_) => record.bytes("payload")?,
        None => record
            .parse("value", |value| object.data_type().encode(&object.parse(value)?))?
            .unwrap_or_default(),
    };
    Frame::new(command, object.oid(), payload).with_address(address).encode(out)
}
