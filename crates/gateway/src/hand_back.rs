//! Ending the passing states that writes have put devices in.

use std::{panic::AssertUnwindSafe, time::Duration};

use futures_util::{FutureExt, future::join_all};
use tokio::time::{sleep, timeout};

use crate::{board::Board, source::Source};

const RETRY: Duration = Duration::from_secs(5);
/// With the time for writes under way, this stays within the 90 s that systemd gives a service.
const AT_STOP: Duration = Duration::from_secs(60);

/// Tries until the device has been handed back, or it is clear that trying cannot help.
pub(crate) async fn insist(source: &Source) {
    let mut warned = None;
    while let Ok(Err(error)) = AssertUnwindSafe(source.device.hand_back()).catch_unwind().await {
        if warned.as_ref() != Some(&error) {
            tracing::warn!("{}: cannot hand back: {error}", source.name);
        }
        if error.is_input() {
            return;
        }
        warned = Some(error);
        sleep(RETRY).await;
    }
}

pub(crate) async fn at_stop(board: &Board) {
    let sources = board.devices.iter().map(|entry| &entry.source);
    let hand_back = async |source: &Source| {
        if timeout(AT_STOP, insist(source)).await.is_err() {
            tracing::error!("{}: it was not handed back; the next start tries again", source.name);
        }
    };
    join_all(sources.filter(|source| source.device.is_in_control()).map(hand_back)).await;
}
