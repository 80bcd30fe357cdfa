//! Registers, and the JSON5 maps of cdbus_gui that name them.

use std::{collections::HashSet, ops::Range, str::FromStr};

use serde_json::Value;
use wirestack_core::{
    Error, Result,
    text::{self, quoted},
};

use crate::layout::Layout;

const ADDRESS_SPACE: usize = 1 << 16;
const MAX_NESTING: usize = 32;
/// Where every known firmware has its reboot, stay-in-bootloader and save registers.
const REBOOT: u16 = 0x05;
const KEEP: u16 = 0x06;
const SAVE: u16 = 0x07;
/// Whole names, without separators, since a `power_save` is a setting like any other.
const ACTIONS: [&str; 6] = ["reboot", "doreboot", "save", "dosave", "saveconf", "saveconfig"];

/// A value in a node's registers.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Register {
    name: String,
    offset: u16,
    size: usize,
    layout: Layout,
    is_hex: bool,
}

impl Register {
    fn new(name: &str, offset: u16, size: usize, layout: Layout) -> Result<Self> {
        if size == 0 || usize::from(offset) + size > ADDRESS_SPACE {
            return Err(Error::input(format!(
                "{size} bytes at {offset:#x} do not lie within the registers, which end at 0xffff"
            )));
        }
        Ok(Self { name: name.into(), offset, size, layout, is_hex: false })
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its first byte.
    pub fn offset(&self) -> u16 {
        self.offset
    }

    /// How many bytes it has.
    pub fn size(&self) -> usize {
        self.size
    }

    fn span(&self) -> Range<usize> {
        self.offset.into()..usize::from(self.offset) + self.size
    }

    /// Its type, such as `u16`, `f32[4]` or `(u16,u8)[3]`.
    pub fn type_name(&self) -> String {
        self.layout.name(self.size)
    }

    /// The lowest and the highest value, if it is one integer.
    pub fn bounds(&self) -> Option<(f64, f64)> {
        self.layout.scalar()?.range().map(|(low, high)| (low as f64, high as f64))
    }

    /// Whether its map asks for it to be shown in hex.
    pub fn is_hex(&self) -> bool {
        self.is_hex
    }

    /// Its bytes as a number, a string or an array. NaN and infinity are null.
    pub fn decode(&self, bytes: &[u8]) -> Result<Value> {
        match bytes.len() == self.size {
            true => Ok(self.layout.decode(bytes)),
            false => Err(Error::damaged(format!(
                "{} bytes came for a register of {}",
                bytes.len(),
                self.size
            ))),
        }
    }

    /// The bytes for a value as a person types it. Several numbers are separated by commas.
    pub fn encode(&self, typed: &str) -> Result<Vec<u8>> {
        self.layout.encode(typed, self.size)
    }
}

/// The registers of one firmware. `FromStr` reads a map of cdbus_gui.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RegisterMap {
    registers: Vec<Register>,
    reboot: u16,
    keep_bootloader: Option<u16>,
    block_size: u8,
}

/// The six registers that every known firmware begins with.
impl Default for RegisterMap {
    fn default() -> Self {
        let common = [
            ("magic_code", 0, "u16"),
            ("conf_ver", 2, "u16"),
            ("conf_from", 4, "u8"),
            ("do_reboot", REBOOT, "u8"),
            ("keep_bl", KEEP, "u8"),
            ("save_conf", SAVE, "u8"),
        ];
        let register = |(name, offset, kind)| {
            let (layout, size) = Layout::from_name(kind).ok()?;
            Some(Register { is_hex: size == 2, ..Register::new(name, offset, size, layout).ok()? })
        };
        Self {
            registers: common.into_iter().filter_map(register).collect(),
            reboot: REBOOT,
            keep_bootloader: Some(KEEP),
            block_size: 128,
        }
    }
}

impl RegisterMap {
    /// Every register, by offset.
    pub fn registers(&self) -> &[Register] {
        &self.registers
    }

    /// The register with a name, or one given as `OFFSET:TYPE`, such as `0x0c:u8` or `0x20:f32[4]`.
    pub fn resolve(&self, point: &str) -> Result<Register> {
        if let Some(register) = self.registers.iter().find(|register| register.name == point) {
            return Ok(register.clone());
        }
        match point.split_once(':').filter(|_| point.starts_with(|c: char| c.is_ascii_digit())) {
            Some((offset, kind)) => Layout::from_name(kind).and_then(|(layout, size)| {
                Register::new(point, text::integer(offset)?, size, layout)
            }),
            None => {
                let unknown =
                    text::unknown("register", point, self.registers.iter().map(Register::name));
                Err(Error::input(format!(
                    "{unknown}; a register that no map names is written like 0x0c:u8"
                )))
            }
        }
    }

    /// Whether writing `register` sets off a reboot or a save, so that it can be neither repeated nor read back.
    pub fn is_action(&self, register: &Register) -> bool {
        let is_named_so = |known: &&Register| {
            let name = known.name.replace([' ', '_', '-'], "").to_ascii_lowercase();
            known.size == 1 && ACTIONS.contains(&name.as_str())
        };
        let mut offsets =
            self.registers.iter().filter(is_named_so).map(Register::offset).chain([self.reboot]);
        offsets.any(|offset| register.span().contains(&offset.into()))
    }

    /// The register that reboots: 1 into the bootloader, 2 into the application.
    pub fn reboot_offset(&self) -> u16 {
        self.reboot
    }

    /// The register that keeps the bootloader running, if there is one.
    pub fn keep_bootloader_offset(&self) -> Option<u16> {
        self.keep_bootloader
    }

    /// How many bytes of flash to write at a time: a multiple of 8.
    pub fn block_size(&self) -> u8 {
        self.block_size
    }
}

impl FromStr for RegisterMap {
    type Err = Error;

    fn from_str(source: &str) -> Result<Self> {
        check_nesting(source)?;
        let file: Value = json5::from_str(source.trim_start_matches('\u{feff}'))
            .map_err(|error| Error::input(format!("not JSON5: {error}")))?;
        let rows = file["reg"]["list"]
            .as_array()
            .ok_or_else(|| Error::input("this is no register map: it has no `reg.list`"))?;
        let (mut registers, mut names) = (Vec::new(), HashSet::new());
        for (number, row) in (1..).zip(rows) {
            let place = || {
                format!(
                    "row {number} of `reg.list`{}",
                    row[4].as_str().map(|name| format!(", {}", quoted(name))).unwrap_or_default()
                )
            };
            let register = register(row).map_err(|error| error.at(place()))?;
            if !names.insert(register.name.clone()) {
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
                quoted(&first.name),
                quoted(&second.name)
            )));
        }
        let setting = |key: &str| {
            let value = &file["iap"][key];
            let named =
                registers.iter().find(|register| *value == register.name).map(Register::offset);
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
        Ok(Self { registers, reboot, keep_bootloader, block_size })
    }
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
    Ok(Register {
        is_hex: show != 0,
        ..Register::new(name, number(&row[0])?, size, if is_raw { Layout::Bytes } else { layout })?
    })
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
