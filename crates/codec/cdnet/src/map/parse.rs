//! The JSON5 files of cdbus_gui, in the shapes that they have had since 2021.

use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
    str::FromStr,
};

use serde_json::Value;
use wirestack_core::{
    Error, Result,
    text::{self, quoted},
};

use super::{REBOOT, Register, RegisterMap, layout::Layout, register::Show};
use crate::Waveform;

const MAX_NESTING: usize = 32;
/// A node has no buffers for more.
const MAX_BATCH: u16 = 16;
const MAX_OVERLAYS: usize = 1024;

impl FromStr for RegisterMap {
    type Err = Error;

    fn from_str(source: &str) -> Result<Self> {
        check_nesting(source)?;
        let file: Value = json5::from_str(source.trim_start_matches('\u{feff}'))
            .map_err(|error| Error::input(format!("not JSON5: {error}")))?;
        // Until May 2024 the rows were `reg` itself, and the groups stood beside it.
        let (list_name, rows, groups) = match &file["reg"] {
            Value::Array(rows) => ("reg", Some(rows), &file),
            inner => ("reg.list", inner["list"].as_array(), inner),
        };
        let rows =
            rows.ok_or_else(|| Error::input("this is no register map: it has no `reg.list`"))?;
        let (mut registers, mut names) = (Vec::new(), HashSet::new());
        for (number, row) in (1..).zip(rows) {
            let place = || {
                format!(
                    "row {number} of `{list_name}`{}",
                    row[4].as_str().map(|name| format!(", {}", quoted(name))).unwrap_or_default()
                )
            };
            let register = register(row).map_err(|error| error.at(place()))?;
            if !names.insert(register.name().to_owned()) {
                return Err(Error::input("an earlier row has this name").at(place()));
            }
            registers.push(register);
        }
        registers.sort_by_key(Register::offset);
        if let Some([first, second]) =
            registers.windows(2).find(|pair| pair[0].span().end > pair[1].span().start)
        {
            return Err(Error::input(format!(
                "the registers {} and {} overlap",
                quoted(first.name()),
                quoted(second.name())
            )));
        }
        let setting = |key: &str| {
            let value = &file["iap"][key];
            let named =
                registers.iter().find(|register| *value == register.name()).map(Register::offset);
            (!value.is_null())
                .then(|| {
                    named
                        .map_or_else(|| number(value), Ok)
                        .map_err(|error| error.at(format_args!("`iap.{key}`")))
                })
                .transpose()
        };
        let (reboot, keep_bootloader) = (setting("reboot")?.unwrap_or(REBOOT), setting("keep_bl")?);
        let block_size = setting("blk_size")?.unwrap_or(128).clamp(16, 240) as u8 & !7;
        // These parts are optional, so a fault in one must not keep the registers from being used.
        let batch_size = number(&file["iap"]["batch_pkts"]).ok();
        let spans = registers.iter().map(|register| (register.name(), register.span())).collect();
        let overlays =
            file["plot"]["reg_overlay"].as_array().into_iter().flatten().take(MAX_OVERLAYS);
        let mut map = Self {
            read_groups: ranges(&groups["reg_r"], &spans),
            write_groups: ranges(&groups["reg_w"], &spans),
            overlays: overlays.filter_map(|row| overlay(row, &spans)).collect(),
            batch_size: batch_size.map(|size| size.clamp(1, MAX_BATCH) as u8),
            named_actions: Vec::new(),
            waveforms: Vec::new(),
            registers,
            reboot,
            keep_bootloader,
            block_size,
        };
        map.waveforms = Waveform::all_of(&file["plot"], &map);
        Ok(map)
    }
}

type Spans<'a> = BTreeMap<&'a str, Range<usize>>;

/// Groups are written `[name]` or `[first, last]`.
fn ranges(groups: &Value, spans: &Spans<'_>) -> Vec<Range<usize>> {
    let range = |group: &Value| {
        let names = group.as_array()?;
        let (first, last) = (names.first()?.as_str()?, names.last()?.as_str()?);
        Some(spans.get(first)?.start..spans.get(last)?.end)
    };
    groups.as_array().into_iter().flatten().filter_map(range).collect()
}

/// A row `[base, offset, bytes, format, name]`, whose base is a register's name or a number.
fn overlay(row: &Value, spans: &Spans<'_>) -> Option<Register> {
    let named = row[0].as_str().and_then(|name| spans.get(name));
    let base = named.map(|span| span.start as u16).or_else(|| number(&row[0]).ok())?;
    let size = number(&row[2]).ok()?.into();
    let layout = Layout::from_format(row[3].as_str()?, size).ok()?;
    Register::new(row[4].as_str()?, base.checked_add(number(&row[1]).ok()?)?, size, layout).ok()
}

fn number(value: &Value) -> Result<u16> {
    text::integer(value.to_string().trim_matches('"'))
}

fn register(row: &Value) -> Result<Register> {
    let (Some(format), Some(name)) = (row[2].as_str(), row[4].as_str()) else {
        return Err(Error::input("a row is [offset, bytes, format, show, name, description]"));
    };
    let (size, show) = (number(&row[1])?.into(), number(&row[3])?);
    let layout = Layout::from_format(format, size)?;
    let is_raw = show == 2 && size > 1 && format.trim_matches(['[', ']']) == "B";
    let layout = if is_raw { Layout::Bytes } else { layout };
    let mut register = Register::new(name, number(&row[0])?, size, layout)?;
    register.show = match show {
        0 => Show::Plain,
        2 => Show::Bytes,
        _ => Show::Hex,
    };
    register.description = row[5].as_str().unwrap_or_default().trim().into();
    register.has_rows = format.trim().starts_with('{') && register.part(0).is_ok();
    Ok(register)
}

/// The JSON5 parser recurses without a limit.
fn check_nesting(source: &str) -> Result<()> {
    let (mut depth, mut rest) = (0usize, source.chars());
    while let Some(c) = rest.next() {
        match c {
            '[' | '{' if depth == MAX_NESTING => {
                return Err(Error::input(format!(
                    "the file is nested more than {MAX_NESTING} deep"
                )));
            }
            '[' | '{' => depth += 1,
            ']' | '}' => depth = depth.saturating_sub(1),
            '"' | '\'' => {
                while let Some(inner) = rest.next().filter(|inner| *inner != c) {
                    (inner == '\\').then(|| rest.next());
                }
            }
            '/' if rest.as_str().starts_with('/') => {
                _ = rest.find(|c| matches!(c, '\n' | '\r' | '\u{2028}' | '\u{2029}'))
            }
            '/' if rest.as_str().starts_with('*') => {
                rest = rest.as_str()[1..].split_once("*/").unwrap_or_default().1.chars()
            }
            _ => {}
        }
    }
    Ok(())
}
