//! Ctrl-C and its kin, for commands that must leave a device in order.

use std::io;

use tokio::{sync::watch, task::JoinSet};
use wirestack_core::Stop;

use crate::Result;

/// Turns Ctrl-C, SIGTERM and SIGHUP into a request to stop.
///
/// Once it is made, those signals no longer end the process, so make it after any question to the
/// user, and just before the work.
#[derive(Debug)]
pub struct Interrupt {
    stop: Stop,
    has_come: watch::Receiver<bool>,
    _listeners: JoinSet<()>,
}

impl Interrupt {
    /// Starts to catch the signals.
    ///
    /// # Panics
    /// Outside a tokio runtime.
    pub fn catch() -> Result<Self> {
        let stop = Stop::default();
        let (sender, has_come) = watch::channel(false);
        let mut listeners = JoinSet::new();
        for mut signal in signals()? {
            let (stop, sender) = (stop.clone(), sender.clone());
            listeners.spawn(async move {
                while signal.recv().await.is_some() {
                    // A second one does not end the process either. Every step has a time limit.
                    tracing::info!("stopping, once the device is left in order");
                    stop.request();
                    sender.send_replace(true);
                }
            });
        }
        Ok(Self { stop, has_come, _listeners: listeners })
    }

    /// The request, to hand to a job.
    pub fn stop(&self) -> Stop {
        self.stop.clone()
    }

    /// Waits for a signal. It is safe to cancel.
    pub async fn wait(&mut self) {
        let _ = self.has_come.wait_for(|has_come| *has_come).await;
    }
}

#[cfg(unix)]
fn signals() -> io::Result<Vec<tokio::signal::unix::Signal>> {
    use tokio::signal::unix::{SignalKind, signal};
    [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()]
        .map(signal)
        .into_iter()
        .collect()
}

#[cfg(windows)]
fn signals() -> io::Result<Vec<tokio::signal::windows::CtrlC>> {
    Ok(vec![tokio::signal::windows::ctrl_c()?])
}
