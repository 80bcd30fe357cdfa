//! Many simulated devices on TCP ports of their own, each behind a slow network.

use std::time::Duration;

use wirestack_core::Result;
use wirestack_driver_cbox::sim::Spark;
use wirestack_driver_cdnet::sim::Bus;
use wirestack_driver_rct::sim::Inverter;
use wirestack_transport::{
    Listener,
    sim::{Host, Simulator},
};

use crate::delay::Delayed;

/// What the network adds to each round trip.
const LATENCY: Duration = Duration::from_millis(50);
const MAP: &str = "map=examples/motor.json5";

/// Starts inverters, Sparks and motors in turn, and returns their endpoints.
pub async fn start(count: usize) -> Result<Vec<String>> {
    let mut endpoints = Vec::new();
    for index in 0..count {
        endpoints.push(match index % 3 {
            0 => format!("rct://{}", serve(Inverter::new(&[])?).await?),
            1 => format!("cbox://{}", serve(Spark::new(&[])?).await?),
            _ => format!("cdnet://{}?{MAP}", serve(Bus::new(&[MAP, "nodes=fe:v2"])?).await?),
        });
    }
    Ok(endpoints)
}

async fn serve(simulator: impl Simulator) -> Result<String> {
    let listener = Listener::bind("127.0.0.1:0").await?;
    let address = listener.address().to_string();
    let line = Delayed::new(Host::new(simulator), |_| LATENCY);
    tokio::spawn(async move { while line.attach(listener.accept().await).await.is_ok() {} });
    Ok(address)
}
