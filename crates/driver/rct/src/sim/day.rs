//! A plausible day, as a function of the time alone, so that live values and history agree.

use std::f32::consts::PI;

use jiff::{Timestamp, tz::Offset};
use wirestack_rct::WallTime;

const DAY: u32 = 86_400;
/// The weather repeats after so many days, which makes a sum over years cheap.
const CYCLE: u32 = 7;
pub(super) const CAPACITY_WH: f32 = 9600.0;
/// The battery's charge through the day, as hours and ratios.
const CHARGE: [(f32, f32); 6] =
    [(0.0, 0.55), (7.0, 0.28), (8.5, 0.28), (13.5, 0.97), (17.5, 0.97), (24.0, 0.55)];

/// The flows of power at one moment, in W.
pub(super) struct Moment {
    pub(super) solar: f32,
    pub(super) load: f32,
    /// Positive when it discharges.
    pub(super) battery: f32,
    pub(super) soc: f32,
}

impl Moment {
    pub(super) fn at(time: WallTime) -> Self {
        let (day, hour) = ((time.0 / DAY % CYCLE) as f32, (time.0 % 86_400) as f32 / 3600.0);
        let clouds = 0.88 + 0.07 * (day * 1.7).sin() + 0.05 * (hour * 5.0 + day).sin();
        let bump = |centre: f32, height: f32| height * (-(hour - centre).powi(2)).exp();
        let leg = CHARGE.windows(2).find(|leg| hour < leg[1].0).unwrap_or(&CHARGE[4..]);
        let slope = (leg[1].1 - leg[0].1) / (leg[1].0 - leg[0].0);
        Self {
            solar: 5400.0 * clouds * ((hour - 6.0) / 13.0 * PI).sin().max(0.0),
            load: 390.0
                + bump(7.5, 900.0)
                + bump(12.5, 600.0)
                + bump(19.0, 1100.0)
                + 20.0 * (hour * 90.0).sin(),
            battery: 0.0 - slope * CAPACITY_WH,
            soc: leg[0].1 + slope * (hour - leg[0].0),
        }
    }

    /// Positive when the house draws from the grid.
    pub(super) fn grid(&self) -> f32 {
        self.load - self.solar - self.battery
    }

    pub(super) fn battery_volts(&self) -> f32 {
        370.0 + 40.0 * self.soc
    }

    pub(super) fn celsius(&self) -> f32 {
        24.0 + self.solar / 400.0
    }

    /// The flow that the name of a counter or a series speaks of.
    pub(super) fn flow(&self, name: &str) -> f32 {
        let has = |parts: &[&str]| parts.iter().any(|part| name.contains(part));
        match () {
            () if has(&["grid_feed"]) => self.grid().min(0.0),
            () if has(&["stored_energy"]) => (-self.battery).max(0.0),
            () if has(&["used_energy"]) => self.battery.max(0.0),
            () if has(&["grid_load"]) => self.grid().max(0.0),
            () if has(&["load"]) => self.load,
            () if has(&["ebat"]) => self.battery,
            () if has(&["ext"]) => 0.0,
            () if has(&["eac1", "eac2", "eac3"]) => (self.solar + self.battery) / 3.0,
            () if has(&["eac", "e_ac"]) => self.solar + self.battery,
            () => self.solar / 2.0,
        }
    }
}

/// The energy of a flow from `start` to `end`, in Wh, in steps of a quarter of an hour.
fn sum(name: &str, start: u32, end: u32) -> f64 {
    let step = |time| {
        f64::from(Moment::at(WallTime(time)).flow(name)) * f64::from((end - time).min(900)) / 3600.0
    };
    (start..end).step_by(900).map(step).sum()
}

/// The energy of a flow up to `time`, in Wh, over the day, month, year or life that its name speaks of.
pub(super) fn energy(name: &str, time: WallTime) -> f32 {
    /// 2023-01-01, as a day.
    const INSTALLED: u32 = 19_358;
    let today = time.0 / DAY;
    let date = Offset::UTC.to_datetime(Timestamp::from_second(time.0.into()).unwrap_or_default());
    let whole_days = match name {
        _ if name.contains("day") => 0,
        _ if name.contains("month") => date.day() as u32 - 1,
        _ if name.contains("year") => date.day_of_year() as u32 - 1,
        _ => today.saturating_sub(INSTALLED),
    };
    let cycles = whole_days / CYCLE;
    let of_cycles = if cycles > 0 { f64::from(cycles) * sum(name, 0, CYCLE * DAY) } else { 0.0 };
    (of_cycles + sum(name, (today - whole_days % CYCLE) * DAY, time.0)) as f32
}
