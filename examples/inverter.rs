//! Reads an inverter with the typed client, and follows its power for a moment.
//!
//! `cargo run -p wirestack-examples --example inverter [-- rct://HOST]`

use std::time::Duration;

use wirestack_driver_rct::{Client, Result, objects::*};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).unwrap_or_else(|| "rct+sim://".into());
    let inverter = Client::open(&url)?;

    let (name, charge, cells) =
        inverter.get((ANDROID_DESCRIPTION, BATTERY_SOC, BATTERY_CELLS_0)).await?;
    println!("{name} is {charge:.1} charged");
    if let Some(weakest) = cells.iter().map(|cell| cell.millivolts).min() {
        println!("its weakest cell has {weakest} mV");
    }

    let mut ticks = tokio::time::interval(Duration::from_millis(500));
    for _ in 0..3 {
        ticks.tick().await;
        println!("the house uses {:.0} W", inverter.get(G_SYNC_P_AC_LOAD_SUM_LP).await?);
    }
    Ok(())
}
