//! The registers of one firmware, as a map of cdbus_gui names them.

mod layout;
mod parse;
mod register;

use std::ops::Range;

use wirestack_core::{Error, Result, text};

use crate::Waveform;
use layout::Layout;
pub use register::Register;
use register::Show;

/// Where every known firmware has its reboot, stay-in-bootloader and save registers.
const REBOOT: u16 = 0x05;
const KEEP: u16 = 0x06;
const SAVE: u16 = 0x07;
/// Whole names, without separators, since a `power_save` is a setting like any other.
const SAVE_NAMES: [&str; 4] = ["save", "dosave", "saveconf", "saveconfig"];
const OTHER_ACTIONS: [&str; 5] = ["reboot", "doreboot", "sethome", "capture", "imgread"];

/// The registers of one firmware. `FromStr` reads a map of cdbus_gui.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RegisterMap {
    registers: Vec<Register>,
    reboot: u16,
    keep_bootloader: Option<u16>,
    block_size: u8,
    batch_size: Option<u8>,
    read_groups: Vec<Range<usize>>,
    write_groups: Vec<Range<usize>>,
    /// Further names for bytes, which only waveforms use.
    pub(crate) overlays: Vec<Register>,
    named_actions: Vec<Range<usize>>,
    waveforms: Vec<Result<Waveform>>,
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
            let mut register = Register::new(name, offset, size, layout).ok()?;
            register.show = if size == 2 { Show::Hex } else { Show::Plain };
            Some(register)
        };
        Self {
            registers: common.into_iter().filter_map(register).collect(),
            reboot: REBOOT,
            keep_bootloader: Some(KEEP),
            block_size: 128,
            batch_size: None,
            read_groups: Vec::new(),
            write_groups: Vec::new(),
            overlays: Vec::new(),
            named_actions: Vec::new(),
            waveforms: Vec::new(),
        }
    }
}

impl RegisterMap {
    /// Every register, by offset.
    pub fn registers(&self) -> &[Register] {
        &self.registers
    }

    /// The register with a name, a part of one such as `gains[1]` or `qxchg_set[0][1]`, or one given
    /// as `OFFSET:TYPE`, such as `0x0c:u8` or `0x20:f32[4]`.
    pub fn resolve(&self, point: &str) -> Result<Register> {
        if let Some(found) = find(&self.registers, point) {
            return found;
        }
        match point.split_once(':').filter(|_| point.starts_with(|c: char| c.is_ascii_digit())) {
            Some((offset, kind)) => Layout::from_name(kind).and_then(|(layout, size)| {
                Register::new(point, text::integer(offset)?, size, layout)
            }),
            None => {
                let unknown =
                    text::unknown("register", point, self.registers.iter().map(Register::name));
                Err(Error::input(format!(
                    "{unknown}; names come from ?map=FILE, and a register that no map names is written like 0x0c:u8"
                )))
            }
        }
    }

    /// Like [`resolve`](Self::resolve), with the names that the map has only for waveforms.
    pub(crate) fn resolve_channel(&self, name: &str) -> Result<Register> {
        find(&self.overlays, name).unwrap_or_else(|| self.resolve(name))
    }

    /// Makes a register an [action](Self::is_action). A map does not mark those that clear themselves.
    pub fn with_action(mut self, register: &str) -> Result<Self> {
        self.named_actions.push(self.resolve(register)?.span());
        Ok(self)
    }

    /// Whether writing `register` sets something off, such as a reboot or a save, so that it can be
    /// neither repeated nor read back.
    pub fn is_action(&self, register: &Register) -> bool {
        let span = register.span();
        self.actions().any(|action| action.start < span.end && span.start < action.end)
    }

    /// Whether `register` is an action and nothing more, rather than a range that has one inside.
    pub fn is_only_action(&self, register: &Register) -> bool {
        let span = register.span();
        self.actions().any(|action| action.start <= span.start && span.end <= action.end)
    }

