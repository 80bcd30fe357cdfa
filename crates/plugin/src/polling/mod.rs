//! Reading the points of any device: which ones, all at once, and again and again.

pub(crate) mod outcomes;
pub(crate) mod poller;
pub(crate) mod select;
