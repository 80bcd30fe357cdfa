//! An async client for RCT Power solar inverters, which gives right answers on a socket that other
//! programs share. Linking this crate also registers the `rct` driver.
//!
//! ```
//! use wirestack_driver_rct::{Client, Ratio, Safety, objects};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> wirestack_driver_rct::Result<()> {
//! let inverter = Client::open("rct+sim://")?; // or "rct://HOST"
//! println!("charge: {:.1}", inverter.get(objects::BATTERY_SOC).await?);
//!
//! // This returns only once the inverter has been seen to hold the value.
//! inverter.set(objects::POWER_MNG_SOC_MAX, Ratio::from_percent(90.0), Safety::Checked).await?;
//! # Ok(()) }
//! ```
//!
//! [`objects`] has a key for every object. [`Client::read`] and [`Client::write`] take names instead,
//! and [`battery`] takes over the battery for a while.
//!
//! Features: `blocking` adds a client without async, and `codec` an adapter for `tokio_util`. `serde` makes
//! values serializable.
//! `sim` adds a simulated inverter, and `cli` the `wirestack rct` subcommands.

pub mod battery;
#[cfg(feature = "blocking")]
pub mod blocking;
mod cells;
#[cfg(feature = "cli")]
mod cli;
mod client;
mod connection;
mod guards;
mod history;
mod home;
pub mod typed;
#[rustfmt::skip]
#[path = "generated/objects.rs"]
pub mod objects;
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
pub use typed::Key;
pub use wirestack_core::typed::SetError;
pub use wirestack_core::{Error, Result, Safety, Stop};
pub use wirestack_middleware as middleware;
pub use wirestack_middleware::{Event, Events, Settings, Stats};
pub use wirestack_rct::{self as codec, Ratio, Value, enums};
pub use wirestack_transport as transport;

/// What this machine's clock shows, which is the best guess at the inverter's.
fn wall_clock() -> codec::WallTime {
    let now = jiff::Timestamp::now().to_zoned(local_zone());
    codec::WallTime(
        (now.timestamp().as_second() + i64::from(now.offset().seconds())).try_into().unwrap_or(0),
    )
}

/// jiff lists every zone that is installed before it reads the local one, and that takes longer than
/// all the rest of a short command. So the usual file is read directly, where it applies.
fn local_zone() -> jiff::tz::TimeZone {
    let from_file =
        || jiff::tz::TimeZone::tzif("local", &std::fs::read("/etc/localtime").ok()?).ok();
    let usual = std::env::var_os("TZ").is_none().then(from_file).flatten();
    usual.unwrap_or_else(jiff::tz::TimeZone::system)
}
