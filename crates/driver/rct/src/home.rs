//! The points under `home.`, which are worked out from objects.

use tokio::sync::OnceCell;
use wirestack_core::{Error, Result};
use wirestack_plugin::{Point, PointKind, Reading, Restart};

use crate::Client;

#[derive(Clone, Copy)]
enum Formula {
    /// The sum of these objects, in W.
    Power(&'static [&'static str]),
    /// The size of the sum of these lifetime counters, in Wh. The inverter counts export below zero.
    Energy(&'static [&'static str]),
    LowestCell,
    HighestCell,
    CellSpread,
}

pub(crate) struct Computed {
    name: &'static str,
    title: &'static str,
    sign: &'static str,
    formula: Formula,
}

const fn computed(
    name: &'static str,
    title: &'static str,
    sign: &'static str,
    formula: Formula,
) -> Computed {
    Computed { name, title, sign, formula }
}

pub(crate) static POINTS: [Computed; 13] = {
    use Formula::*;
    [
        computed(
            "home.solar_power",
            "Solar power",
            "It is positive for generation.",
            Power(&["dc_conv.dc_conv_struct[0].p_dc_lp", "dc_conv.dc_conv_struct[1].p_dc_lp"]),
        ),
        computed(
            "home.house_power",
            "House power",
            "It is positive for consumption.",
            Power(&["g_sync.p_ac_load_sum_lp"]),
        ),
        computed(
            "home.grid_power",
            "Grid power",
            "It is positive for import.",
            Power(&["g_sync.p_ac_grid_sum_lp"]),
        ),
        computed(
            "home.battery_power",
            "Battery power",
            "It is positive for discharge.",
            Power(&["g_sync.p_acc_lp"]),
        ),
        computed(
            "home.solar_energy",
            "Solar energy",
            "",
            Energy(&["energy.e_dc_total[0]", "energy.e_dc_total[1]"]),
        ),
        computed("home.house_energy", "House energy", "", Energy(&["energy.e_load_total"])),
        computed(
            "home.grid_import_energy",
            "Grid import",
            "",
            Energy(&["energy.e_grid_load_total"]),
        ),
        computed(
            "home.grid_export_energy",
            "Grid export",
            "",
            Energy(&["energy.e_grid_feed_total"]),
        ),
        computed(
            "home.battery_charge_energy",
            "Battery energy in",
            "",
            Energy(&["battery.stored_energy"]),
        ),
        computed(
            "home.battery_discharge_energy",
            "Battery energy out",
            "",
            Energy(&["battery.used_energy"]),
        ),
        computed("home.cell_lowest", "Lowest cell", "", LowestCell),
        computed("home.cell_highest", "Highest cell", "", HighestCell),
        computed("home.cell_spread", "Cell spread", "", CellSpread),
    ]
};

/// The towers of a battery, which are looked for once.
pub(crate) type Towers = OnceCell<&'static [&'static str]>;

impl Computed {
    pub(crate) fn named(name: &str) -> Option<&'static Self> {
        POINTS.iter().find(|point| point.name == name)
    }

    pub(crate) fn point(&self) -> Point {
        let (unit, resolution, kind) = match self.formula {
            Formula::Power(_) => ("W", 0.1, PointKind::Measurement),
            Formula::Energy(_) => ("Wh", 0.1, PointKind::Counter(Restart::Never)),
            _ => ("V", 0.001, PointKind::Measurement),
        };
        Point::new(self.name, "f32")
            .with_title(self.title)
            .with_description(self.sign)
            .with_unit(unit)
            .with_resolution(resolution)
            .with_kind(kind)
            .in_default_set(true)
    }

    pub(crate) async fn read(&self, client: &Client, towers: &Towers) -> Result<Reading> {
        let sum = async |objects: &[&str]| {
            let mut sum = 0.0;
            for object in objects {
                sum += client.read_number(object).await?;
            }
            Ok::<_, Error>(sum)
        };
        let number = match self.formula {
            Formula::Power(objects) => sum(objects).await?,
            Formula::Energy(objects) => sum(objects).await?.abs(),
            Formula::LowestCell => cell_range(client, towers).await?.0,
            Formula::HighestCell => cell_range(client, towers).await?.1,
            Formula::CellSpread => {
                cell_range(client, towers).await.map(|(low, high)| high - low)?
            }
        };
        // Sums of decimals gain digits that nobody measured.
        Ok(self.point().reading((number * 1e4).round() / 1e4))
    }
}

/// The lowest and the highest cell voltage of all towers.
async fn cell_range(client: &Client, towers: &Towers) -> Result<(f64, f64)> {
    let mut low = f64::INFINITY;
    let mut high = f64::NEG_INFINITY;
    for tower in *towers.get_or_try_init(|| client.towers()).await? {
        low = low.min(client.read_number(&format!("{tower}.min_cell_voltage")).await?);
        high = high.max(client.read_number(&format!("{tower}.max_cell_voltage")).await?);
    }
    Ok((low, high))
}
