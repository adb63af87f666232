//! DPDK's log, passed to `tracing` at debug level. Its complaints are kept for the next [`Error`], and its
//! errors for [`take_logged_errors`].
//!
//! [`Error`]: crate::Error

use std::ffi::c_char;
use std::sync::{Mutex, PoisonError};

const KEPT: usize = 4;

static COMPLAINTS: Mutex<Vec<String>> = Mutex::new(Vec::new());

const ERRORS_KEPT: usize = 32;
/// What drivers call errors on a healthy start. They are about what hopguard does not use: a tap's flow rules,
/// which need queueing disciplines that a kernel may lack, and secondary processes.
const HARMLESS: &[&str] = &["qdisc", "Disabling rte flow support", "req to secondary"];

/// The lines, and how many more there were.
static ERRORS: Mutex<(Vec<String>, u64)> = Mutex::new((Vec::new(), 0));

/// The first few errors that DPDK has logged since the last call, on any thread, and how many more there were.
pub fn take_logged_errors() -> (Vec<String>, u64) {
    std::mem::take(&mut ERRORS.lock().unwrap_or_else(PoisonError::into_inner))
}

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
        if level <= dpdk_sys::RTE_LOG_ERR && !HARMLESS.iter().any(|words| line.contains(words)) {
            match &mut *ERRORS.lock().unwrap_or_else(PoisonError::into_inner) {
                (lines, _) if lines.len() < ERRORS_KEPT => lines.push(line.to_owned()),
                (_, more) => *more += 1,
            }
        }
        if level <= dpdk_sys::RTE_LOG_WARNING {
            let mut complaints = COMPLAINTS.lock().unwrap_or_else(PoisonError::into_inner);
            if complaints.len() < KEPT {
                complaints.push(line.to_owned());
            }
        }
    }
}
