//! What is refused or warned of before a write, since the firmware checks next to nothing.

use std::ops::RangeInclusive;

use wirestack_core::{Error, Result, Safety, text};
use wirestack_rct::{Object, Table, Value};

use crate::{Client, client::number_of};

/// In W: the limit of the model that the built-in bounds fit.
const USUAL_POWER: f32 = 6000.0;
/// The AC limit is a setting, so it is believed only within the range of the real models.
const MODELS: RangeInclusive<f64> = 1000.0..=10_000.0;
/// In W: beyond any inverter, and beyond a whole plant.
const ABSURD_POWER: f64 = 1e6;

/// Reads a positive power such as `2000`, `2000 W` or `2kW`, in W.
pub(crate) fn power_limit(typed: &str) -> Result<f32> {
    let lower = typed.trim().to_ascii_lowercase();
    let (number, factor) = match lower.strip_suffix("kw") {
        Some(number) => (number, 1000.0),
        None => (lower.strip_suffix('w').unwrap_or(&lower), 1.0),
    };
    match text::number(number).map(|number| number * factor) {
        Ok(watts) if (50.0..ABSURD_POWER).contains(&watts) => Ok(watts as f32),
        _ => Err(Error::input(format!(
            "{} is not a power of 50 W or more, like 2000W or 2kW",
            text::quoted(typed)
        ))),
    }
}

/// The rules go by id, so that another name does not get round them.
pub(crate) fn builtin_name(object: &Object) -> &'static str {
    let builtin = Table::builtin().by_oid(object.oid());
    builtin.filter(|builtin| builtin.data_type() == object.data_type()).map_or("", Object::name)
}

/// Whether its bounds are those of a 6 kW model, and not ones that the owner's table gives.
fn has_usual_power_bounds(object: &Object) -> bool {
    matches!(builtin_name(object), "power_mng.battery_power_extern" | "p_rec_lim[1]")
        && object.bounds().1 == Some(USUAL_POWER.into())
}

/// The object with the bounds of a model that has this limit.
pub(crate) fn limited(object: &Object, watts: Option<f32>) -> Object {
    match watts.filter(|_| has_usual_power_bounds(object)).map(f64::from) {
        Some(watts) => {
            let min = object.bounds().0.map(|min| if min < 0.0 { -watts } else { min });
            object.clone().with_bounds(min, Some(watts))
        }
        None => object.clone(),
    }
}

impl Client {
    /// The model's limit in W: the owner's word, or else the inverter's, or else 6 kW.
    pub(crate) async fn power_limit(&self) -> Result<f32> {
        if let Some(watts) = self.max_power {
            return Ok(watts);
        }
        let stated = self.read_optional("p_rec_lim[2]").await?.as_ref().and_then(number_of);
        Ok(stated.filter(|watts| MODELS.contains(watts)).map_or(USUAL_POWER, |watts| watts as f32))
    }

    /// The power limit that a write is held to. The inverter is asked only if that can matter.
    pub(crate) async fn limit_for(&self, object: &Object, number: f64) -> Result<Option<f32>> {
        if has_usual_power_bounds(object) && number.abs() > USUAL_POWER.into() {
            return self.power_limit().await.map(Some);
        }
        Ok(self.max_power)
    }

    /// The payload that writes `value`, if every check allows it.
    pub(crate) async fn guarded_payload(
        &self,
        object: &Object,
        value: &Value,
        safety: Safety,
    ) -> Result<Vec<u8>> {
        let Some(number) = number_of(value).filter(|_| safety == Safety::Checked) else {
            return object.payload_for(value, safety);
        };
        if object.unit() == Some("W") && number.abs() >= ABSURD_POWER {
            safety.guard(format!("no inverter can handle {value} W"))?;
        }
        let payload =
            limited(object, self.limit_for(object, number).await?).payload_for(value, safety)?;
        if builtin_name(object) == "power_mng.soc_min" {
            let charge = self.read_number("battery.soc").await?;
            // Lowering it can only lessen what is drawn from the grid.
            if number > charge && number > self.read_number("power_mng.soc_min").await? {
                safety.guard(format!("{value} is above the present charge of {charge}, so the inverter may charge from the grid at full power"))?;
            }
        }
        Ok(payload)
    }

    /// What looks wrong about a write that someone could still mean.
    pub(crate) async fn doubt(&self, object: &Object, value: &Value) -> Option<String> {
        let number = number_of(value)?;
        let held = async |name| number_of(&self.read_optional(name).await.ok()??);
        match builtin_name(object) {
            "power_mng.soc_charge" => {
                let charge = held("battery.soc").await.filter(|charge| number > *charge)?;
                Some(format!(
                    "{value} is above the present charge of {charge}, so the inverter will draw from the grid; it also lifts soc_min and soc_min_island"
                ))
            }
            "power_mng.soc_max" => {
                let min = held("power_mng.soc_min").await.filter(|min| number < *min)?;
                Some(format!(
                    "{value} is below soc_min, which is {min}, so the battery may not charge at all"
                ))
            }
            "power_mng.soc_charge_power" if !(0.0..=*MODELS.end()).contains(&number) => {
                Some(format!("{value} W is unusual; this is a power of charging, normally 100 W"))
            }
            _ => None,
        }
    }
}
