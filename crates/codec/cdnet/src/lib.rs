//! CDNET, the protocol on top of CDBUS, with no I/O and no clock. To talk to a device, use
//! `wirestack-driver-cdnet`.
//!
//! A [`Format`] turns frames into [`Packet`]s of one [`Dialect`], and back. A [`Node`] is a whole
//! station as a state machine, with reliable delivery and the specification's services. A
//! [`RegisterMap`] names a firmware's registers and its [`Waveform`]s.
//!
//! ```
//! use wirestack_cdnet::{Decoder, Dialect, Info, PacketDecoder};
//!
//! let line = b"\x0d\x0c\x0f\x60M: c1; S: 1234\x4e\x46";
//! let mut model = None;
//! PacketDecoder::new(Dialect::V0).feed(line, |_, item| {
//!     let packet = item.into_result().unwrap();
//!     assert_eq!(packet.data()[0], 0x80); // the status, which the header had held
//!     model = Info::new(&packet.data()[1..]).model().map(String::from);
//! });
//! assert_eq!(model.as_deref(), Some("c1"));
//! ```

mod address;
mod command;
mod format;
mod image;
mod info;
mod interface;
mod map;
mod node;
mod number;
mod packet;
mod receiver;
mod saved;
mod sender;
mod traffic;
mod waveform;

pub use address::{Address, Group, Net, Port, Scope, SocketAddress};
pub use command::{Baud, Command, Search};
pub use format::{Dialect, Format, PacketDecoder};
pub use image::Image;
pub use info::{Info, Probe};
pub use interface::Interface;
pub use map::{Register, RegisterMap};
pub use node::{Datagram, Node, Output, Ticket};
pub use number::Number;
pub use packet::{Fragment, Header, Packet, Route, Sequence};
pub use saved::SavedSettings;
pub use sender::Delivery;
pub use traffic::{Role, Seen, Traffic};
pub use waveform::{Sample, Waveform, WaveformDecoder};
pub use wirestack_cdbus::{Frame, FrameDecoder, Mac};
pub use wirestack_core::{Decoded, Decoder, Error, Result};
