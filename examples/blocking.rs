//! Reads and sets a simulated inverter without async.
//!
//! `cargo run -p wirestack-examples --example blocking`

use wirestack_driver_rct::{Ratio, Result, Safety, blocking::Client, objects};

fn main() -> Result<()> {
    let inverter = Client::open("rct+sim://")?;
    println!("charge: {:.1}", inverter.get(objects::BATTERY_SOC)?);
    let limit =
        inverter.set(objects::POWER_MNG_SOC_MAX, Ratio::from_percent(90.0), Safety::Checked)?;
    println!("it now stops charging at {limit}");
    Ok(())
}
