//! Puts tower's rate limit inside a driver's client.
//!
//! `cargo run -p wirestack-examples --example rate_limit`

use std::time::{Duration, Instant};

use tower::limit::RateLimitLayer;
use wirestack_driver_rct::{Client, Result, objects};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let inverter =
        Client::open("rct+sim://")?.with_layer(RateLimitLayer::new(2, Duration::from_millis(500)));
    let start = Instant::now();
    for _ in 0..6 {
        let watts = inverter.get(objects::G_SYNC_P_AC_GRID_SUM_LP).await?;
        println!("{:4} ms: {watts:.0} W from the grid", start.elapsed().as_millis());
    }
    Ok(())
}
