//! Ending the passing states that writes have put a device in.

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::FutureExt;
use tokio::time::{sleep, timeout};
use wirestack_plugin::Device;

const RETRY: Duration = Duration::from_secs(5);
/// With the time for a write under way, this stays within the 90 s that systemd gives a service.
const AT_STOP: Duration = Duration::from_secs(60);

/// Tries until the device has been handed back, or it is clear that trying cannot help.
pub(super) async fn insist(device: Arc<dyn Device>) {
    let mut warned = None;
    while let Ok(Err(error)) = AssertUnwindSafe(device.hand_back()).catch_unwind().await {
        if warned.as_ref() != Some(&error) {
            tracing::warn!("cannot hand back: {error}");
        }
        if error.is_input() {
            return;
        }
        warned = Some(error);
        sleep(RETRY).await;
    }
}

/// `is_recovering` says that what an earlier run may have left has not been handed back yet.
pub(super) async fn at_stop(device: Arc<dyn Device>, is_recovering: bool) {
    let is_done = if device.is_in_control() {
        timeout(AT_STOP, insist(device)).await.is_ok()
    } else if is_recovering {
        // It gets one try, so that a device which has been away all along does not delay each stop.
        let attempt = AssertUnwindSafe(device.hand_back()).catch_unwind();
        matches!(timeout(AT_STOP, attempt).await, Ok(Ok(Ok(()))))
    } else {
        true
    };
    if !is_done {
        tracing::error!("it may not have been handed back; the next start tries again");
    }
}