    fn actions(&self) -> impl Iterator<Item = Range<usize>> {
        let is_known = |register: &&Register| {
            is_flag_named(register, &SAVE_NAMES) || is_flag_named(register, &OTHER_ACTIONS)
        };
        let reboot = usize::from(self.reboot);
        let known = self.registers.iter().filter(is_known).map(Register::span);
        known.chain(self.named_actions.iter().cloned()).chain(std::iter::once(reboot..reboot + 1))
    }

    /// The register that saves the settings to flash, if the map has one.
    pub fn save_register(&self) -> Option<&Register> {
        self.registers.iter().find(|register| is_flag_named(register, &SAVE_NAMES))
    }

    /// The ranges that cdbus_gui reads with one request each. The gaps inside them can be read.
    pub fn read_groups(&self) -> &[Range<usize>] {
        &self.read_groups
    }

    /// Whether cdbus_gui offers to read `register`. In a map without groups, it offers all.
    pub fn is_in_read_group(&self, register: &Register) -> bool {
        is_in(&self.read_groups, register)
    }

    /// Whether cdbus_gui offers to write `register`. In a map without groups, it offers all.
    pub fn is_in_write_group(&self, register: &Register) -> bool {
        is_in(&self.write_groups, register)
    }

    /// How many plots the map has.
    pub fn waveform_count(&self) -> usize {
        self.waveforms.len()
    }

    /// One of its plots, counted from 0.
    ///
    /// # Errors
    /// [`Error::Input`] if there is no such plot, or if the map describes it wrongly.
    pub fn waveform(&self, index: usize) -> Result<Waveform> {
        match (self.waveforms.get(index), self.waveforms.len()) {
            (Some(waveform), _) => {
                waveform.clone().map_err(|error| error.at(format_args!("plot {index} of the map")))
            }
            (None, 0) => Err(Error::input("there is no plot; it takes a map that has one")),
            (None, count) => Err(Error::input(format!(
                "there is no plot {index}; the map has 0 to {}",
                count - 1
            ))),
        }
    }

    /// The registers that saved settings have a key for, each with that key: `name`, or for an
    /// element of a `{…}` array `name.0`.
    pub fn saved_keys(&self) -> Vec<(String, Register)> {
        let mut keys = Vec::new();
        for register in &self.registers {
            if register.has_rows {
                let key = |index| format!("{}.{index}", register.name());
                keys.extend(register.parts().enumerate().map(|(index, part)| (key(index), part)));
            } else {
                keys.push((register.name().into(), register.clone()));
            }
        }
        keys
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

    /// How many blocks of flash may be sent before one is acknowledged, if the map says.
    pub fn batch_size(&self) -> Option<u8> {
        self.batch_size
    }
}

/// The register or the part that `name` stands for, if it begins with the name of one of `registers`.
fn find(registers: &[Register], name: &str) -> Option<Result<Register>> {
    // Names may end in brackets themselves, so the longest one wins. A part is at most two deep.
    let mut base = name;
    let mut indices = Vec::new();
    while indices.len() <= 2 {
        if let Some(register) = registers.iter().find(|register| register.name() == base) {
            return Some(
                indices.iter().try_rfold(register.clone(), |whole, &index| whole.part(index)),
            );
        }
        let (rest, index) = base.strip_suffix(']')?.rsplit_once('[')?;
        indices.push(index.parse().ok()?);
        base = rest;
    }
    None
}

fn is_flag_named(register: &Register, names: &[&str]) -> bool {
    register.size() == 1
        && names
            .contains(&register.name().replace([' ', '_', '-'], "").to_ascii_lowercase().as_str())
}

fn is_in(groups: &[Range<usize>], register: &Register) -> bool {
    let span = register.span();
    groups.is_empty()
        || groups.iter().any(|group| group.start <= span.start && span.end <= group.end)
}
