//! An async client for CDNET nodes of every dialect, on an RS-485 adapter, a CDBUS bridge or a
//! serial server. Linking this crate also registers the `cdnet` driver.
//!
//! ```
//! use wirestack_driver_cdnet::{Client, Key, Safety};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> wirestack_driver_cdnet::Result<()> {
//! let motor = Client::open("cdnet+sim://?node=00:00:fe")?; // or "cdnet+serial:///dev/ttyUSB0?…"
//! assert_eq!(motor.identify().await?.info.model(), Some("motor"));
//!
//! // This returns only once the value has been read back.
//! const TARGET: Key<i32> = Key::at(0x20);
//! motor.set(TARGET, -1500, Safety::Checked).await?;
//! assert_eq!(motor.get(TARGET).await?, -1500);
//! # Ok(()) }
//! ```
//!
//! A [`Client`] asks and a node answers. It also [streams waveforms](Client::scope),
//! [saves](Client::export) and [restores](Client::plan_import) settings, [flashes](Client::flash)
//! firmware, and moves motors by [quick exchange](Client::quick_exchange).
//! For ports of your own, multicast and reliable delivery,
//! there is [`Station`].
//!
//! Features: `blocking` adds a client without async, and `codec` an adapter for `tokio_util`.
//! `sim` adds a simulated bus, and `cli` the `wirestack cdnet` subcommands.

mod addresses;
#[cfg(feature = "blocking")]
pub mod blocking;
mod broadcast;
#[cfg(feature = "cli")]
mod cli;
mod client;
mod connection;
mod exchange;
mod fence;
mod flash;
mod identify;
mod logs;
mod options;
mod peer;
mod plugin;
mod points;
mod protocol;
mod quick;
mod ranges;
mod reboot;
mod records;
mod registers;
mod samples;
mod saved;
mod scan;
#[cfg(feature = "sim")]
pub mod sim;
mod station;
pub mod typed;

pub use addresses::Moved;
pub use broadcast::Answer;
pub use client::Client;
pub use flash::{FlashMode, FlashOptions};
pub use logs::Log;
pub use quick::QuickExchange;
pub use samples::Samples;
pub use saved::{Caution, Change, Import, ImportOptions};
pub use scan::Identity;
pub use station::{Socket, Station};
pub use typed::Key;
pub use wirestack_cdnet as codec;
use wirestack_core::sync::lock;
pub use wirestack_core::typed::SetError;
pub use wirestack_core::{Error, Irreversible, Result, Safety, Stop};
pub use wirestack_middleware as middleware;
pub use wirestack_middleware::{Event, Events, Settings, Stats};
pub use wirestack_transport as transport;
