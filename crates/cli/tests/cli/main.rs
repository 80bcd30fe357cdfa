//! The `wirestack` binary, run as a user runs it.

mod capture;
mod cbox;
mod cdnet;
mod common;
mod gateway;
mod general;
mod rct;
mod sequence;
