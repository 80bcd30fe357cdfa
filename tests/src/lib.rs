//! What the benchmarks, the soak test and the fuzzers share. `cargo xtask` runs them.

pub mod checks;
mod delay;
pub mod fleet;
pub mod polls;
pub mod soak;
pub mod speed;
pub mod streams;

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;
