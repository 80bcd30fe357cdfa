//! What a protocol implements to join the `wirestack` command and gateway.
//!
//! A [`Driver`] is a static factory. It opens a [`Device`] from an [`Endpoint`], and may also offer
//! a simulator, discovery, and [`Record`]s for `decode` and `encode`. The crates below this one are
//! re-exported, so a plugin needs no other. A device that only pushes values needs no [`Device`] of
//! its own: see [`Pushed`].
//!
//! The rest of this crate is tools that work with any driver: [`Outcomes`] and [`Poller`] read points,
//! [`conformance`] runs test vectors, [`files`] opens users' files, and behind features `capture`
//! reads packet captures and `cli` talks to the terminal.
//!
//! ```
//! use wirestack_plugin::{Device, Driver, Endpoint, Point, Reading, Result, Spec, async_trait};
//!
//! struct Thermometer;
//!
//! impl Driver for Thermometer {
//!     fn spec(&self) -> Spec {
//!         Spec::new("demo", "A thermometer that is stuck").with_port(7000)
//!     }
//!
//!     fn open(&self, _: &Endpoint) -> Result<Box<dyn Device>> {
//!         Ok(Box::new(Thermometer))
//!     }
//! }
//!
//! #[async_trait]
//! impl Device for Thermometer {
//!     async fn list(&self) -> Result<Vec<Point>> {
//!         Ok(vec![Point::new("air", "f32").with_unit("°C")])
//!     }
//!
//!     async fn read(&self, point: &str) -> Result<Reading> {
//!         Ok(Reading::new(21.5).with_unit(self.describe(point).await?.unit()))
//!     }
//! }
//!
//! wirestack_plugin::register!(Thermometer);
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<()> {
//! let device = "demo://localhost".parse::<Endpoint>()?.open()?;
//! assert_eq!(device.read("air").await?.to_string(), "21.5 °C");
//! # Ok(()) }
//! ```

#[cfg(feature = "capture")]
pub mod capture;
#[cfg(feature = "cli")]
pub mod cli;
pub mod conformance;
mod contract;
mod endpoint;
pub mod files;
mod polling;
mod pushed;
mod service;

pub use async_trait::async_trait;
pub use contract::{
    device::Device,
    driver::{Driver, Found, Spec},
    nameplate::Nameplate,
    options::{Key, Options},
    point::{Point, PointKind, Restart},
    reading::Reading,
    records::{Record, RecordDecoder, RecordEncoder},
    registry::{driver, drivers},
    round::Round,
};
pub use endpoint::Endpoint;
pub use polling::{
    outcomes::Outcomes,
    poller::Poller,
    select::{Selector, matching, select},
};
pub use pushed::{Pushed, Values};
/// The JSON that readings and records are made of.
pub use serde_json::{Value as Json, json};
pub use service::{DeviceService, Operation};
pub use wirestack_core::{self as codec, Error, Result, Safety};
pub use wirestack_middleware as middleware;
pub use wirestack_transport as transport;

#[doc(hidden)]
pub mod __private {
    pub use inventory::submit;

    pub use crate::contract::registry::Registration;
}
