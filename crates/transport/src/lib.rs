//! Ways to get a byte stream to a device, and to get another when it breaks.
//!
//! A [`Transport`] is [`Tcp`], [`Serial`], or a simulator in a [`sim::Host`]. [`Faults`] makes any
//! stream unreliable in a way that a seed replays.
//!
//! ```
//! use tokio::io::{AsyncReadExt, AsyncWriteExt};
//! use wirestack_transport::{Faults, pipe};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> wirestack_core::Result<()> {
//! let (near, mut far) = pipe();
//! let mut near = "duplicate=1,seed=7".parse::<Faults>()?.wrap(near);
//! near.write_all(b"hi").await?;
//!
//! let mut heard = [0; 4];
//! far.read_exact(&mut heard).await?;
//! assert_eq!(&heard, b"hihi");
//! # Ok(()) }
//! ```

#[cfg(feature = "cdbus")]
pub mod cdbus;
#[cfg(feature = "codec")]
mod codec;
mod faults;
mod memory;
mod serial;
mod serial_format;
pub mod sim;
mod tcp;

use std::{fmt, sync::Arc};

use async_trait::async_trait;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use wirestack_core::Result;

#[cfg(feature = "codec")]
pub use codec::Codec;
pub use faults::{FaultKind, Faults, Injected};
pub use memory::{Attached, pipe};
#[cfg(unix)]
pub use serial::Pty;
pub use serial::{Serial, UsbPort};
pub use serial_format::SerialFormat;
pub use tcp::{Listener, Tcp, split_host_and_port};
use wirestack_core::sync::lock;

/// Anything that reads and writes bytes.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// An open connection.
pub type Stream = Box<dyn Io>;

/// Writes `bytes` and flushes them, since a [`Stream`] may buffer.
pub async fn send(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> std::io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

/// Opens connections to one device.
#[async_trait]
pub trait Transport: fmt::Debug + Send + Sync + 'static {
    /// Opens a new connection, or fails with [`Unreachable`](wirestack_core::Error::Unreachable).
    async fn connect(&self) -> Result<Stream>;
}

#[async_trait]
impl<T: Transport + ?Sized> Transport for Arc<T> {
    async fn connect(&self) -> Result<Stream> {
        (**self).connect().await
    }
}
