//! Any text as BIRD's configuration.

#![no_main]

mod import;

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    // An include must not lead out of the input's own folder. A text keeps either its quotes or its slashes.
    let unwanted = if text.len() % 8 < 4 { b'"' } else { b'/' };
    let text: Vec<u8> = text.iter().map(|byte| if *byte == unwanted { b'\'' } else { *byte }).collect();
    import::check(hopguard_config::import::bird, &text);
});
