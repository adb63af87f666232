//! What the lab checks. Each check panics if it fails, and otherwise says what it saw.

mod faults;
mod frames;
mod queues;
mod routers;
mod setup;
mod unit;
pub mod wrappings;

use crate::machine::Machine;

pub struct Check {
    pub name: &'static str,
    pub about: &'static str,
    pub wants_iommu: bool,
    pub run: fn(&Machine) -> String,
}

const fn check(name: &'static str, run: fn(&Machine) -> String, about: &'static str) -> Check {
    Check { name, about, wants_iommu: true, run }
}

/// In the order that they run, which needs the fewest boots.
pub const CHECKS: &[Check] = &[
    check("frames", frames::standard, "Tags and QinQ cross at full size, byte for byte, and the sending rule holds"),
    check("jumbo", frames::jumbo, "The same at an MTU of 9000"),
    check("flood", routers::flood, "BGP and BFD stay up under a flood, and no spoof reaches the router"),
    check("restart", routers::restart, "BGP outlasts kill -9 and a restart"),
    check("rss", queues::rss, "Two workers share the senders, and each sender stays with one"),
    check("overflow", queues::overflow, "What a full RX queue loses shows in nic_missed"),
    check("cable", faults::cable, "A cable is pulled and put back, on each side"),
    check("wrappings", wrappings::sweep, "What the guest's kernel unwraps for a session's socket is judged"),
    check("steps", setup::documented_steps, "The steps in docs/deployment.md prepare a NIC"),
    check("hugepages", setup::too_few_hugepages, "The command in the message mends too few hugepages"),
    check("unbound", setup::unbound_device, "The command in the message mends an unbound device"),
    check("unit", unit::with_an_iommu, "The systemd unit runs behind an IOMMU"),
    check("cut", unit::cut, "Under the unit, an af_xdp wire stays cut until it is detached"),
    check("unplug", faults::unplug, "Each card is unplugged, which ends the process, and is put back"),
    Check { wants_iommu: false, ..check("no-iommu", unit::without_an_iommu, "The systemd unit runs with no IOMMU") },
];
