//! Asking a long job to end early.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

/// A request that a long job end early. Clones share it.
///
/// Dropping a job's future leaves a device wherever it was. A job that is given a `Stop` finishes
/// its step, undoes what it can, and returns an error that says what state the device is in.
#[derive(Debug, Clone, Default)]
pub struct Stop(Arc<AtomicBool>);

impl Stop {
    /// Asks the job to end.
    pub fn request(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Whether the job has been asked to end.
    pub fn is_requested(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// Fails once the job has been asked to end. A job calls it between steps. The error is an
    /// [`Error::Input`](crate::Error::Input), so the job must change its kind if it has changed anything.
    pub fn check(&self) -> crate::Result<()> {
        if self.is_requested() { Err(crate::Error::input("it was interrupted")) } else { Ok(()) }
    }
}
