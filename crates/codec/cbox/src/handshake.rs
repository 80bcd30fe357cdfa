//! What a controller says about itself.

use std::fmt;

const REASONS: [&str; 15] = [
    "NONE",
    "UNKNOWN",
    "PIN_RESET",
    "POWER_MANAGEMENT",
    "POWER_DOWN",
    "POWER_BROWNOUT",
    "WATCHDOG",
    "UPDATE",
    "UPDATE_ERROR",
    "UPDATE_TIMEOUT",
    "FACTORY_RESET",
    "SAFE_MODE",
    "DFU_MODE",
    "PANIC",
    "USER",
];
/// Firmware from this date on numbers its reset reasons anew.
const NEW_REASONS_SINCE: &str = "2026-07-07";
const NEW_REASONS: [&str; 24] = [
    "UNKNOWN",
    "POWER_ON",
    "EXTERNAL",
    "SOFTWARE",
    "PANIC",
    "INTERRUPT_WDT",
    "TASK_WDT",
    "OTHER_WDT",
    "DEEP_SLEEP",
    "BROWNOUT",
    "SDIO",
    "USB",
    "JTAG",
    "EFUSE",
    "POWER_GLITCH",
    "CPU_LOCKUP",
    "FIRMWARE_UPDATE",
    "FIRMWARE_UPDATE_FAILED",
    "FIRMWARE_UPDATE_TIMEOUT",
    "FACTORY_RESET",
    "SAFE_MODE",
    "DFU_MODE",
    "USER_REQUESTED",
    "FIRMWARE_UPDATE_ABORTED",
];
const DATA: [&str; 9] = [
    "NOT_SPECIFIED",
    "WATCHDOG",
    "CBOX_RESET",
    "CBOX_FACTORY_RESET",
    "FIRMWARE_UPDATE_FAILED",
    "LISTENING_MODE_EXIT",
    "FIRMWARE_UPDATE_SUCCESS",
    "OUT_OF_MEMORY",
    "FIRMWARE_UPDATE_TCP_SERVER_FAILED",
];

/// The build that a controller runs. It is the whole of the updater's handshake.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Firmware {
    /// The short hash of the firmware.
    pub version: String,
    /// The short hash of its schema.
    pub proto_version: String,
    /// The date of the firmware.
    pub date: String,
    /// The date of its schema.
    pub proto_date: String,
    /// The version of the system layer.
    pub system_version: String,
    /// `photon`, `p1`, `esp32`, `gcc`, or another.
    pub platform: String,
}

impl Firmware {
    /// Takes the six fields in the order of the handshake.
    pub fn new(fields: [&str; 6]) -> Self {
        let [version, proto_version, date, proto_date, system_version, platform] =
            fields.map(String::from);
        Self { version, proto_version, date, proto_date, system_version, platform }
    }

    /// Whether it is a Spark 2 or 3, which updates by YMODEM and has no variables.
    pub fn is_spark_2_or_3(&self) -> bool {
        matches!(self.platform.as_str(), "photon" | "p1")
    }

    fn reasons(&self) -> impl Iterator<Item = (u8, &'static str)> {
        let (names, step): (&[_], _) = if self.date.as_str() >= NEW_REASONS_SINCE {
            (&NEW_REASONS, 1)
        } else {
            (&REASONS, 10)
        };
        (0..=u8::MAX).step_by(step).zip(names.iter().copied())
    }
}

/// The fields, joined by commas.
impl fmt::Display for Firmware {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { version, proto_version, date, proto_date, system_version, platform } = self;
        write!(f, "{version},{proto_version},{date},{proto_date},{system_version},{platform}")
    }
}

/// A reset reason or its data. It shows as its name, or in hex if it has none.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ResetCode {
    number: u8,
    name: Option<&'static str>,
}

impl ResetCode {
    /// Reads hex, or a name in `table`.
    fn parse(text: &str, table: impl IntoIterator<Item = (u8, &'static str)>) -> Option<Self> {
        let number = u8::from_str_radix(text, 16).ok();
        let known = table.into_iter().find(|(known, name)| Some(*known) == number || *name == text);
        Some(Self {
            number: number.or(known.map(|known| known.0))?,
            name: known.map(|known| known.1),
        })
    }

    /// The number on the wire.
    pub fn number(self) -> u8 {
        self.number
    }

    /// The name, such as `WATCHDOG`, if the number is known.
    pub fn name(self) -> Option<&'static str> {
        self.name
    }
}

impl fmt::Display for ResetCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name {
            Some(name) => f.write_str(name),
            None => write!(f, "{:02X}", self.number),
        }
    }
}

/// The event that a controller sends on connecting, on VERSION and after a reboot.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Handshake {
    /// Its build.
    pub firmware: Firmware,
    /// Why it last restarted.
    pub reset_reason: ResetCode,
    /// More on that.
    pub reset_data: ResetCode,
    /// Its id, in lower case.
    pub device_id: String,
}

impl Handshake {
    /// The reset codes are hex or names; `None` if one is neither.
    pub fn new(
        firmware: Firmware,
        reset_reason: &str,
        reset_data: &str,
        device_id: &str,
    ) -> Option<Self> {
        Some(Self {
            reset_reason: ResetCode::parse(reset_reason, firmware.reasons())?,
            reset_data: ResetCode::parse(reset_data, (0..).zip(DATA))?,
            device_id: device_id.to_ascii_lowercase(),
            firmware,
        })
    }
}
