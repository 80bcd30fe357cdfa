//! Gives a simulated motor a target, with registers that are declared once.
//!
//! `cargo run -p wirestack-examples --example motor`

use wirestack_driver_cdnet::{Client, Key, Result, Safety, typed::ReadOnly};

const CONFIG_VERSION: Key<u16, ReadOnly> = Key::at(0x02).read_only();
const TARGET: Key<i32> = Key::at(0x20);

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let motor = Client::open("cdnet+sim://")?;
    motor.set(TARGET, -1500, Safety::Checked).await?;
    let (version, target) = motor.get((CONFIG_VERSION, TARGET)).await?;
    println!("config {version:#06x} is heading for {target}");
    Ok(())
}
