//! An async client for RCT Power solar inverters, which gives right answers on a socket that other
//! programs share. Linking this crate also registers the `rct` driver.
//!
//! ```
//! use wirestack_driver_rct::{Client, Safety, Value};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> wirestack_driver_rct::Result<()> {
//! let inverter = Client::open("rct+sim://")?; // or "rct://HOST"
//! println!("charge: {}", inverter.read("battery.soc").await?);
//!
//! // This returns only once the inverter has been seen to hold the value.
//! inverter.write("power_mng.soc_max", &Value::Float(0.9), Safety::Checked).await?;
//! # Ok(()) }
//! ```
//!
//! Features: `sim` adds a simulated inverter, and `cli` the `wirestack rct` subcommands.

pub mod battery;
mod cells;
#[cfg(feature = "cli")]
mod cli;
mod client;
mod guards;
mod history;
mod home;
mod periodic;
mod plant;
mod plugin;
mod points;
mod protocol;
mod proxy;
mod records;
mod service;
#[cfg(feature = "sim")]
pub mod sim;
mod write;

pub use cells::Module;
pub use client::Client;
pub use history::Partial;
pub use periodic::{Subscription, Update};
pub use protocol::{Rct, Request};
pub use proxy::Proxy;
pub use wirestack_core::{Error, Result, Safety, Stop};
pub use wirestack_middleware::{Event, Events, Settings, Stats};
pub use wirestack_rct::{self as codec, Value};

/// What this machine's clock shows, which is the best guess at the inverter's.
fn wall_clock() -> codec::WallTime {
    let now = jiff::Zoned::now();
    codec::WallTime(
        (now.timestamp().as_second() + i64::from(now.offset().seconds())).try_into().unwrap_or(0),
    )
}
