//! How the simulator's battery obeys its settings.

use wirestack_rct::WallTime;

use super::day::{CAPACITY_WH, Moment};

const EXTERNAL_STRATEGY: f32 = 2.0;
/// In W: what a minimum above the charge draws from the grid. Owners have seen 100 W to 9.6 kW.
const FORCED_CHARGE: f32 = 3000.0;
const STEP_SECONDS: u32 = 10;

/// The settings that steer a battery.
pub(super) struct Rules {
    pub(super) strategy: f32,
    pub(super) external_power: f32,
    pub(super) may_use_grid: bool,
    pub(super) export_limit: f32,
    pub(super) power_limit: f32,
    pub(super) soc_min: f32,
    pub(super) soc_max: f32,
}

#[derive(Debug)]
pub(super) struct Battery {
    time: WallTime,
    soc: f64,
}

impl Battery {
    pub(super) fn new(time: WallTime) -> Self {
        Self { time, soc: Moment::at(time).soc.into() }
    }

    /// The present flows. Left alone, the battery follows the usual day.
    pub(super) fn moment(&self, rules: &Rules) -> Moment {
        let usual = Moment::at(self.time);
        let soc = self.soc as f32;
        let mut power = usual.battery;
        if rules.strategy == EXTERNAL_STRATEGY {
            let shortfall = usual.load - usual.solar;
            let lowest = if rules.may_use_grid { -rules.power_limit } else { shortfall.min(0.0) };
            power = rules.external_power.max(lowest).min(shortfall.max(0.0) + rules.export_limit);
        } else if soc < rules.soc_min - 0.01 {
            power = -FORCED_CHARGE;
        }
        if (power > 0.0 && soc <= rules.soc_min) || (power < 0.0 && soc >= rules.soc_max) {
            power = 0.0;
        }
        Moment { battery: power, soc, ..usual }
    }

    pub(super) fn advance(&mut self, now: WallTime, rules: &Rules) {
        while self.time < now {
            let seconds = (now.0 - self.time.0).min(STEP_SECONDS);
            let energy = f64::from(self.moment(rules).battery) * f64::from(seconds) / 3600.0;
            self.soc = (self.soc - energy / f64::from(CAPACITY_WH)).clamp(0.0, 1.0);
            self.time.0 += seconds;
        }
    }
}
