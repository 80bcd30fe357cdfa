//! Pauses that grow with each failure.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(40);
const LONGEST: Duration = Duration::from_secs(1);

/// The longest pause after `failures` failures in a row.
pub(crate) fn ceiling(failures: u32) -> Duration {
    FIRST.saturating_mul(1 << failures.saturating_sub(1).min(16)).min(LONGEST)
}
