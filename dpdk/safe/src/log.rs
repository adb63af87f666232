//! DPDK's log, passed to `tracing` at debug level. Its complaints are kept for the next [`Error`].
//!
//! [`Error`]: crate::Error

use std::ffi::c_char;
use std::sync::{Mutex, PoisonError};

const KEPT: usize = 4;

static COMPLAINTS: Mutex<Vec<String>> = Mutex::new(Vec::new());

pub(crate) fn capture() {
    // SAFETY: `receive` has the signature that the shim calls, and lives for ever.
    unsafe { dpdk_sys::hg_log_to(Some(receive)) };
}

/// For libraries that the EAL has loaded by now.
pub(crate) fn capture_drivers() {
    // SAFETY: it only hands them a function that lives for ever.
    unsafe { dpdk_sys::hg_log_bpf_too() };
}

pub(crate) fn take_complaints() -> Vec<String> {
    std::mem::take(&mut COMPLAINTS.lock().unwrap_or_else(PoisonError::into_inner))
}

unsafe extern "C" fn receive(level: u32, text: *const c_char, length: usize) {
    // SAFETY: stdio passes a buffer of `length` bytes that outlives this call.
    let text = String::from_utf8_lossy(unsafe { std::slice::from_raw_parts(text.cast(), length) });
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        tracing::debug!(target: "dpdk", "{line}");
        if level <= dpdk_sys::RTE_LOG_WARNING {
            let mut complaints = COMPLAINTS.lock().unwrap_or_else(PoisonError::into_inner);
            if complaints.len() < KEPT {
                complaints.push(line.to_owned());
            }
        }
    }
}
