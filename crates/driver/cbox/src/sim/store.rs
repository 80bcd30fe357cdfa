//! The blocks in memory and in flash.

use std::{collections::BTreeMap, time::Duration};

use prost::Message;
use prost_reflect::{DynamicMessage, ReflectMessage};
use wirestack_cbox::{
    BlockId, BlockType, ErrorCode, Handshake, Mask, Payload, ReadMode, Schema, TypedBlock,
    proto::blox::{
        claims::SettingMode, display_settings, spark2_pins, spark3_pins, sys_info, wi_fi_settings,
    },
    sequence::{Engine, Timestamp, Variables},
};

use super::{
    content::{self, Fields},
    presence,
};

#[derive(Debug, Clone)]
pub(super) struct Block {
    pub(super) name: String,
    pub(super) kind: BlockType,
    /// The settings. What is measured is worked out on each read.
    pub(super) content: DynamicMessage,
    pub(super) engine: Option<Engine>,
    pub(super) variables: Option<Variables>,
    /// When the setting of an external sensor was last written.
    pub(super) fed_at: Option<Duration>,
}

impl Block {
    pub(super) fn new(name: &str, kind: BlockType, has_presence: bool) -> Option<Self> {
        Some(Self {
            name: name.into(),
            kind,
            content: DynamicMessage::new(content::descriptor(kind, has_presence)?),
            engine: None,
            variables: None,
            fed_at: None,
        })
    }

    /// Whether its type is one of `names`, or implements one.
    pub(super) fn is(&self, names: &[&str]) -> bool {
        Schema::builtin().block(self.kind).is_some_and(|info| {
            names.contains(&info.name())
                || info.interfaces().iter().any(|name| names.contains(&name.as_str()))
        })
    }
}

#[derive(Debug)]
pub(super) struct Store {
    pub(super) handshake: Handshake,
    /// Whether it is the firmware of 2026.
    pub(super) has_presence: bool,
    pub(super) blocks: BTreeMap<u32, Block>,
    pub(super) flash: BTreeMap<u32, Payload>,
    pub(super) rng: fastrand::Rng,
    pub(super) now: Duration,
    booted_at: Duration,
    /// The time of day at which `now` was zero, unless the clock is unset.
    epoch: Option<i64>,
    /// Whether the clock is set from the network after a boot.
    has_time_server: bool,
    /// For each claimed block, its claimer.
    pub(super) claims: BTreeMap<u32, u32>,
}

impl Store {
    pub(super) fn new(handshake: Handshake, has_presence: bool, seed: u64) -> Self {
        let mut store = Self {
            handshake,
            has_presence,
            blocks: BTreeMap::new(),
            flash: BTreeMap::new(),
            rng: fastrand::Rng::with_seed(seed),
            now: Duration::ZERO,
            booted_at: Duration::ZERO,
            epoch: Some(crate::now().0.into()),
            has_time_server: true,
            claims: BTreeMap::new(),
        };
        store.factory_reset();
        store
    }

    pub(super) fn factory_reset(&mut self) {
        let mut system = vec![
            (2, "SystemInfo", sys_info::Block::TYPE),
            (7, "DisplaySettings", display_settings::Block::TYPE),
        ];
        if self.handshake.firmware.is_spark_2_or_3() {
            let pins = if self.handshake.firmware.platform == "p1" {
                spark3_pins::Block::TYPE
            } else {
                spark2_pins::Block::TYPE
            };
            system.extend([
                (5, "WiFiSettings", wi_fi_settings::Block::TYPE),
                (19, "SparkPins", pins),
            ]);
        }
        self.blocks = system
            .into_iter()
            .filter_map(|(id, name, kind)| Some((id, Block::new(name, kind, self.has_presence)?)))
            .collect();
        self.flash.clear();
        self.save_all();
    }

    pub(super) fn uptime(&self) -> Duration {
        self.now - self.booted_at
    }

    pub(super) fn utc(&self) -> Option<Timestamp> {
        self.utc_at(self.now)
    }

    pub(super) fn utc_at(&self, time: Duration) -> Option<Timestamp> {
        (self.epoch? + time.as_secs() as i64).try_into().ok().map(Timestamp)
    }

    pub(super) fn lose_clock(&mut self) {
        self.epoch = None;
        self.has_time_server = false;
    }

