//! Saving a node's settings, and putting them back.

use std::fmt;

use wirestack_cdnet::{Register, RegisterMap, SavedSettings};
use wirestack_core::{
    Error, Result, Safety, Stop,
    text::{self, quoted},
};

use crate::Client;

/// Why an import leaves a register alone, unless it is [included](ImportOptions::including).
/// A map does not mark such registers, so they are known by the names that dukelec's maps use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Caution {
    /// It says what the firmware is, or the map does not offer to write it.
    ReadOnly,
    /// It is the node's address.
    Address,
    /// It is a baud rate, or the mode of the bus.
    Baud,
    /// Writing it sets something off, such as a reboot or a waveform.
    Action,
    /// It can start a motor.
    Motion,
    /// It was [excluded](ImportOptions::excluding).
    Excluded,
}

const IDENTITY: [&str; 3] = ["magic_code", "conf_ver", "conf_from"];
const ADDRESS: [&str; 5] = ["bus_cfg_mac", "bus_mac", "mac", "bus_net", "net"];
const MOTION: [&str; 8] = [
    "state",
    "target",
    "tp_pos",
    "tc_pos",
    "cali_run",
    "lim_cali",
    "cali_current",
    "cali_angle_speed_tgt",
];

impl Caution {
    /// The name in JSON and on the command line, such as `motion`.
    pub fn name(self) -> &'static str {
        match self {
            Self::ReadOnly => "read-only",
            Self::Address => "address",
            Self::Baud => "baud",
            Self::Action => "actions",
            Self::Motion => "motion",
            Self::Excluded => "excluded",
        }
    }

    pub(crate) fn of(register: &Register, map: &RegisterMap) -> Option<Self> {
        let name = register.name().split('[').next().unwrap_or_default().to_ascii_lowercase();
        let name = name.as_str();
        let mut waveforms = (0..map.waveform_count()).filter_map(|index| map.waveform(index).ok());
        if IDENTITY.contains(&name) || !map.is_in_write_group(register) {
            Some(Self::ReadOnly)
        } else if map.is_action(register)
            || waveforms.any(|plot| plot.switch().span() == register.span())
        {
            Some(Self::Action)
        } else if ADDRESS.contains(&name) {
            Some(Self::Address)
        } else if name.contains("baud") || name == "bus_cfg_mode" {
            Some(Self::Baud)
        } else {
            // The `cal_` registers are the inputs of the control loops.
            (MOTION.contains(&name) || name.starts_with("cal_")).then_some(Self::Motion)
        }
    }
}

impl fmt::Display for Caution {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// Which registers an import writes beyond the plain settings, and which it never does.
#[derive(Debug, Clone, Default)]
pub struct ImportOptions {
    included: Vec<String>,
    excluded: Vec<String>,
}

impl ImportOptions {
    /// Also writes a register, or a kind of them: `address`, `baud`, `actions` or `motion`.
    #[must_use]
    pub fn including(mut self, name: &str) -> Self {
        self.included.push(name.into());
        self
    }

    /// Leaves a register alone.
    #[must_use]
    pub fn excluding(mut self, name: &str) -> Self {
        self.excluded.push(name.into());
        self
    }

    fn check(&self, map: &RegisterMap) -> Result<()> {
        let kinds =
            [Caution::Address, Caution::Baud, Caution::Action, Caution::Motion].map(Caution::name);
        let registers = self.included.iter().filter(|name| !kinds.contains(&name.as_str()));
        match registers.chain(&self.excluded).find(|name| map.resolve(name).is_err()) {
            Some(name) => {
                let known = map.registers().iter().map(Register::name).chain(kinds);
                Err(text::unknown("register or kind", name, known))
            }
            None => Ok(()),
        }
    }

    fn caution(&self, register: &Register, map: &RegisterMap) -> Option<Caution> {
        let is_named = |name: &String| {
            map.resolve(name).is_ok_and(|named| named.span().contains(&register.span().start))
        };
        if self.excluded.iter().any(is_named) {
            return Some(Caution::Excluded);
        }
        let caution = Caution::of(register, map)?;
        let is_included = self.included.iter().any(|name| name == caution.name() || is_named(name));
        (!is_included).then_some(caution)
    }
}

/// A register that a file has otherwise than the node.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// Its key in the file.
    pub key: String,
    /// What the node holds, as it is displayed.
    pub held: String,
    /// What the file has.
    pub wanted: String,
    /// Why it is left alone, if it is.
    pub left_alone: Option<Caution>,
    register: Register,
    held_bytes: Vec<u8>,
    wanted_bytes: Vec<u8>,
}

/// An import that has been checked and not begun. [`Client::plan_import`] makes one.
#[derive(Debug)]
pub struct Import {
    client: Client,
    changes: Vec<Change>,
    unknown_keys: Vec<String>,
}

impl Client {
    /// Reads every register that the map's read groups cover, as cdbus_gui's export does. That
    /// includes live values, such as a position.
    pub async fn export(&self) -> Result<SavedSettings> {
        let keys = self.map.saved_keys().into_iter();
        let (keys, registers): (Vec<_>, Vec<_>) =
            keys.filter(|(_, register)| self.map.is_in_read_group(register)).unzip();
        let values = registers.iter().zip(self.read_each(&registers).await?);
        let shown = values.map(|(register, bytes)| register.display(&bytes));
        keys.into_iter().zip(shown).map(|(key, shown)| Ok((key, shown?))).collect()
    }

