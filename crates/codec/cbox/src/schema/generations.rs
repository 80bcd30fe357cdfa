//! Which schema, and which rules, go with a firmware.

use std::sync::{Arc, LazyLock};

use super::Schema;
use crate::{Firmware, TypedBlock, proto::blox::sys_info};

/// How a firmware says that a field has no value, and which fields a write sets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rules {
    /// By a mask beside the content, as in 2024.
    Masked,
    /// By leaving the field out, as since September 2026. Lists have other tags there.
    Presence,
    /// It may be either. Only what means the same under both is read, so a measured zero shows as
    /// no value. A write is made in both ways at once.
    Unknown,
}

/// Proto hashes without a schema here, whose rules upstream's sources show. One date can have several.
const MASKED: [&str; 5] = ["3848e365", "c3763546", "0ed3826e", "5f8419f4", "058c8987"];
const PRESENCE: [&str; 3] = ["c1f698c5", "8434d4d4", "53bce500"];
/// Steps of development that mix the rules, or have a list at yet another tag.
const MIXED: [&str; 4] = ["cf919b79", "01bd2e62", "1806daea", "7af0c7e2"];
const FIRST_PRESENCE_DATE: &str = "2026-09-24";
/// From this hash and date on, `uptime` is in seconds, not milliseconds.
const UPTIME_IN_SECONDS: (&str, &str) = ("53bce500", "2026-10-22");

impl Rules {
    /// The rules of a firmware, by its proto hash, or else by its proto date.
    pub fn of(firmware: &Firmware) -> Self {
        let hash = firmware.proto_version.to_ascii_lowercase();
        let date = firmware.proto_date.as_str();
        let is_date = date.len() == FIRST_PRESENCE_DATE.len() && date.starts_with("20");
        match hash.as_str() {
            hash if hash == Schema::PROTO_VERSION || MASKED.contains(&hash) => Self::Masked,
            hash if hash == Schema::PRESENCE_VERSION || PRESENCE.contains(&hash) => Self::Presence,
            hash if MIXED.contains(&hash) => Self::Unknown,
            _ if date <= Schema::LAST_COMPATIBLE_DATE => Self::Masked,
            _ if is_date && date >= FIRST_PRESENCE_DATE => Self::Presence,
            _ => Self::Unknown,
        }
    }
}

impl Schema {
    /// The hash of the firmware schema that [`presence`](Self::presence) describes.
    pub const PRESENCE_VERSION: &str = "5bab8b2d";
    /// Its descriptor set, for reflection.
    pub const PRESENCE_DESCRIPTORS: &[u8] = include_bytes!("../generated/descriptors-5bab8b2d.bin");

    /// The schema of September 2026.
    pub fn presence() -> &'static Self {
        static PRESENCE: LazyLock<Schema> = LazyLock::new(|| {
            Schema::from_descriptors(Schema::PRESENCE_DESCRIPTORS)
                .expect("the built-in descriptors are tested")
        });
        &PRESENCE
    }

    /// The built-in schema that is nearest to a firmware's, if that follows `rules`.
    pub fn for_firmware(firmware: &Firmware, rules: Rules) -> Self {
        let (nearest, version) = match rules {
            Rules::Masked => (Self::builtin(), Self::PROTO_VERSION),
            _ => (Self::presence(), Self::PRESENCE_VERSION),
        };
        let hash = firmware.proto_version.to_ascii_lowercase();
        if hash == version && rules == nearest.rules {
            return nearest.clone();
        }
        let has_seconds =
            hash == UPTIME_IN_SECONDS.0 || firmware.proto_date.as_str() >= UPTIME_IN_SECONDS.1;
        let nearest = if rules == Rules::Presence && has_seconds {
            Self::with_uptime_in_seconds()
        } else {
            nearest
        };
        Self { rules, stands_in_for: Some(hash.into()), ..nearest.clone() }
    }

    fn with_uptime_in_seconds() -> &'static Self {
        static LATER: LazyLock<Schema> = LazyLock::new(|| {
            let mut schema = Schema::presence().clone();
            if let Some(message) = schema.block(sys_info::Block::TYPE).map(|info| info.message) {
                let fields = Arc::make_mut(&mut schema.types).messages[message].fields.iter_mut();
                fields
                    .filter(|field| field.name == "uptime")
                    .for_each(|field| field.meaning.scale = 1);
            }
            schema
        });
        &LATER
    }

    /// The rules that its firmware follows.
    pub fn rules(&self) -> Rules {
        self.rules
    }

    /// The proto hash of its firmware, if that has a schema of its own which this only comes near.
    pub fn stands_in_for(&self) -> Option<&str> {
        self.stands_in_for.as_deref()
    }

    /// The built-in schema of the other generation.
    pub(crate) fn other_generation(&self) -> &'static Self {
        if self.rules == Rules::Masked { Self::presence() } else { Self::builtin() }
    }
}
