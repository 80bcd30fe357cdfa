//! What the configuration says of one device.

use std::{collections::HashMap, time::Duration};

use wirestack_plugin::Endpoint;

use crate::tailoring::Tailoring;

/// A device, and what to do with it. A reload restarts only the devices for which this has changed.
#[derive(PartialEq)]
pub(crate) struct Source {
    pub(crate) name: String,
    pub(crate) endpoint: Endpoint,
    pub(crate) every: Duration,
    /// Whether the driver's default set is polled, besides `patterns`.
    pub(crate) has_default_set: bool,
    /// The names and globs of every point that the configuration mentions.
    pub(crate) patterns: Vec<String>,
    pub(crate) writable: Vec<String>,
    pub(crate) tailored: HashMap<String, Tailoring>,
}

impl Source {
    pub(crate) fn is_writable(&self, point: &str) -> bool {
        self.writable.iter().any(|writable| writable == point)
    }

    pub(crate) fn tailoring(&self, point: &str) -> &Tailoring {
        self.tailored.get(point).unwrap_or(Tailoring::NONE)
    }

    /// Whether the two could be one device, or need one port. A port can have several names.
    pub(crate) fn may_clash_with(&self, other: &Self) -> bool {
        self.name == other.name
            || self.endpoint.target() == other.endpoint.target()
            || (is_on_port(&self.endpoint) && is_on_port(&other.endpoint))
    }

    /// The time between two polls of a point.
    pub(crate) fn interval(&self, point: &str) -> Duration {
        self.tailoring(point).every.unwrap_or(self.every)
    }
}

pub(crate) fn is_glob(pattern: &str) -> bool {
    pattern.contains(['*', '?'])
}

pub(crate) fn is_on_port(endpoint: &Endpoint) -> bool {
    !matches!(endpoint.transport_name(), "tcp" | "sim")
}
