//! The objects of one simulated inverter.

use std::collections::{BTreeMap, BTreeSet};

use wirestack_rct::{Command, DataType, Frame, Object, Oid, PlantAddress, Table, Value, WallTime};

use super::{
    FOLLOWER,
    day::{Moment, energy_today},
};

const MAX_PERIODIC: usize = 64;
const FIRMWARE: &str = "2.3.5687";
const EXTERNAL_STRATEGY: f64 = 2.0;

#[derive(Debug)]
pub(super) struct Unit {
    address: Option<PlantAddress>,
    pub(super) stored: BTreeMap<Oid, Vec<u8>>,
    pub(super) writes: BTreeMap<Oid, u64>,
    pub(super) periodic: BTreeSet<Oid>,
    ticks: u64,
}

impl Unit {
    pub(super) fn new(address: Option<PlantAddress>) -> Self {
        Self {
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
        let mut moment = Moment::at(now);
        if self.setting("power_mng.soc_strategy") == Some(EXTERNAL_STRATEGY) {
            moment.battery = self.setting("power_mng.battery_power_extern").unwrap_or(0.0) as f32;
        }
        let number = || number(object.name(), &moment, now);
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
                let flows = [moment.solar + moment.battery, moment.battery, moment.soc, 0.0, 0.0]
                    .map(f32::to_le_bytes)
                    .concat();
                let name = padded(text("android_description", true), 24);
                [
                    FOLLOWER.0.to_le_bytes().into(),
                    name,
                    flows,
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
        "battery.temperature" | "db.temp1" | "db.temp2" | "db.core_temp" => moment.celsius(),
        "battery.soh" | "buf_v_control.power_reduction" | "net.n_slaves" => 1.0,
        "battery.cycles" => 412.0,
        "battery.soc_target" | "power_mng.soc_max" => 0.97,
        "g_sync.p_acc_lp" | "power_mng.battery_power" => moment.battery,
        "g_sync.p_ac_load_sum_lp" => moment.load,
        "g_sync.p_ac_grid_sum_lp" => moment.grid(),
        "g_sync.p_ac_sum" | "g_sync.p_ac_sum_lp" => moment.solar + moment.battery,
        "grid_pll[0].f" => 50.0,
        "prim_sm.state" => 13.0,
        "power_mng.battery_type" => 3.0,
        "power_mng.soc_strategy" => 4.0,
        "power_mng.soc_target_set" => 0.5,
        "power_mng.soc_min" => 0.07,
        "power_mng.soc_charge" => 0.05,
        "power_mng.soc_charge_power" => 100.0,
        _ if starts("dc_conv.") && name.contains(".p_dc") => moment.solar / 2.0,
        _ if starts("g_sync.u_l_rms") => 230.0 - moment.grid() / 2000.0,
        _ if starts("energy.") => {
            let earlier_days = [("month", 14.0), ("year", 170.0), ("total", 1200.0)]
                .into_iter()
                .find(|(period, _)| name.contains(period));
            energy_today(name, now)
                + earlier_days.map_or(0.0, |(_, days)| days * energy_today(name, WallTime(86_399)))
        }
        _ => 0.0,
    }
}
