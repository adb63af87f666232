//! Ending a process in which a driver may be stuck.

use std::io::{self, Write};

/// Ends the process without the C library's clean-up, which in newer releases of glibc waits for the lock of
/// every open `FILE`. A thread that is blocked in the pcap driver holds one for good.
pub fn exit_at_once(status: u8) -> ! {
    let _ = io::stdout().flush();
    // SAFETY: `_exit` runs none of this process's code, and has no precondition.
    unsafe { libc::_exit(status.into()) }
}
