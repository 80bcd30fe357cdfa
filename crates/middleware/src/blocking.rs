//! Async clients, for programs without async.

use std::sync::Arc;

use tokio::runtime::{Builder, Handle, Runtime};
use wirestack_core::Result;

/// An async client with a runtime of its own. Clones share both.
///
/// The runtime has one thread, which keeps reading between calls. Otherwise old answers would wait
/// in the socket, and pass for new ones.
#[derive(Debug, Clone)]
pub struct Blocking<C> {
    client: C,
    handle: Handle,
    _runtime: Arc<Background>,
}

#[derive(Debug)]
struct Background(Option<Runtime>);

impl Drop for Background {
    /// A plain drop would panic inside another runtime.
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

impl<C> Blocking<C> {
    /// Starts the runtime, and calls `make` within it.
    ///
    /// # Errors
    /// If no thread can be started, or `make` fails.
    pub fn new(make: impl FnOnce() -> Result<C>) -> Result<Self> {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let handle = runtime.handle().clone();
        let background = Arc::new(Background(Some(runtime)));
        let client = {
            let _entered = handle.enter();
            make()?
        };
        Ok(Self { client, handle, _runtime: background })
    }

    /// Waits for any async work with the client.
    pub fn run<T>(&self, work: impl AsyncFnOnce(&C) -> T) -> T {
        let _entered = self.handle.enter();
        futures_executor::block_on(tokio::task::unconstrained(work(&self.client)))
    }
}
