//! The `wirestack` binary, run as a user runs it.

mod cbox;
mod cdnet;
mod common;
mod general;
mod rct;
mod sequence;
