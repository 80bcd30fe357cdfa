//! An async client for Brewblox Spark controllers: blocks, sequences, backups and firmware. Linking
//! this crate also registers the `cbox` driver.
//!
//! ```
//! use wirestack_driver_cbox::{Client, Safety, blocks::SetpointSensorPair, typed::Temperature};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> wirestack_driver_cbox::Result<()> {
//! let spark = Client::open("cbox+sim://")?; // or "cbox://HOST"
//! let fridge = SetpointSensorPair::named("Fridge Setting");
//! match spark.get(fridge.value()).await? {
//!     Some(measured) => println!("the fridge is at {} °C", measured.celsius()),
//!     None => println!("its sensor is unplugged"),
//! }
//!
//! // This touches one field, and returns only if the reply shows the new value.
//! spark.set(fridge.stored_setting(), Temperature::from_celsius(18.5), Safety::Checked).await?;
//! # Ok(()) }
//! ```
//!
//! [`blocks`] has a type for every block. [`Client::read`] and [`Client::patch`] take names and text instead.
//!
//! Features: `blocking` adds a client without async, and `codec` an adapter for `tokio_util`. `serde` makes
//! values serializable.
//! `sim` adds a simulated controller, `mdns` discovery on the network, and `cli` the
//! `wirestack cbox` and `wirestack sequence` subcommands.

mod backup;
mod block;
#[rustfmt::skip]
#[path = "generated/blocks.rs"]
pub mod blocks;
#[cfg(feature = "blocking")]
pub mod blocking;
#[cfg(feature = "cli")]
mod cli;
mod client;
mod clock;
mod connection;
mod default_set;
mod discover;
mod doubts;
mod flash;
mod plugin;
mod points;
mod protocol;
mod records;
mod restore;
mod sequences;
#[cfg(feature = "sim")]
pub mod sim;
pub mod typed;
mod write;
mod ymodem;

pub use block::{Block, BlockRef};
pub use client::Client;
pub use discover::discover;
pub use protocol::Notice;
pub use restore::{ApplyOptions, Change, ChangeKind, FieldChange, Restore, diff};
pub use sequences::SequenceState;
pub use typed::Key;
pub use wirestack_cbox::{self as codec, BlockId, ReadMode, TempUnit, sequence};
pub use wirestack_core::typed::SetError;
pub use wirestack_core::{Error, Irreversible, Result, Safety, Stop};
pub use wirestack_middleware as middleware;
pub use wirestack_middleware::{Event, Events, Settings, Stats};
pub use wirestack_plugin::Reading;
pub use wirestack_transport as transport;

/// This machine's clock.
fn now() -> sequence::Timestamp {
    sequence::Timestamp(std::time::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs() as u32))
}
