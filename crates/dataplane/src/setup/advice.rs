//! The fixes for failures that only DPDK's own words reveal.

use super::rights;

pub(super) fn on(error: &impl ToString) -> Option<String> {
    let error = error.to_string();
    let known = [
        ("DDP package", "install ice.pkg from linux-firmware as /lib/firmware/intel/ice/ddp/ice.pkg".into()),
        (
            "mmap failed on AF_PACKET",
            format!("its rings are locked in memory, so lower framecnt, {}", rights::LOCK_MORE),
        ),
        ("Failed to create umem", format!("its buffers are locked in memory, so {}", rights::LOCK_MORE)),
        ("than combined queue count", "name the port as af_xdp:INTERFACE, which checks its queues".into()),
    ];
    known.into_iter().find(|(words, _)| error.contains(words)).map(|(_, fix)| fix)
}

#[cfg(test)]
mod tests {
    #[test]
    fn ice_without_its_package_is_told_where_that_goes() {
        let error = "ice_dev_init(): Failed to load the DDP package,Use safe-mode-support=1 to enter Safe Mode";
        assert!(super::on(&error).unwrap().contains("/lib/firmware/intel/ice/ddp/ice.pkg"));
        assert_eq!(super::on(&"failed to parse device"), None);
    }
}
