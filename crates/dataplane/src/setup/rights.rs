//! What this process is allowed to do.

use std::fs;

use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

/// Over its own namespaces.
pub(super) fn own() -> CapabilitySet {
    capabilities(None).map_or(CapabilitySet::all(), |sets| sets.effective)
}

/// Root in a user namespace, as under `unshare -Ur` or in a rootless container, is not root to the machine.
pub(super) fn is_in_user_namespace() -> bool {
    fs::read_to_string("/proc/self/uid_map").is_ok_and(|map| !map.split_whitespace().eq(["0", "0", "4294967295"]))
}

/// Over the machine.
pub(super) fn real() -> CapabilitySet {
    if is_in_user_namespace() { CapabilitySet::empty() } else { own() }
}

/// How many bytes it may lock in memory. `None` is no limit.
pub(super) fn lockable() -> Option<usize> {
    let limit = getrlimit(Resource::Memlock).current.filter(|_| !real().contains(CapabilitySet::IPC_LOCK))?;
    usize::try_from(limit).ok()
}

/// How to lock more.
pub(super) const LOCK_MORE: &str = "raise `ulimit -l` (LimitMEMLOCK=infinity in a systemd unit), or grant CAP_IPC_LOCK";
