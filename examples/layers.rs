//! Builds a stack by hand, with tower's own concurrency limit in place of our window.
//!
//! `cargo run -p wirestack-examples --example layers`

use std::time::Duration;

use tower::{ServiceBuilder, ServiceExt};
use wirestack_driver_rct::{Rct, Request, Result, codec::Table, sim::Inverter};
use wirestack_middleware::{
    CorrelateLayer, Counters, RetryLayer, TimeoutLayer, TraceLayer, ValidateLayer,
};
use wirestack_transport::{Faults, sim::Host};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let line =
        Host::new(Inverter::new(&[])?).with_faults("drop=0.2,flip=0.2,seed=7".parse::<Faults>()?);
    let (counters, timeout) = (Counters::default(), Duration::from_millis(50));

    let stack = ServiceBuilder::new()
        .layer(TraceLayer::new(&counters))
        .layer(RetryLayer::new(20, &counters))
        .layer(tower::limit::ConcurrencyLimitLayer::new(2))
        .layer(TimeoutLayer::new(timeout, &counters))
        .layer(ValidateLayer::new(&counters))
        .layer(CorrelateLayer::new(Rct::default(), timeout, &counters))
        .service(line);

    for name in ["battery.soc", "battery.voltage", "g_sync.p_ac_load_sum_lp"] {
        let object = Table::builtin().resolve(name)?;
        if let Some(reply) = stack.clone().oneshot(Request::read(object.oid())).await? {
            println!("{name} = {}", object.data_type().decode(reply.payload())?);
        }
    }
    let stats = counters.stats();
    println!(
        "{} retries after {} timeouts and {} damaged replies",
        stats.retries, stats.timeouts, stats.damaged
    );
    Ok(())
}
