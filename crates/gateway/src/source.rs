//! A device of the gateway.

use std::time::Duration;

use wirestack_middleware::Settings;
use wirestack_plugin::Device;

/// A device, and what to do with it.
pub(crate) struct Source {
    pub(crate) name: String,
    pub(crate) driver: String,
    pub(crate) device: Box<dyn Device>,
    pub(crate) settings: Settings,
    pub(crate) every: Duration,
    pub(crate) points: Vec<String>,
    pub(crate) writable: Vec<String>,
}
