//! What blocks measure. Values are in the wire's 4096ths. Nothing heats or cools.

use prost_reflect::{DynamicMessage, Value};
use wirestack_cbox::{
    proto::blox::{setpoint_profile, sys_info::Platform, temp_sensor_combi, temp_sensor_mock},
    sequence::Model,
};

use super::{
    content::Fields,
    store::{Block, Store},
};

pub(super) const SCALE: f64 = 4096.0;
pub(super) const PROBE_ADDRESS: u64 = 0x5a00_0000_c0ff_ee28;
const PROBE_READING: i64 = 79_872;

impl Store {
    /// The reading of a sensor. A combination of combinations has none, so that a cycle ends.
    pub(super) fn temperature(&self, id: u32, may_combine: bool) -> Option<i64> {
        let block = self.blocks.get(&id)?;
        let content = &block.content;
        if block.is(&["TempSensorMock"]) {
            let mock: temp_sensor_mock::Block = content.transcode_to().ok()?;
            let swing = |wave: &temp_sensor_mock::Fluctuation| {
                (f64::from(wave.amplitude)
                    * (self.now.as_millis() as f64 / f64::from(wave.period.max(1))
                        * std::f64::consts::TAU)
                        .sin()) as i64
            };
            mock.connected
                .then(|| i64::from(mock.setting) + mock.fluctuations.iter().map(swing).sum::<i64>())
        } else if block.is(&["TempSensorCombi"]) && may_combine {
            let combi: temp_sensor_combi::Block = content.transcode_to().ok()?;
            let readings: Vec<_> =
                combi.sensors.iter().filter_map(|id| self.temperature(*id, false)).collect();
            match combi.combine_func {
                1 => readings.into_iter().min(),
                2 => readings.into_iter().max(),
                _ => readings.iter().sum::<i64>().checked_div(readings.len() as i64),
            }
        } else if block.is(&["TempSensorExternal"]) {
            let timeout = content.number("timeout").filter(|seconds| *seconds > 0);
            let age = (self.now - block.fed_at?).as_millis() as i64;
            let is_fresh = timeout.is_none_or(|seconds| age <= seconds * 1000);
            content.number("setting").filter(|_| content.flag("enabled") && is_fresh)
        } else {
            content
                .number("offset")
                .filter(|_| content.number("address") == Some(PROBE_ADDRESS.cast_signed()))
                .map(|offset| PROBE_READING + offset)
        }
    }

    pub(super) fn profile_setting(&self, block: &Block) -> Option<i64> {
        let profile: setpoint_profile::Block = block.content.transcode_to().ok()?;
        let age = i64::from(self.utc()?.0) - i64::from(profile.start);
        Model::interpolate(&profile.line(), age)
            .filter(|_| profile.enabled)
            .map(|celsius| (celsius * SCALE) as i64)
    }

    /// The value and the setting of a setpoint.
    pub(super) fn setpoint(&self, id: u32) -> (Option<i64>, Option<i64>) {
        let Some(Block { content, .. }) =
            self.blocks.get(&id).filter(|block| block.is(&["SetpointSensorPair"]))
        else {
            return (None, None);
        };
        (self.temperature(content.link("sensorId"), true), self.desired(id))
    }

    /// The content with its read-only fields filled in, and the names of those that have no value.
    pub(super) fn measure(&self, id: u32, block: &Block) -> (DynamicMessage, Vec<&'static str>) {
        let mut content = block.content.clone();
        let mut values = if block.is(&["TempSensorInterface"]) {
            let fed_at = block.fed_at.and_then(|time| self.utc_at(time));
            content.set("lastUpdated", fed_at.map_or(0, |time| time.0.into()));
            vec![("value", self.temperature(id, true))]
        } else if block.is(&["SetpointSensorPair"]) {
            let (value, setting) = self.setpoint(id);
            vec![
                ("value", value),
                ("valueUnfiltered", value),
                ("setting", setting),
                ("desiredSetting", setting),
            ]
        } else if block.is(&["SetpointProfile"]) {
            vec![("setting", self.profile_setting(block))]
        } else if block.is(&["ActuatorDigitalInterface"]) {
            let desired = self.desired(id);
            vec![("state", desired.or(Some(0))), ("desiredState", desired)]
        } else if block.is(&["ActuatorAnalogInterface"]) {
            let desired = self.desired(id);
            let setting = desired.map(|desired| constrained(&content, desired));
            vec![("desiredSetting", desired), ("setting", setting), ("value", setting)]
        } else if block.is(&["Pid"]) {
            let (value, setting) = self.setpoint(content.link("inputId"));
            let error = setting.zip(value).map(|(setting, value)| setting - value);
            let is_active = content.flag("enabled") && error.is_some();
            let output = self.pid_output(&content, 0).filter(|_| is_active);
            vec![
                ("p", output.or(Some(0))),
                ("outputSetting", output),
                ("outputValue", output),
                ("inputValue", value),
                ("inputSetting", setting),
                ("error", error.or(Some(0))),
                ("active", Some(is_active.into())),
            ]
        } else if block.is(&["SysInfo"]) {
            self.describe_system(&mut content)
        } else {
            block.sequence_fields()
        };
        values.extend(self.claims.get(&id).map(|&claimer| ("claimedBy", Some(claimer.into()))));
        values.iter().for_each(|(name, value)| content.set(name, value.unwrap_or(0)));
        (
            content,
            values.into_iter().filter(|(_, value)| value.is_none()).map(|(name, _)| name).collect(),
        )
    }

    fn describe_system(&self, content: &mut DynamicMessage) -> Vec<(&'static str, Option<i64>)> {
        let firmware = &self.handshake.firmware;
        for (name, text) in [
            ("version", &firmware.version),
            ("protocolVersion", &firmware.proto_version),
            ("releaseDate", &firmware.date),
            ("protocolDate", &firmware.proto_date),
        ] {
            content.set_field_by_name(name, Value::String(text.clone()));
        }
        content.set_field_by_name(
            "deviceId",
            Value::Bytes(
                wirestack_core::hex::decode(&self.handshake.device_id).unwrap_or_default().into(),
            ),
        );
        let platform = match firmware.platform.as_str() {
            "photon" => Platform::Photon,
            "p1" => Platform::P1,
            _ => Platform::Esp,
        };
        let free = 140_000 - 120 * self.blocks.len() as i64;
        let values = [
            ("platform", platform as i64),
            ("ip", u32::from_le_bytes([127, 0, 0, 1]).into()),
            ("uptime", self.uptime().as_millis() as i64),
            ("systemTime", self.utc().map_or(0, |time| time.0.into())),
            ("updatesPerSecond", 100_000),
            ("voltage5", 5020),
            ("memoryFree", free),
        ];
        values.into_iter().map(|(name, value)| (name, Some(value))).collect()
    }
}

pub(super) fn constrained(content: &DynamicMessage, desired: i64) -> i64 {
    let limit = |name| {
        let constraint = content
            .get_field_by_name("constraints")?
            .as_message()?
            .get_field_by_name(name)?
            .as_message()?
            .clone();
        constraint.number("value").filter(|_| constraint.flag("enabled"))
    };
    desired.max(limit("min").unwrap_or(desired)).min(limit("max").unwrap_or(i64::MAX))
}
