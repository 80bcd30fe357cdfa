//! The `wirestack` binary, run as a user runs it.

mod broker;
mod capture;
mod cbox;
mod cdnet;
mod common;
mod compat;
mod docs;
mod gateway;
mod general;
#[cfg(target_os = "linux")]
mod limits;
mod rct;
mod sequence;
