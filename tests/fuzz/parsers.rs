//! One binary for every target. The variable `FUZZ_TARGET` picks one.

#![no_main]

use std::sync::LazyLock;

use wirestack_trials::checks::TARGETS;

static CHECK: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").expect("FUZZ_TARGET is not set");
    TARGETS.iter().find(|target| target.name == name).expect("no such target").check
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| CHECK(bytes));
