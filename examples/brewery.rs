//! Reads a sensor of a simulated Spark, and tunes a PID.
//!
//! `cargo run -p wirestack-examples --example brewery`

use std::time::Duration;

use wirestack_driver_cbox::{
    Client, Result, Safety,
    blocks::{Pid, TempSensorMock},
    typed::{Patch, PerDegree},
};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let spark = Client::open("cbox+sim://")?;

    match spark.get(TempSensorMock::named("Beer Sensor").value()).await? {
        Some(beer) => println!("the beer is at {} °C", beer.celsius()),
        None => println!("the sensor is unplugged"),
    }

    let heater = Pid::named("Heat PID");
    let tuning = Patch::new()
        .with(heater.kp(), PerDegree(25.0))
        .with(heater.ti(), Duration::from_secs(7200));
    let block = spark.set_all(tuning, Safety::Checked).await?;
    println!("the heater's gain is now {} per °C", heater.kp().value_in(&block)?.0);
    Ok(())
}
