//! Which settings take over a battery, and which give it back.
//!
//! Each recipe is the one that does the least harm if it is never undone.

use serde::{Deserialize, Serialize};
use wirestack_core::{Error, Result};
use wirestack_rct::{BatteryStatus, Value};

use super::{Mode, Order};
use crate::{Client, client::number_of};

pub(super) const STRATEGY: &str = "power_mng.soc_strategy";
const POWER: &str = "power_mng.battery_power_extern";
const GRID_FLAG: &str = "power_mng.use_grid_power_enable";
const SOC_MAX: &str = "power_mng.soc_max";
const SOC_CHARGE: &str = "power_mng.soc_charge";
const SOC_MIN: &str = "power_mng.soc_min";
const SOC_MIN_ISLAND: &str = "power_mng.soc_min_island";

const CONSTANT: u8 = 1;
pub(super) const EXTERNAL: u8 = 2;
const INTERNAL: u8 = 4;

/// The inverter stops at the target by itself, and may then read just short of it.
const TOLERANCE: f64 = 0.002;

/// An object, and the value that it is to hold.
pub(super) type Step = (&'static str, Value);

/// The owner's settings, under their names in `power_mng`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Saved {
    soc_strategy: u8,
    battery_power_extern: f32,
    use_grid_power_enable: bool,
    soc_max: f32,
    soc_charge: f32,
    soc_min: f32,
    soc_min_island: f32,
}

impl Saved {
    pub(super) const NAMES: [&str; 7] =
        [STRATEGY, POWER, GRID_FLAG, SOC_MAX, SOC_CHARGE, SOC_MIN, SOC_MIN_ISLAND];

    pub(super) async fn read(client: &Client) -> Result<Self> {
        Ok(Self {
            soc_strategy: read_twice(client, STRATEGY).await? as u8,
            battery_power_extern: read_twice(client, POWER).await? as f32,
            use_grid_power_enable: read_twice(client, GRID_FLAG).await? != 0.0,
            soc_max: read_twice(client, SOC_MAX).await? as f32,
            soc_charge: read_twice(client, SOC_CHARGE).await? as f32,
            soc_min: read_twice(client, SOC_MIN).await? as f32,
            soc_min_island: read_twice(client, SOC_MIN_ISLAND).await? as f32,
        })
    }

    /// The strategy comes first, as it ends a forced charge. `soc_charge` lifts the two after it.
    pub(super) fn steps(&self) -> [Step; 7] {
        [
            (STRATEGY, Value::Integer(self.soc_strategy.into())),
            (POWER, Value::Float(self.battery_power_extern)),
            (GRID_FLAG, Value::Bool(self.use_grid_power_enable)),
            (SOC_MAX, Value::Float(self.soc_max)),
            (SOC_CHARGE, Value::Float(self.soc_charge)),
            (SOC_MIN, Value::Float(self.soc_min)),
            (SOC_MIN_ISLAND, Value::Float(self.soc_min_island)),
        ]
    }
}

/// A first answer may be a late one from before a hand-back, and must not be saved as the owner's.
async fn read_twice(client: &Client, name: &str) -> Result<f64> {
    client.read_number(name).await?;
    client.read_number(name).await
}

/// The charge of a battery, from 0 to 1.
#[derive(Debug, Clone, Copy)]
pub(super) struct Charge {
    lowest: f64,
    pub(super) mean: f64,
}

impl Charge {
    pub(super) async fn read(client: &Client, towers: &[&str]) -> Result<Self> {
        let mut charge = Self { lowest: 1.0, mean: 0.0 };
        for tower in towers {
            let ratio = client.read_number(&format!("{tower}.soc")).await?;
            if !(0.0..=1.05).contains(&ratio) {
                return Err(Error::damaged(format!("a charge of {ratio} cannot be right")));
            }
            charge.lowest = charge.lowest.min(ratio);
            charge.mean += ratio / towers.len() as f64;
        }
        Ok(charge)
    }
}

/// The writes for an order, and the charge at which it is done.
#[derive(Debug)]
pub(super) struct Recipe {
    mode: Mode,
    pub(super) steps: Vec<Step>,
    target: f64,
}

impl Recipe {
    /// Fails if the order does not suit the inverter as it is now.
    pub(super) async fn new(
        client: &Client,
        towers: &[&str],
        order: &Order,
        saved: &Saved,
    ) -> Result<Self> {
        check_state(client, towers, saved).await?;
        let charge = Charge::read(client, towers).await?;
        let reserve = f64::from(saved.soc_min);
        let target = match order.mode {
            // A minimum above the charge would draw from the grid, so it is rounded down.
            Mode::Hold => ((charge.lowest * 100.0 + 1e-6).floor() / 100.0).max(reserve),
            Mode::Discharge => order.target.unwrap_or(reserve).max(reserve),
            Mode::Charge => order.target.unwrap_or(saved.soc_max.into()),
        };
        let steps = match order.mode {
            Mode::Hold | Mode::Discharge => {
                let strategy = if saved.soc_strategy == CONSTANT { CONSTANT } else { INTERNAL };
                vec![
                    (SOC_MIN, Value::Float(target as f32)),
                    (STRATEGY, Value::Integer(strategy.into())),
                ]
            }
            Mode::Charge => {
                let limit = client.power_limit().await?;
                let watts = order.watts.unwrap_or(limit);
                if watts > limit {
                    return Err(Error::input(format!(
                        "{watts} W is above the inverter's limit of {limit} W; ?max-power= sets another"
                    )));
                }
                // The maximum is a backstop. The strategy sets it all going, so it is last.
                vec![
                    (SOC_MAX, Value::Float(target as f32)),
                    (GRID_FLAG, Value::Bool(true)),
                    (POWER, Value::Float(-watts)),
                    (STRATEGY, Value::Integer(EXTERNAL.into())),
                ]
            }
        };
        let recipe = Self { mode: order.mode, steps, target };
        if recipe.is_done(charge) {
            return Err(Error::input(format!(
                "the battery is at {:.0}%, so there is nothing to {} to {:.0}%",
                charge.mean * 100.0,
                order.mode.name(),
                target * 100.0
            )));
        }
        Ok(recipe)
    }

    pub(super) fn is_done(&self, charge: Charge) -> bool {
        match self.mode {
            Mode::Hold => false,
            Mode::Charge => charge.mean >= self.target - TOLERANCE,
            Mode::Discharge => charge.lowest <= self.target + TOLERANCE,
        }
    }
}

async fn check_state(client: &Client, towers: &[&str], saved: &Saved) -> Result<()> {
    let refuse = |why| Err(Error::input(format!("{why}, so the battery was left alone")));
    let flags = async |name: &str| {
        let value = client.read_optional(name).await?.as_ref().and_then(number_of);
        if value.is_none() {
            tracing::warn!("the inverter does not give {name}, so that check is left out");
        }
        Ok::<_, Error>(value.unwrap_or(0.0) as i64 as u32)
    };
    if saved.soc_strategy == EXTERNAL {
        return refuse(
            "another program is in control: the strategy is External, and no journal says why",
        );
    }
    if flags("prim_sm.island_flag").await? != 0 {
        return refuse("the inverter is running without the grid");
    }
    for tower in towers {
        if BatteryStatus(flags(&format!("{tower}.status2")).await?).is_calibrating() {
            return refuse("a calibration is running");
        }
    }
    Ok(())
}
