//! What a client is made on, and what it can be made into.

use wirestack_core::Result;
use wirestack_middleware::{LineLayer, Settings};
use wirestack_plugin::Device;
use wirestack_transport::{Attached, Io};

use crate::Client;

impl Client {
    /// Prepares a client on an open stream: anything that is `AsyncRead + AsyncWrite`. It cannot reconnect.
    pub fn attach(stream: impl Io + 'static, settings: Settings) -> Self {
        Self::new(Attached::new(stream), settings)
    }

    /// Puts a tower layer into the stack, where it sees each attempt at a request. It holds for every clone.
    ///
    /// [`wirestack_middleware::Client::with_layer`] says where it goes, and what becomes of its errors.
    #[must_use]
    pub fn with_layer(mut self, layer: impl LineLayer) -> Self {
        self.stack = self.stack.with_layer(layer);
        self
    }

    /// Connects now, which otherwise happens on first use.
    ///
    /// # Errors
    /// If the device cannot be reached.
    pub async fn connect(&self) -> Result<()> {
        self.stack.connect().await
    }

    /// Closes the connection. The next call opens a new one.
    pub async fn disconnect(&self) {
        self.stack.disconnect().await;
    }

    /// This client as named points, with its layers, for code that knows no protocol.
    pub fn into_device(self) -> Box<dyn Device> {
        crate::plugin::device(self)
    }
}
