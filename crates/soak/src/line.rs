//! The faulty line, which remembers what it did.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use fastrand::Rng;
use tokio::time::Instant;
use wirestack_core::{Result, sync::lock};
use wirestack_plugin::async_trait;
use wirestack_transport::{Faults, Injected, Stream, Transport};

#[derive(Debug)]
pub(crate) struct Line {
    device: Arc<dyn Transport>,
    faults: Mutex<Option<Faults>>,
    log: Arc<Mutex<Vec<(Instant, Injected)>>>,
}

impl Line {
    pub(crate) fn new(device: Arc<dyn Transport>, longest_delay: Duration, rng: &mut Rng) -> Self {
        let mut spec = format!(
            "drop=0.03,delay=0.02,split=0.1,disconnect=0.002,max-delay={}ms,seed={}",
            longest_delay.as_millis(),
            rng.u32(..)
        );
        // Each of these is left out of half the episodes, where it then can excuse nothing.
        for fault in ["flip", "duplicate", "reorder"] {
            if rng.bool() {
                spec += &format!(",{fault}=0.02");
            }
        }
        let faults = spec.parse().expect("a sound list of faults");
        Self { device, faults: Mutex::new(Some(faults)), log: Arc::default() }
    }

    /// Makes every later connection sound.
    pub(crate) fn mend(&self) {
        *lock(&self.faults) = None;
    }

    /// What it did from `margin` before `start` until `end`.
    pub(crate) fn injected(&self, start: Instant, margin: Duration, end: Instant) -> Vec<Injected> {
        let log = lock(&self.log);
        let within = log.iter().filter(|(time, _)| *time + margin >= start && *time <= end);
        within.map(|(_, injected)| injected.clone()).collect()
    }
}

#[async_trait]
impl Transport for Line {
    async fn connect(&self) -> Result<Stream> {
        let stream = self.device.connect().await?;
        let log = self.log.clone();
        let note = move |injected| lock(&log).push((Instant::now(), injected));
        Ok(match &mut *lock(&self.faults) {
            Some(faults) => faults.wrap_observed(stream, note),
            None => stream,
        })
    }
}
