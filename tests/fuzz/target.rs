//! The fuzzer's entry point. `scripts/checks/fuzz` builds it once for each target, under that one's name.
#![no_main]

use beehive::fuzz::{TARGETS, Target};

fn target() -> &'static Target {
    TARGETS.iter().find(|target| target.name == env!("CARGO_BIN_NAME")).expect("a known target")
}

libfuzzer_sys::fuzz_target!(
    init: {
        if let Some(folder) = std::env::var_os("CORPUS") {
            for (number, seed) in (target().seeds)().into_iter().enumerate() {
                let file = std::path::Path::new(&folder).join(format!("seed-{number}"));
                std::fs::write(file, seed).expect("the corpus can be written");
            }
        }
    },
    |bytes: &[u8]| {
        (target().check)(bytes);
    }
);
