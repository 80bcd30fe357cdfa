//! The objects of one simulated inverter.

use std::collections::{BTreeMap, BTreeSet};

use wirestack_rct::{Command, DataType, Frame, Object, Oid, PlantAddress, Table, Value, WallTime};

use super::{
    FOLLOWER,
    battery::{Battery, Rules},
    day::{Moment, energy},
};

const MAX_PERIODIC: usize = 64;
const FIRMWARE: &str = "2.3.5687";
const SECOND_TOWER: &str = "battery_placeholder[0].";
const MODULES: u8 = 5;
const MONTH: u32 = 30 * 86_400;

#[derive(Debug)]
pub(super) struct Unit {
    address: Option<PlantAddress>,
    pub(super) stored: BTreeMap<Oid, Vec<u8>>,
    pub(super) writes: BTreeMap<Oid, u64>,
    pub(super) periodic: BTreeSet<Oid>,
    ticks: u64,
    battery: Battery,
    has_second_tower: bool,
}

impl Unit {
    pub(super) fn new(
        address: Option<PlantAddress>,
        now: WallTime,
        has_second_tower: bool,
    ) -> Self {
        Self {
            battery: Battery::new(now),
            has_second_tower,
            address,
            stored: BTreeMap::new(),
            writes: BTreeMap::new(),
            periodic: BTreeSet::new(),
            ticks: 0,
        }
    }

    pub(super) fn read(&self, object: &Object, now: WallTime) -> Vec<u8> {
        if let Some(payload) = self.stored.get(&object.oid()) {
            return payload.clone();
        }
        let moment = self.battery.moment(&self.rules());
        let name = object.name().replace(SECOND_TOWER, "battery.");
        let slot = name
            .strip_prefix("battery.")
            .and_then(|name| name.split(['[', ']']).nth(1)?.parse::<u8>().ok());
        let is_second = name != object.name();
        if (is_second && !self.has_second_tower) || slot.is_some_and(|slot| slot >= MODULES) {
            return vec![0; object.data_type().size().unwrap_or(32)];
        }
        if let Some(slot) = slot.filter(|_| name.contains("module_sn")) {
            return padded(&format!("SIMMOD{}{slot}", u8::from(is_second)), 32);
        }
        match name.as_str() {
            "flash_rtc.time_stamp" => return now.0.to_be_bytes().into(),
            "power_mng.bat_next_calib_date" => {
                return (now.0 - now.0 % MONTH).saturating_add(MONTH).to_be_bytes().into();
            }
            "net.id" => return self.address.map_or(1, |address| address.0).to_be_bytes().into(),
            _ => {}
        }
        let number = || number(&name, &moment, now);
        let cell_volts = moment.battery_volts() / 120.0;
        match object.data_type() {
            DataType::F32 => number().to_be_bytes().into(),
            DataType::String => padded(text(object.name(), self.address.is_some()), 32),
            DataType::BatteryStatus => (0..24)
                .flat_map(|cell| {
                    [&[24][..], &((cell_volts * 1000.0) as u16 + cell % 5).to_le_bytes(), &[0]]
                        .concat()
                })
                .collect(),
            DataType::BatteryResistance => (0..24u16)
                .flat_map(|cell| [(400 + 7 * cell).to_be_bytes(), [0, 0]].concat())
                .collect(),
            DataType::BatteryStatistics => {
                let record = |(cell, value): (u32, f32)| {
                    [cell, now.0.saturating_sub(cell * 86_400), value.to_bits()]
                };
                [(3, 3.02), (17, 3.48), (1, 14.0), (12, 38.0)]
                    .into_iter()
                    .flat_map(record)
                    .flat_map(u32::to_le_bytes)
                    .collect()
            }
            DataType::PlantDevice => {
                let flows = [moment.solar + moment.battery, moment.battery, moment.soc]
                    .map(f32::to_le_bytes)
                    .concat();
                // No fault, a battery and solar inputs, feeding in, and no external power.
                let condition = vec![0, 0, 7, 13, 0, 0, 0, 0];
                let name = padded(text("android_description", true), 24);
                [
                    FOLLOWER.0.to_le_bytes().into(),
                    name,
                    flows,
                    condition,
                    padded(FIRMWARE, 16),
                    padded(text("inverter_sn", true), 44),
                ]
                .concat()
            }
            other => other
                .encode(&Value::Integer(number() as i64))
                .unwrap_or_else(|_| vec![0; other.size().unwrap_or(4)]),
        }
    }

    /// Like the real firmware, it takes any value of the right size.
    pub(super) fn write(&mut self, object: &Object, payload: &[u8]) {
        if object.data_type().decode(payload).is_ok() {
            self.stored.insert(object.oid(), payload.into());
            *self.writes.entry(object.oid()).or_default() += 1;
        }
        if object.name() == "power_mng.soc_charge" {
            for lifted in ["power_mng.soc_min", "power_mng.soc_min_island"] {
                if let Some(other) = Table::builtin().by_name(lifted)
                    && self.held(lifted) < self.held(object.name())
                {
                    self.stored.insert(other.oid(), self.held(object.name()).to_be_bytes().into());
                }
            }
        }
        if object.name() == "pas.period" && self.setting("pas.period") == Some(0.0) {
            self.periodic.clear();
        }
    }

