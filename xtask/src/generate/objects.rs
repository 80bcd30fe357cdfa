//! `cargo xtask objects`: RCT's built-in table as static data, its enums, and a key for each object.

use std::{collections::HashMap, fs};

use anyhow::{Context, Result};

use super::{camel_case, emit, open_enum, snake_case};
use crate::shell::root;

/// A row of `objects.tsv`.
struct Object<'a> {
    oid: &'a str,
    name: &'a str,
    data_type: &'a str,
    unit: &'a str,
    access: &'a str,
    bounds: [&'a str; 2],
    labels: Vec<(i64, String)>,
}

fn cells<const N: usize>(row: &str) -> [&str; N] {
    let mut cells = row.split('\t');
    [(); N].map(|()| cells.next().unwrap_or_default())
}

impl<'a> Object<'a> {
    fn parse(row: &'a str) -> Result<Self> {
        let [oid, name, data_type, unit, access, min, max, labels] = cells(row);
        let label = |pair: &str| {
            let (number, label) = pair.split_once('=').context("a label has no number")?;
            Ok((number.parse()?, label.to_owned()))
        };
        let labels = labels.split_terminator('|').map(label).collect::<Result<_>>()?;
        Ok(Self { oid, name, data_type, unit, access, bounds: [min, max], labels })
    }

    /// Its variant of `DataType`, and the type of its key.
    fn types(&self) -> (String, String) {
        let (variant, plain) = match self.data_type {
            "enum" => ("Enum", "u8"),
            "string" => ("String", "String"),
            "bytes" => ("Bytes", "Vec<u8>"),
            "battery_module_status" => ("BatteryStatus", "Vec<Cell>"),
            "battery_module_resistance" => ("BatteryResistance", "Vec<f32>"),
            "battery_module_statistics" => ("BatteryStatistics", "CellStatistics"),
            "timeseries" => ("TimeSeries", "Page<Sample>"),
            "event_table" => ("EventTable", "Page<LogEntry>"),
            "plant_device" => ("PlantDevice", "PlantDevice"),
            other => match other.strip_prefix("faults") {
                Some(word) => return (format!("Faults({word})"), "Faults".into()),
                None => (&*camel_case(other), other),
            },
        };
        let is_time = self.name.contains("time_stamp") || self.name.ends_with("_date");
        let key = match plain {
            "u8" if !self.labels.is_empty() => {
                return (variant.into(), format!("enums::{}", camel_case(self.name)));
            }
            "f32" if self.unit == "ratio" => "Ratio",
            "u32"
                if is_time
                    || (self.name.contains(".cells_stat[") && self.name.ends_with(".time")) =>
            {
                "WallTime"
            }
            "i32" if self.name == "battery.status" || self.name.ends_with(".status2") => {
                "BatteryStatus"
            }
            plain => plain,
        };
        (variant.into(), key.into())
    }

    fn row(&self) -> String {
        let access = if self.access.is_empty() { "Read".into() } else { camel_case(self.access) };
        let bounds = self.bounds.map(|bound| bound.parse::<f64>().ok());
        let Self { oid, name, unit, labels, .. } = self;
        format!(
            "    ({oid}, {name:?}, {}, {unit:?}, {access}, {bounds:?}, &{labels:?}),\n",
            self.types().0
        )
    }

    fn key(&self, meaning: Option<&[&str; 5]>) -> String {
        let mut doc = format!("`{}`", self.name);
        if let Some([_, title, ..]) = meaning {
            doc += &format!(": {title}");
        }
        if !matches!(self.unit, "" | "ratio") {
            doc += &format!(", in `{}`", self.unit);
        }
        doc += &format!(". {}", meaning.map_or("", |[.., sign]| sign));
        let access = if self.access == "setting" { ", Writable" } else { "" };
        let constant = snake_case(self.name).to_ascii_uppercase();
        format!(
            "/// {}\npub const {constant}: Key<{}{access}> = Key::new({});\n",
            doc.trim_end(),
            self.types().1,
            self.oid
        )
    }

    fn enumeration(&self) -> String {
        let name = camel_case(self.name);
        open_enum(&name, &format!("The values of `{}`.", self.name), "u8", &self.labels)
            + &format!(
                "\nimpl From<{name}> for Value {{\n    fn from(value: {name}) -> Self {{ u8::from(value).into() }}\n}}\n\n\
                 impl TryFrom<Value> for {name} {{\n    type Error = Error;\n    \
                 fn try_from(value: Value) -> Result<Self> {{ u8::try_from(value).map(Self::from) }}\n}}\n"
            )
    }
}

pub(crate) fn run(check: bool) -> Result<()> {
    let table = fs::read_to_string(root().join("crates/codec/rct/data/objects.tsv"))?;
    let meanings = fs::read_to_string(root().join("crates/driver/rct/data/meanings.tsv"))?;
    let meanings: HashMap<_, _> =
        meanings.lines().map(cells::<5>).map(|row| (row[0], row)).collect();
    let objects = table.lines().skip(1).map(Object::parse).collect::<Result<Vec<_>>>()?;

    let rows: String = objects.iter().map(Object::row).collect();
    let rows = format!(
        "use crate::{{Access::*, DataType::*, table::Row}};\n\npub(crate) static ROWS: &[Row] = &[\n{rows}];\n"
    );
    emit("crates/codec/rct/src/generated/rows.rs", "objects", &rows, check)?;

    let enums: String = objects
        .iter()
        .filter(|object| !object.labels.is_empty())
        .map(Object::enumeration)
        .collect();
    let enums = format!(
        "//! The values of the objects that have labels.\n\nuse crate::{{Error, Result, Value}};\n{enums}"
    );
    emit("crates/codec/rct/src/generated/enums.rs", "objects", &enums, check)?;

    let keys: String = objects.iter().map(|object| object.key(meanings.get(object.name))).collect();
    let keys = format!(
        "//! A key for each built-in object, for [`get`](crate::Client::get) and [`set`](crate::Client::set).\n\n\
         use crate::{{Key, codec::*, typed::Writable}};\n\n{keys}"
    );
    emit("crates/driver/rct/src/generated/objects.rs", "objects", &keys, check)
}
