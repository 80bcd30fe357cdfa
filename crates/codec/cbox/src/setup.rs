//! Blocks as the Sequence checker and its rehearsals see them.

use std::time::Duration;

use serde_json::Value;
use wirestack_core::Result;
use wirestack_sequence::{
    Block, DigitalState, Engine, Link, Model, Role, Seconds, Setup, TempUnit, Timestamp,
};

use crate::{
    Payload, ReadMode, Translator,
    proto::blox::{sequence, setpoint_profile, setpoint_sensor_pair, variables},
};

const SCALE: f64 = 4096.0;

impl Translator {
    /// The model of a controller that holds `blocks`, which come from a read or from a backup.
    pub fn setup(&self, blocks: &[Payload]) -> Setup {
        let celsius = self.clone().with_unit(TempUnit::Celsius);
        Setup::new(blocks.iter().map(|payload| {
            let name = self.names().name(payload.id()).unwrap_or(&payload.name);
            let interfaces = self
                .schema()
                .block(payload.kind())
                .map(|info| info.interfaces())
                .unwrap_or_default();
            let block = Block::new(payload.block_id, name, self.schema().type_name(payload.kind()))
                .with_interfaces(interfaces);
            let data = celsius.to_json(payload, ReadMode::Default)["data"].take();
            // A backup leaves out what is false, which the mask then shows as null.
            let is_off = |key: &str| data.get(key).is_some_and(|flag| *flag != true);
            let model = if block.can(Role::Sensor) {
                if is_off("connected") {
                    Model::Disconnected
                } else {
                    Model::Sensor(
                        data["value"]["value"].as_f64().or(data["setting"]["value"].as_f64()),
                    )
                }
            } else if block.can(Role::Digital) {
                let state = data["state"].as_str().or(data["storedState"].as_str());
                Model::Digital(
                    state.and_then(|state| state.parse().ok()).unwrap_or(DigitalState::INACTIVE),
                )
            } else {
                self.model(payload).unwrap_or(Model::Inert)
            };
            with_relations(block, &data).enabled(!is_off("enabled")).with_model(model)
        }))
    }

    /// An engine with the script and the position of a Sequence block.
    pub fn engine(&self, block: &sequence::Block) -> Engine {
        let mut engine = Engine::default();
        engine.replace(block.instructions.iter().map(|line| self.instruction(line).ok()).collect());
        engine.skip_to(block.active_instruction as usize);
        engine.set_enabled(block.enabled);
        engine
    }

    fn model(&self, payload: &Payload) -> Result<Model> {
        if let Ok(pair) = payload.block::<setpoint_sensor_pair::Block>() {
            return Ok(Model::Setpoint {
                sensor: Link::Id(pair.sensor_id),
                setting: f64::from(pair.stored_setting) / SCALE,
            });
        }
        if let Ok(profile) = payload.block::<setpoint_profile::Block>() {
            return Ok(Model::Profile {
                target: Link::Id(profile.target_id),
                start: Timestamp(profile.start),
                points: profile.line(),
            });
        }
        if let Ok(block) = payload.block::<sequence::Block>() {
            return Ok(Model::Sequence {
                engine: self.engine(&block).into(),
                variables: Link::Id(block.variables_id),
            });
        }
        self.variables(&payload.block::<variables::Block>()?).map(Model::Variables)
    }
}

/// Adds what a block drives, what it follows, and how it can fall silent. `data` is its JSON.
fn with_relations(mut block: Block, data: &Value) -> Block {
    let link = |key: &str| data[key]["id"].as_str()?.parse::<Link>().ok();
    if let Some(output) = ["outputId", "actuatorId", "targetId"].into_iter().find_map(link) {
        block = block.with_output(output);
    }
    if let Some(input) = link("inputId") {
        block = block.with_input(input);
    }
    if let Some(seconds @ 1..) = data["timeout"]["value"].as_u64() {
        block = block.with_timeout(Duration::from_secs(seconds));
    }
    block.claimed(data["settingMode"] == "CLAIMED")
}

impl setpoint_profile::Block {
    /// Its points in °C, as [`Model::interpolate`] takes them.
    pub fn line(&self) -> Vec<(Seconds, f64)> {
        let celsius = |point: &setpoint_profile::Point| {
            point.temperature_oneof.map_or(
                0.0,
                |setpoint_profile::point::TemperatureOneof::Temperature(raw)| {
                    f64::from(raw) / SCALE
                },
            )
        };
        self.points.iter().map(|point| (Seconds(point.time), celsius(point))).collect()
    }
}