    pub(super) fn register(&mut self, oid: Oid) {
        if self.periodic.len() < MAX_PERIODIC {
            self.periodic.insert(oid);
        }
    }

    /// Lets a second pass, and returns the periodic answers that are due.
    pub(super) fn tick(&mut self, now: WallTime) -> Vec<Frame<'static>> {
        self.advance(now);
        self.ticks += 1;
        if !self
            .setting("pas.period")
            .is_some_and(|period| self.ticks.is_multiple_of(period as u64))
        {
            return Vec::new();
        }
        let objects = self.periodic.iter().filter_map(|&oid| Table::builtin().by_oid(oid));
        objects
            .map(|object| {
                Frame::new(Command::Response, object.oid(), self.read(object, now))
                    .with_address(self.address)
            })
            .collect()
    }

    /// Lets the battery run until `now`.
    pub(super) fn advance(&mut self, now: WallTime) {
        self.battery.advance(now, &self.rules());
    }

    fn rules(&self) -> Rules {
        Rules {
            strategy: self.held("power_mng.soc_strategy"),
            external_power: self.held("power_mng.battery_power_extern"),
            may_use_grid: self.held("power_mng.use_grid_power_enable") != 0.0,
            export_limit: self.held("p_rec_lim[1]"),
            power_limit: self.held("p_rec_lim[2]"),
            soc_min: self.held("power_mng.soc_min"),
            soc_max: self.held("power_mng.soc_max"),
        }
    }

    fn held(&self, name: &str) -> f32 {
        self.setting(name).map_or_else(|| constant(name), |value| value as f32)
    }

    fn setting(&self, name: &str) -> Option<f64> {
        let object = Table::builtin().by_name(name)?;
        object.data_type().decode(self.stored.get(&object.oid())?).ok()?.as_f64()
    }
}

fn padded(text: &str, size: usize) -> Vec<u8> {
    text.bytes().chain(std::iter::repeat(0)).take(size).collect()
}

fn text(name: &str, is_follower: bool) -> &'static str {
    match name {
        "android_description" if is_follower => "PS 4.0 follower",
        "android_description" => "PS 6.0 simulated",
        "inverter_sn" if is_follower => "SIM000000002",
        "inverter_sn" => "SIM000000001",
        "battery.bms_sn" => "SIMBMS000001",
        "svnversion" | "svnversion_factory" => FIRMWARE,
        "wifi.password" => "simulated-secret",
        _ => "",
    }
}

fn number(name: &str, moment: &Moment, now: WallTime) -> f32 {
    let starts = |prefix: &str| name.starts_with(prefix);
    match name {
        "battery.soc" => moment.soc,
        "battery.voltage" => moment.battery_volts(),
        "battery.current" => moment.battery / moment.battery_volts(),
        "battery.min_cell_voltage" => moment.battery_volts() / 120.0,
        "battery.max_cell_voltage" => moment.battery_volts() / 120.0 + 0.004,
        "battery.temperature" | "db.temp1" | "db.temp2" | "db.core_temp" => moment.celsius(),
        "battery.stored_energy" | "battery.used_energy" => energy(name, now),
        "g_sync.p_acc_lp" | "power_mng.battery_power" => moment.battery,
        "g_sync.p_ac_load_sum_lp" => moment.load,
        "g_sync.p_ac_grid_sum_lp" => moment.grid(),
        "g_sync.p_ac_sum" | "g_sync.p_ac_sum_lp" => moment.solar + moment.battery,
        _ if starts("dc_conv.") && name.contains(".p_dc") => moment.solar / 2.0,
        _ if starts("dc_conv.") && name.contains(".u_sg") => (moment.solar * 2.0).min(480.0),
        _ if starts("g_sync.p_ac_sc[") => moment.grid() / 3.0,
        _ if starts("g_sync.u_l_rms") => 230.0 - moment.grid() / 2000.0,
        _ if starts("energy.") => energy(name, now),
        _ => constant(name),
    }
}

/// What an object that does not follow the day holds until it is written.
fn constant(name: &str) -> f32 {
    match name {
        "battery.soh" | "buf_v_control.power_reduction" | "net.n_slaves" => 1.0,
        "battery.cycles" => 412.0,
        "battery.soc_target" | "power_mng.soc_max" => 0.97,
        "grid_pll[0].f" => 50.0,
        "p_rec_lim[2]" => 6000.0,
        "prim_sm.state" => 13.0,
        "power_mng.battery_type" => 3.0,
        "power_mng.soc_strategy" => 4.0,
        "power_mng.soc_target_set" => 0.5,
        "power_mng.soc_min" | "power_mng.soc_min_island" => 0.07,
        "power_mng.soc_charge" => 0.05,
        "power_mng.soc_charge_power" => 100.0,
        _ => 0.0,
    }
}
