//! Sequence blocks, run by the engine of `wirestack-sequence`.

use std::time::Duration;

use wirestack_cbox::{
    Mask, Translator,
    proto::blox::{sequence, setpoint_profile},
    sequence::{
        Action, Blocks, DigitalState, Engine, Fault, Link, Now, Observation, Role, Status,
        StoreMode, Timestamp, Variables,
    },
};

use super::{
    content::Fields,
    live::SCALE,
    store::{Block, Store},
};

/// How long a sequence stays on one instruction before its progress goes to flash.
const SAVE_AFTER: Duration = Duration::from_secs(60);
const STEP: Duration = Duration::from_secs(1);
/// A longer absence is caught up with in coarser steps.
const MAX_STEPS: u32 = 10_000;

impl Block {
    /// Hands a write on to the engine or the variables.
    pub(super) fn follow_write(&mut self, mask: &Mask) {
        let translator = Translator::default();
        if self.is(&["Variables"]) {
            let held = self.variables.get_or_insert_default();
            let now = self
                .content
                .transcode_to()
                .ok()
                .and_then(|block| translator.variables(&block).ok())
                .unwrap_or_default();
            let names: Vec<_> =
                held.iter().chain(now.iter()).map(|(name, _)| name.clone()).collect();
            held.patch(names.into_iter().map(|name| (name.clone(), now.get(&name).cloned())));
        }
        let Some(Ok(block)) =
            self.is(&["Sequence"]).then(|| self.content.transcode_to::<sequence::Block>())
        else {
            return;
        };
        let engine = self.engine.get_or_insert_default();
        if mask.includes(&[2]) {
            engine.replace(
                block
                    .instructions
                    .iter()
                    .map(|encoded| translator.instruction(encoded).ok())
                    .collect(),
            );
        }
        if block.override_state && mask.includes(&[4]) {
            engine.skip_to(block.active_instruction as usize);
        }
        engine.set_enabled(block.enabled);
        engine.reload();
    }

    pub(super) fn reboot(&mut self) {
        let mode =
            self.content.number("storeMode").and_then(|mode| StoreMode::from_number(mode as i32));
        if let Some(engine) = &mut self.engine {
            engine.reboot(mode.unwrap_or_default());
            self.content.set("enabled", engine.is_enabled().into());
        }
    }

    pub(super) fn sequence_fields(&self) -> Vec<(&'static str, Option<i64>)> {
        let fields = |engine: &Engine| {
            [
                ("activeInstruction", engine.index() as i64),
                ("status", engine.status() as i64),
                ("error", engine.fault().map_or(0, |fault| fault as i64)),
                ("elapsed", engine.elapsed().as_millis() as i64),
            ]
        };
        self.engine.iter().flat_map(fields).map(|(name, value)| (name, Some(value))).collect()
    }
}

impl Store {
    /// Lets the time pass until `now`.
    pub(super) fn advance(&mut self, now: Duration) {
        let step = (now.saturating_sub(self.now) / MAX_STEPS).max(STEP);
        while self.run_sequences() && self.now < now {
            self.now = now.min(self.now + step);
            self.settle_claims();
        }
        self.now = now;
        self.settle_claims();
    }

    /// Runs each sequence until it waits, and says whether any has more to do.
    pub(super) fn run_sequences(&mut self) -> bool {
        let ids: Vec<_> = self
            .blocks
            .iter()
            .filter(|(_, block)| block.engine.is_some())
            .map(|(id, _)| *id)
            .collect();
        for &id in &ids {
            // Bounded, because a sequence that starts itself never waits.
            (0..1000).find(|_| self.update_sequence(id) != Status::Next);
        }
        ids.iter()
            .filter_map(|id| self.blocks[id].engine.as_ref())
            .any(|engine| engine.is_enabled() && engine.status() != Status::End)
    }

    pub(super) fn update_sequence(&mut self, id: u32) -> Status {
        let Some(mut engine) = self.blocks.get_mut(&id).and_then(|block| block.engine.take())
        else {
            return Status::Unknown;
        };
        let (before, now) = (engine.elapsed(), Now::new(self.now, self.utc()));
        engine.update(now, &mut View { store: self, own: id });
        let (status, is_settled) =
            (engine.status(), before < SAVE_AFTER && engine.elapsed() >= SAVE_AFTER);
        if let Some(block) = self.blocks.get_mut(&id) {
            block.content.set("enabled", engine.is_enabled().into());
            block.engine = Some(engine);
        }
        if is_settled {
            self.save_all();
        }
        status
    }
}

struct View<'a> {
    store: &'a mut Store,
    own: u32,
}

fn id_of(link: &Link) -> u32 {
    if let Link::Id(id) = link { *id } else { 0 }
}

impl Blocks for View<'_> {
    fn observe(&self, target: &Link, role: Role) -> Option<Observation> {
        let (store, id) = (&*self.store, id_of(target));
        let block = store.blocks.get(&id).filter(|block| block.is(role.interfaces()))?;
        let (value, setting) = if role == Role::Sensor {
            (store.temperature(id, true), None)
        } else {
            store.setpoint(id)
        };
        let mut seen = Observation::default();
        seen.is_enabled = block.content.flag("enabled");
        (seen.value, seen.setting) =
            (value.map(|raw| raw as f64 / SCALE), setting.map(|raw| raw as f64 / SCALE));
        if block.is(&["ActuatorDigitalInterface"]) {
            seen.desired_state = DigitalState(store.desired(id).unwrap_or(0) as u32);
        }
        seen.state = seen.desired_state;
        seen.status = block.engine.as_ref().map(Engine::status).unwrap_or_default();
        if role == Role::Profile {
            let profile: setpoint_profile::Block = block.content.transcode_to().ok()?;
            seen.end = profile
                .points
                .last()
                .map(|last| Timestamp(profile.start.saturating_add(last.time)));
        }
        Some(seen)
    }

    fn act(&mut self, target: &Link, action: Action) {
        let Some(Block { content, engine, .. }) = self.store.blocks.get_mut(&id_of(target)) else {
            return;
        };
        match action {
            Action::Enable(on) => {
                content.set("enabled", on.into());
                engine.iter_mut().for_each(|engine| engine.set_enabled(on));
            }
            Action::Set(setting) => content.set("storedSetting", (setting * SCALE).round() as i64),
            Action::Switch(state) => content.set("storedState", state.0.into()),
            Action::StartProfile(time) => content.set("start", time.0.into()),
            Action::StartSequence => engine.iter_mut().for_each(|engine| engine.skip_to(0)),
            _ => {}
        }
        if matches!(action, Action::Set(_) | Action::Switch(_)) {
            content.set("settingMode", 0);
        }
        self.store.settle_claims();
    }

    fn variables(&self) -> Result<&Variables, Fault> {
        if self.store.handshake.firmware.is_spark_2_or_3() {
            return Err(Fault::VariablesNotSupported);
        }
        let linked = self
            .store
            .blocks
            .get(&self.own)
            .and_then(|own| self.store.blocks.get(&own.content.link("variablesId")));
        linked.and_then(|block| block.variables.as_ref()).ok_or(Fault::UndefinedVariable)
    }

    fn is_self(&self, target: &Link) -> bool {
        id_of(target) == self.own
    }
}
