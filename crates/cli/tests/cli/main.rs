//! The `wirestack` binary, run as a user runs it.

mod common;
mod general;
mod rct;