    /// Checks all of `saved` against the map, compares it with the node, and changes nothing.
    ///
    /// # Errors
    /// [`Error::Input`] names the first value that does not fit its register. Keys that the map
    /// lacks suggest another firmware, and need [`Safety::Force`] to be passed over.
    pub async fn plan_import(
        &self,
        saved: &SavedSettings,
        options: &ImportOptions,
        safety: Safety,
    ) -> Result<Import> {
        options.check(&self.map)?;
        let known = self.map.saved_keys();
        let mut changes = Vec::new();
        let mut unknown_keys = Vec::new();
        for (key, wanted) in saved.entries() {
            let Some((_, register)) = known.iter().find(|(name, _)| name == key.trim()) else {
                unknown_keys.push(key.to_owned());
                continue;
            };
            let left_alone = options.caution(register, &self.map);
            let wanted_bytes = match register.encode_displayed(wanted) {
                Ok(bytes) => bytes,
                // A live value may well be NaN. As it is not written, its text is all that is needed.
                Err(_) if left_alone.is_some() || is_not_finite(wanted) => Vec::new(),
                Err(error) => return Err(error.at(quoted(key))),
            };
            changes.push(Change {
                key: key.into(),
                held: String::new(),
                wanted: wanted.into(),
                left_alone: left_alone.or(wanted_bytes.is_empty().then_some(Caution::ReadOnly)),
                register: register.clone(),
                held_bytes: Vec::new(),
                wanted_bytes,
            });
        }
        if changes.is_empty() {
            return Err(Error::input(
                "the map has none of the file's registers; give the node's `map`",
            ));
        }
        if let Some(first) = unknown_keys.first() {
            safety.guard(format_args!(
                "the map lacks {} of the file's registers, such as {}, so the file may be for other firmware",
                unknown_keys.len(),
                quoted(first)
            ))?;
        }
        let registers: Vec<_> = changes.iter().map(|change| change.register.clone()).collect();
        for (change, bytes) in changes.iter_mut().zip(self.read_each(&registers).await?) {
            change.held = change.register.display(&bytes)?;
            change.held_bytes = bytes;
        }
        // Comparing what is displayed ignores padding, and the spelling of a number.
        changes.retain(|change| {
            change.register.display(&change.wanted_bytes).unwrap_or(change.wanted.clone())
                != change.held
        });
        // What moves or sets something off must find the other settings in place. A save goes
        // before a reboot, which would undo the rest.
        changes.sort_by_cached_key(|change| match Caution::of(&change.register, &self.map) {
            Some(Caution::Action) if change.register.offset() == self.map.reboot_offset() => 3,
            Some(Caution::Action) => 2,
            Some(Caution::Motion) => 1,
            _ => 0,
        });
        Ok(Import { client: self.clone(), changes, unknown_keys })
    }

    /// Has the node save its settings to flash. Until then, a reboot undoes every write.
    pub async fn save_settings(&self) -> Result<()> {
        let register = self.map.save_register().ok_or_else(no_save_register)?;
        self.write_register(register, &[1]).await.map(drop)
    }
}

pub(crate) fn no_save_register() -> Error {
    Error::input("the map has no register named `save_conf`")
}

fn is_not_finite(shown: &str) -> bool {
    shown.split(' ').any(|word| {
        word.parse::<f64>().is_ok_and(|number| !number.is_finite())
            && !word.contains(|c: char| c.is_ascii_digit())
    })
}

impl Import {
    /// Every difference, in the order of writing, with those that are left alone.
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    /// The file's keys that the map lacks, and that are passed over.
    pub fn unknown_keys(&self) -> &[String] {
        &self.unknown_keys
    }

    /// Writes and confirms each change that is not left alone, and returns how many there were.
    /// Nothing is [saved](Client::save_settings).
    ///
    /// # Errors
    /// After a failure or a `stop`, it puts back what it wrote, and fails with [`Error::Refused`].
    /// If it cannot, the error is [`Error::OutcomeUnknown`].
    pub async fn apply(&self, stop: &Stop) -> Result<usize> {
        let writes: Vec<_> =
            self.changes.iter().filter(|change| change.left_alone.is_none()).collect();
        for (done, change) in writes.iter().enumerate() {
            let (failure, touched) = match stop.check() {
                Err(interrupted) => (interrupted, done),
                Ok(()) => {
                    match self.client.write_register(&change.register, &change.wanted_bytes).await {
                        Ok(_) => continue,
                        Err(error @ (Error::Different(_) | Error::OutcomeUnknown(_))) => {
                            (error.at(quoted(&change.key)), done + 1)
                        }
                        Err(error) => (error.at(quoted(&change.key)), done),
                    }
                }
            };
            return Err(self.roll_back(&writes[..touched], failure).await);
        }
        Ok(writes.len())
    }

    async fn roll_back(&self, touched: &[&Change], failure: Error) -> Error {
        if touched.is_empty() {
            return failure;
        }
        let map = self.client.map();
        for change in touched.iter().rev().filter(|change| !map.is_action(&change.register)) {
            if let Err(second) =
                self.client.write_register(&change.register, &change.held_bytes).await
            {
                return Error::OutcomeUnknown(format!(
                    "the import failed: {failure}; and so did putting {} back: {second}; nothing was saved, so a reboot undoes it",
                    quoted(&change.key)
                ));
            }
        }
        if touched.iter().any(|change| map.is_action(&change.register)) {
            return failure
                .after_change("the settings were put back, but an action cannot be undone");
        }
        Error::refused(None, format_args!("the import failed, and was rolled back: {failure}"))
    }
}
