//! The Cbox protocol of Brewblox Spark controllers, with no I/O. To talk to a controller, use
//! `wirestack-driver-cbox`.
//!
//! A [`StreamDecoder`] finds [`Response`]s, logs and handshakes. Each [`Payload`] of a response is a
//! block, which [decodes](Payload::block) to a prost type, or through a [`Translator`] to the JSON of
//! the official service.
//!
//! ```
//! use wirestack_cbox::{Decoded, Decoder, Message, ReadMode, Response, StreamDecoder, Translator};
//! use wirestack_cbox::proto::blox::temp_sensor_mock;
//!
//! let mut blocks = Vec::new();
//! StreamDecoder::<Response>::default().feed(b"GhUIZBCtAhoEQmVlciIIQ0lDZ0NnPT0=,<a log>CAE=\n", |_, item| {
//!     if let Decoded::Frame(Message::Command(response)) = item {
//!         blocks = response.payload;
//!     }
//! });
//!
//! assert_eq!(blocks[0].block::<temp_sensor_mock::Block>()?.value, 83_968);
//! let json = Translator::default().to_json(&blocks[0], ReadMode::Default);
//! assert_eq!((&json["id"], &json["data"]["value"]["value"]), (&"Beer".into(), &20.5.into()));
//! # Ok::<(), wirestack_cbox::Error>(())
//! ```

mod backup;
mod command;
mod handshake;
mod json;
mod mask;
mod names;
mod schema;
mod scripts;
mod setup;
mod stream;
mod wire;

/// The types that prost makes of `proto/`. Build them with `..Default::default()`, since later
/// firmware adds fields.
#[allow(missing_docs, clippy::all)]
#[path = "generated/mod.rs"]
pub mod proto;

pub use backup::Backup;
pub use command::{BlockType, Command, TypedBlock};
pub use handshake::{Firmware, Handshake, ResetCode};
pub use json::{Difference, Dropped, FieldInfo, Purpose, Translator};
pub use mask::Mask;
pub use names::{BlockId, Names};
pub use proto::command::{ErrorCode, Opcode, Payload, ReadMode, Request, Response};
pub use schema::{BlockInfo, Rules, Schema};
pub use stream::{Message, StreamDecoder};
pub use wirestack_core::{Decoded, Decoder, Error, Result};
pub use wirestack_sequence::{self as sequence, TempUnit};
