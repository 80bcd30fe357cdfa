//! The status word of a battery.

use std::fmt;

/// Each bit's name, from bit 0.
const BITS: [&str; 14] = [
    "disconnected",
    "relay test",
    "ready",
    "calibrating upwards",
    "standby",
    "shut down",
    "precharge",
    "starting",
    "full",
    "empty",
    "calibrating downwards",
    "balancing",
    "error",
    "updating",
];
const CALIBRATION: u32 = 1 << 3 | 1 << 10;

/// The bits of `battery.status` or `battery.status2`. It is displayed as their names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct BatteryStatus(pub u32);

impl BatteryStatus {
    /// Whether a calibration is running. Some batteries keep both of its bits set in normal use,
    /// so it takes exactly one.
    pub fn is_calibrating(self) -> bool {
        (self.0 & CALIBRATION).count_ones() == 1
    }
}

impl fmt::Display for BatteryStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits = if self.is_calibrating() { self.0 } else { self.0 & !CALIBRATION };
        let name = |bit: usize| {
            BITS.get(bit).map_or_else(|| format!("bit {bit}"), |name| name.to_string())
        };
        let names: Vec<_> = (0..32).filter(|bit| bits >> bit & 1 == 1).map(name).collect();
        if names.is_empty() { f.write_str("normal") } else { f.write_str(&names.join(", ")) }
    }
}

#[test]
fn both_calibration_bits_are_no_calibration() {
    let names = [0, 1032, 1024, 2056].map(|bits| BatteryStatus(bits).to_string());
    assert_eq!(
        names,
        ["normal", "normal", "calibrating downwards", "calibrating upwards, balancing"]
    );
}
