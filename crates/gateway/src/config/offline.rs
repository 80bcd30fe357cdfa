//! Asking a device what its driver knows without a connection.

use futures_util::FutureExt;
use tokio::runtime::{Builder, Runtime};
use wirestack_core::Result;

/// A runtime that never runs. A device that is asked something in it answers what it knows by
/// itself, and the task that would connect is dropped without having started.
pub(super) struct IdleRuntime(Option<Runtime>);

impl IdleRuntime {
    pub(super) fn new() -> Result<Self> {
        Ok(Self(Some(Builder::new_current_thread().enable_all().build()?)))
    }

    /// The output of `future`, if it has one without waiting.
    pub(super) fn try_now<T>(&self, future: impl Future<Output = T>) -> Option<T> {
        let _entered = self.0.as_ref()?.enter();
        tokio::task::unconstrained(future).now_or_never()
    }
}

impl Drop for IdleRuntime {
    /// A plain drop may block, which tokio forbids inside the caller's runtime.
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}