    pub(super) fn boot(&mut self, handshake: Handshake) {
        (self.handshake, self.booted_at) = (handshake, self.now);
        self.epoch = self.epoch.filter(|_| self.has_time_server);
        self.blocks.clear();
        for (id, stored) in self.flash.clone() {
            if let Some((mut block, _)) = Block::new(&stored.name, stored.kind(), self.has_presence)
                .and_then(|block| self.written(block, &stored).ok())
            {
                block.reboot();
                self.blocks.insert(id, block);
            }
        }
        self.settle_claims();
        self.run_sequences();
    }

    pub(super) fn save(&mut self, id: u32) {
        match self.read(id, ReadMode::Stored) {
            Some(stored) => self.flash.insert(id, stored),
            None => self.flash.remove(&id),
        };
    }

    pub(super) fn save_all(&mut self) {
        self.blocks.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.save(id));
    }

    /// Puts a block in place with `payload` written to it, or changes nothing.
    pub(super) fn write(
        &mut self,
        id: u32,
        block: Block,
        payload: &Payload,
    ) -> Result<(), ErrorCode> {
        let (mut block, mask) = self.written(block, payload)?;
        if block.is(&["TempSensorExternal"]) && is_written(&block, &mask, "setting") {
            block.fed_at = Some(self.now);
        }
        // A time is taken only while the clock is unset.
        if let Some(time @ 1_000_000_000..) = block.content.number("systemTime") {
            self.epoch.get_or_insert(time - self.now.as_secs() as i64);
        }
        block.content.clear_field_by_name("systemTime");
        self.blocks.insert(id, block);
        self.settle_claims();
        self.update_sequence(id);
        self.save(id);
        Ok(())
    }

    pub(super) fn read(&self, id: u32, mode: ReadMode) -> Option<Payload> {
        let block = self.blocks.get(&id)?;
        let (mut content, invalid) = self.measure(id, block);
        if self.has_presence {
            presence::send(&mut content, &invalid);
        }
        match mode {
            ReadMode::Stored => {
                // This is what makes a restored sequence resume where it was.
                content.set("overrideState", 1);
                content::keep_only(&mut content, "stored");
            }
            // There, this number is the CHANGED mode. Every block counts as changed.
            ReadMode::Logged if self.has_presence => presence::keep_covered(&mut content),
            ReadMode::Logged => content::keep_only(&mut content, "logged"),
            _ => {}
        }
        let payload = Payload::from_bytes(block.kind, &content.encode_to_vec())
            .named(BlockId(id), if mode == ReadMode::Logged { "" } else { &block.name });
        let address =
            |name: &&str| Some(vec![content.descriptor().get_field_by_name(name)?.number()]);
        Some(payload.with_mask(match self.has_presence || mode == ReadMode::Stored {
            true => Mask::All,
            false => Mask::Exclusive(invalid.iter().filter_map(address).collect()),
        }))
    }

    /// The block after a write, and the fields that the write had.
    fn written(&self, mut block: Block, payload: &Payload) -> Result<(Block, Mask), ErrorCode> {
        let decode =
            |bytes: Vec<u8>| DynamicMessage::decode(block.content.descriptor(), &bytes[..]).ok();
        let decoded = payload.bytes().ok().and_then(decode);
        let mut given = decoded.filter(content::fits).ok_or(ErrorCode::NetworkDecodingError)?;
        let mask = if self.has_presence { presence::receive(&mut given) } else { payload.mask() };
        content::apply(&mut block.content, &given, &mask, &mut Vec::new());
        content::upgrade_constraints(&mut block.content);
        block.follow_write(&mask);
        let has = |name| is_written(&block, &mask, name);
        if (has("storedSetting") || has("storedState")) && !has("settingMode") {
            block.content.set("settingMode", SettingMode::Stored as i64);
        }
        for trigger in ["overrideState", "resetFilter", "integralReset", "password"] {
            block.content.clear_field_by_name(trigger);
        }
        Ok((block, mask))
    }
}

fn is_written(block: &Block, mask: &Mask, name: &str) -> bool {
    let field = block.content.descriptor().get_field_by_name(name);
    field.is_some_and(|field| mask.includes(&[field.number()]))
}
