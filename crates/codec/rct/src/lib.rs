//! The serial protocol of RCT Power inverters: frames, typed values and the table of 895 objects.
//!
//! There is no I/O here. To talk to an inverter, use `wirestack-driver-rct`.
//!
//! ```
//! use wirestack_rct::{Decoded, Decoder, FrameDecoder, Message, Table, Value};
//!
//! let bytes = b"\x00\x2b\x05\x08\x95\x99\x30\xbf\x3e\x97\xb1\x91\x9c\x86";
//! let mut found = Vec::new();
//! FrameDecoder::default().feed(bytes, |_, item| {
//!     if let Decoded::Frame(Message::Frame(frame)) = item
//!         && let Some(object) = Table::builtin().by_oid(frame.oid())
//!     {
//!         found.push((object.name(), object.data_type().decode(frame.payload())));
//!     }
//! });
//! assert_eq!(found, [("battery.soc", Ok(Value::Float(0.2962766)))]);
//! ```

mod convert;
mod data_type;
mod decoder;
#[rustfmt::skip]
#[path = "generated/enums.rs"]
pub mod enums;
mod faults;
mod ratio;
#[rustfmt::skip]
#[path = "generated/rows.rs"]
mod rows;
mod frame;
mod layouts;
mod object;
mod status;
mod table;
mod time;
mod value;

pub use data_type::DataType;
pub use decoder::{FrameDecoder, Message};
pub use faults::{Fault, Faults};
pub use frame::{Command, Frame, Oid, PlantAddress};
pub use layouts::{Cell, CellExtreme, CellStatistics, LogEntry, Page, PlantDevice, Sample};
pub use object::{Access, Object};
pub use ratio::Ratio;
pub use status::BatteryStatus;
pub use table::Table;
pub use time::WallTime;
pub use value::Value;
pub use wirestack_core::{Decoded, Decoder, Error, Result};
