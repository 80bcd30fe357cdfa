//! What the benchmarks, the soak test and the fuzzers share. `cargo xtask` runs them.

pub mod checks;
pub mod soak;
pub mod streams;

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;
