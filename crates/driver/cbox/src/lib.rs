//! An async client for Brewblox Spark controllers: blocks, sequences, backups and firmware. Linking
//! this crate also registers the `cbox` driver.
//!
//! ```
//! use wirestack_driver_cbox::{Client, Safety, codec::proto::blox::setpoint_sensor_pair};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> wirestack_driver_cbox::Result<()> {
//! let spark = Client::open("cbox+sim://")?; // or "cbox://HOST"
//! println!("{}", spark.read("Fridge Setting").await?.field("value")?);
//!
//! // This touches one field, and returns only if the reply shows the new value.
//! let block = spark.patch("Fridge Setting", &[("storedSetting", "18.5C")], Safety::Checked).await?;
//! assert_eq!(block.decode::<setpoint_sensor_pair::Block>()?.stored_setting, 75_776);
//! # Ok(()) }
//! ```
//!
//! Features: `sim` adds a simulated controller, `mdns` discovery on the network, and `cli` the
//! `wirestack cbox` and `wirestack sequence` subcommands.

mod backup;
mod block;
#[cfg(feature = "cli")]
mod cli;
mod client;
mod clock;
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
mod write;
mod ymodem;

pub use block::{Block, BlockRef};
pub use client::Client;
pub use discover::discover;
pub use protocol::Notice;
pub use restore::{ApplyOptions, Change, ChangeKind, FieldChange, Restore, diff};
pub use sequences::SequenceState;
pub use wirestack_cbox::{self as codec, BlockId, ReadMode, TempUnit, sequence};
pub use wirestack_core::{Error, Irreversible, Result, Safety, Stop};
pub use wirestack_middleware::{Event, Events, Settings, Stats};
pub use wirestack_plugin::Reading;

/// This machine's clock.
fn now() -> sequence::Timestamp {
    sequence::Timestamp(std::time::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs() as u32))
}
