//! Which block drives which. A block that its claimer lets go of stays off until it is set again.

use prost_reflect::DynamicMessage;
use wirestack_cbox::proto::blox::claims::SettingMode;

use super::{
    content::Fields,
    live::{SCALE, constrained},
    store::{Block, Store},
};

/// The links by which a PID, a PWM, and a profile, offset or logic block name what they drive.
const OUTPUTS: [&str; 3] = ["outputId", "actuatorId", "targetId"];
const FULL_DUTY: i64 = 100 * SCALE as i64;
/// Longer than any real chain of claims, and it ends one that goes round in a circle.
const MAX_CHAIN: u32 = 8;

impl Store {
    /// The block that `claimer` drives now.
    fn output(&self, claimer: &Block) -> Option<u32> {
        let mut links = OUTPUTS.iter().map(|name| claimer.content.link(name));
        let id = links.find(|id| *id != 0).filter(|_| claimer.content.flag("enabled"))?;
        let is_idle = claimer.is(&["SetpointProfile"]) && self.profile_setting(claimer).is_none();
        (!is_idle && self.blocks.get(&id)?.is(&["ClaimableInterface"])).then_some(id)
    }

    /// Works out the claims anew, and marks each block that is claimed.
    pub(super) fn settle_claims(&mut self) {
        // Of two claimers, the one with the lower id wins.
        let claimers = self.blocks.iter().rev();
        self.claims = claimers.filter_map(|(id, block)| Some((self.output(block)?, *id))).collect();
        for id in self.claims.keys().copied().collect::<Vec<_>>() {
            if let Some(block) =
                self.blocks.get_mut(&id).filter(|block| !block.content.flag("settingMode"))
            {
                block.content.set("settingMode", SettingMode::Claimed as i64);
                self.save(id);
            }
        }
    }

    /// The setting or the state that a block is meant to have, if any.
    pub(super) fn desired(&self, id: u32) -> Option<i64> {
        self.desired_within(id, 0)
    }

    fn desired_within(&self, id: u32, depth: u32) -> Option<i64> {
        let content = &self.blocks.get(&id).filter(|_| depth < MAX_CHAIN)?.content;
        if content.number("enabled") == Some(0) {
            return None;
        }
        let Some((&claimer_id, claimer)) =
            self.claims.get(&id).and_then(|id| self.blocks.get_key_value(id))
        else {
            let stored = content.number("storedSetting").or(content.number("storedState"));
            return stored.filter(|_| !content.flag("settingMode"));
        };
        let own = &claimer.content;
        let setting = || Some(constrained(own, self.desired_within(claimer_id, depth + 1)?));
        if claimer.is(&["SetpointProfile"]) {
            self.profile_setting(claimer)
        } else if claimer.is(&["Pid"]) {
            self.pid_output(own, depth + 1)
        } else if claimer.is(&["ActuatorOffset"]) {
            Some(self.desired_within(own.link("referenceId"), depth + 1)? + setting()?)
        } else {
            // A logic block has no setting, since the simulator does not evaluate expressions.
            let period = own.number("period").unwrap_or(0).max(1);
            let phase = self.now.as_millis() as i64 % period;
            Some((phase * FULL_DUTY < setting()?.clamp(0, FULL_DUTY) * period).into())
        }
    }

    /// Only the proportional term, within what a PWM takes.
    pub(super) fn pid_output(&self, pid: &DynamicMessage, depth: u32) -> Option<i64> {
        let input = pid.link("inputId");
        let value = self.temperature(self.blocks.get(&input)?.content.link("sensorId"), true)?;
        let error = self.desired_within(input, depth + 1)? - value;
        Some((error.saturating_mul(pid.number("kp")?) / SCALE as i64).clamp(0, FULL_DUTY))
    }
}
