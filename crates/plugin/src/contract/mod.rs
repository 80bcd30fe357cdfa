//! What a plugin implements, and the values that it exchanges with the command and the gateway.

pub(crate) mod device;
pub(crate) mod driver;
pub(crate) mod nameplate;
pub(crate) mod options;
pub(crate) mod point;
pub(crate) mod reading;
pub(crate) mod records;
pub(crate) mod registry;
pub(crate) mod round;
