//! The cost of polling a whole device, beside that of the vendor's own tool.

use std::path::Path;

use anyhow::{Context, Result};

use super::{Row, Target};
use crate::shell::{Run, root, trial};

pub(super) fn run() -> Result<Vec<Row>> {
    let mut rows = vec![row("a Spark", None, 1, 1)?];
    for (name, vendors) in [("cdstep-v7", 16), ("cdfoc-v7", 36)] {
        let map = root().join(format!("../shared/samples/maps/{name}.json"));
        match map.exists() {
            true => rows.push(row(name, Some(&map), vendors, 5)?),
            false => eprintln!("left out, since its map in ../shared is missing: {name}"),
        }
    }
    Ok(rows)
}

fn row(device: &str, map: Option<&Path>, vendors: u32, most: u32) -> Result<Row> {
    let printed = trial("poll")?.args(map).read()?;
    let (requests, seconds) = printed.split_once(' ').context("no figures")?;
    let millis = seconds.parse::<f64>()? * 1e3;
    let what =
        format!("A poll of {device}, {millis:.0} ms: requests (the vendor's tool: {vendors})");
    Ok(Row::new(what, requests.parse()?, Target::AtMost(most.into())))
}
