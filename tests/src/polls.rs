//! What it costs to poll every point of a device, in virtual time.

use std::{path::Path, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};
use wirestack_core::Result;
use wirestack_driver_cbox::sim::Spark;
use wirestack_plugin::{Endpoint, Poller};
use wirestack_transport::sim::Host;

use crate::delay::Delayed;

const ROUNDS: u32 = 12;
const EVERY: Duration = Duration::from_secs(5);
/// A byte at 115,200 baud, which is also the speed of the simulated CDNET bus.
const BYTE_TIME: Duration = Duration::from_nanos(86_806);

/// The means of one poll.
#[derive(Debug)]
pub struct Cost {
    /// How many requests it takes.
    pub requests: f64,
    /// How long it takes.
    pub time: Duration,
}

/// The simulated Spark, behind a line that carries its replies at 115,200 baud.
pub async fn spark() -> Result<Cost> {
    let line = Delayed::new(Host::new(Spark::new(&[])?), |bytes| BYTE_TIME * bytes as u32);
    measure("cbox://spark".parse::<Endpoint>()?.with_transport(Arc::new(line)), "*/*").await
}

/// A simulated node with the registers of a cdbus_gui map.
pub async fn motor(map: &Path) -> Result<Cost> {
    measure(format!("cdnet+sim://?map={}", map.display()).parse()?, "*").await
}

async fn measure(endpoint: Endpoint, glob: &str) -> Result<Cost> {
    let device = endpoint.open()?;
    let mut poller = Poller::new([glob], endpoint.settings());
    let mut poll = async || {
        let mut outcome = Ok(());
        let start = Instant::now();
        poller.round(&*device, |_, reading| outcome = outcome.clone().and(reading.map(drop))).await;
        outcome.map(|()| start.elapsed())
    };
    // The first poll also connects and lists the points, as the vendors' tools do before they poll.
    poll().await?;
    let before = device.stats().requests;
    let mut time = Duration::ZERO;
    for _ in 0..ROUNDS {
        sleep(EVERY).await;
        time += poll().await?;
    }
    let requests = (device.stats().requests - before) as f64;
    Ok(Cost { requests: requests / f64::from(ROUNDS), time: time / ROUNDS })
}
