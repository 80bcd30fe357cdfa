//! What a codec is: a [`Decoder`] that takes any split of a byte stream, the reports that it gives
//! of damage, and the one [`Error`] type that every wirestack crate returns.
//!
//! This crate has no I/O and no clock. To talk to a device, start from a `wirestack-driver-*` crate.
//!
//! Lines of text need only [`Delimited`]. Frames that state their own length need only a
//! [`Framing`]; [`Sliding`] does the rest:
//!
//! ```
//! use wirestack_core::{Decoded, Decoder, Framing, Scan, Sliding};
//!
//! /// A byte, then its complement.
//! struct Mirrored;
//!
//! impl Framing for Mirrored {
//!     type Frame<'a> = u8;
//!
//!     fn scan(&self, bytes: &[u8]) -> Scan<u8> {
//!         match *bytes {
//!             [value, check, ..] if value == !check => Scan::Frame(2, value),
//!             [_, _, ..] => Scan::Noise,
//!             _ => Scan::Incomplete,
//!         }
//!     }
//! }
//!
//! let mut values = Vec::new();
//! Sliding::new(Mirrored).feed(&[0x01, 0xfe, 0x99, 0x02, 0xfd], |_, item| {
//!     if let Decoded::Frame(value) = item {
//!         values.push(value);
//!     }
//! });
//! assert_eq!(values, [1, 2]);
//! ```

mod decode;
mod delimited;
pub mod duration;
mod error;
pub mod hex;
mod permission;
mod sliding;
mod stop;
#[doc(hidden)]
pub mod sync;
pub mod text;
pub mod typed;

pub use decode::{Damage, Decoded, Decoder, Span};
pub use delimited::Delimited;
pub use error::{Error, Result};
pub use permission::{Irreversible, Safety};
pub use sliding::{Framing, Scan, Sliding};
pub use stop::Stop;
