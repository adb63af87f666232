//! Any text as FRR's configuration.

#![no_main]

mod import;

libfuzzer_sys::fuzz_target!(|text: &[u8]| import::check(hopguard_config::import::frr, text));
