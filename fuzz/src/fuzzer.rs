//! libFuzzer, on the target that `TARGET` names. One program serves them all, so that it is linked once.

#![no_main]

use std::sync::LazyLock;

use lanyard_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("TARGET").unwrap_or_default();
    let names = TARGETS.each_ref().map(|target| target.name);
    TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| panic!("TARGET must be one of {names:?}"))
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    (TARGET.run)(input);
});
