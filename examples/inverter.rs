//! Reads an inverter with the typed client, and follows its power for a moment.
//!
//! `cargo run -p wirestack-examples --example inverter [-- rct://HOST]`

use std::time::Duration;

use wirestack_driver_rct::{Client, Result, Value};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).unwrap_or_else(|| "rct+sim://".into());
    let inverter = Client::open(&url)?;

    let (name, charge) =
        tokio::try_join!(inverter.read("android_description"), inverter.read("battery.soc"))?;
    if let Value::Float(charge) = charge {
        println!("{name} is {:.1} % charged", charge * 100.0);
    }
    if let Value::Cells(cells) = inverter.read("battery.cells[0]").await? {
        println!(
            "its weakest cell has {} mV",
            cells.iter().map(|cell| cell.millivolts).min().unwrap_or(0)
        );
    }

    let mut ticks = tokio::time::interval(Duration::from_millis(500));
    for _ in 0..3 {
        ticks.tick().await;
        println!("the house uses {} W", inverter.read("g_sync.p_ac_load_sum_lp").await?);
    }
    Ok(())
}
