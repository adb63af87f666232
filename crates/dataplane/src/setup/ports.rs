//! What differs between DPDK's drivers.

use dpdk::{Layout, PortInfo};
use hopguard_config::{Device, Link};

use super::pci::Card;
use super::{kernel, nic};
use crate::path::transmit::Sendable;

/// An Ethernet header and two tags: what a tap is given above the MTU.
const TAP_FRAMING: usize = 22;
/// A header and one tag.
const AF_PACKET_FRAMING: usize = 18;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Wire,
    Router,
}

impl Side {
    pub(super) fn of(self, link: &Link) -> &Device {
        if self == Self::Wire { &link.wire } else { &link.router }
    }
}

/// The device string for DPDK. `frames` is the size of an af_packet ring.
pub(super) fn devargs(device: &Device, side: Side, link: usize, frames: usize) -> String {
    let id = format!("_hopguard{link}{}", if side == Side::Wire { "w" } else { "r" });
    match device {
        Device::AfPacket(name) => {
            format!("net_af_packet{id},iface={name},framecnt={frames}")
        }
        // A queue that is not bound would pass its frames to the kernel, around the guard.
        Device::AfXdp(name) => {
            format!("net_af_xdp{id},iface={name},queue_count={}", kernel::rx_queues(name))
        }
        // As a router, the null driver is meant as a sink, not a source of endless garbage.
        _ if side == Side::Router
            && device.uses("null")
            && device.values("no-rx").chain(device.values("copy")).next().is_none() =>
        {
            format!("{device},no-rx=1")
        }
        _ => device.to_string(),
    }
}

pub(super) fn card(device: &Device) -> Option<Card> {
    match device {
        Device::Pci { address, .. } => Card::at(address),
        _ => None,
    }
}

/// How many RX queues the device string itself sets up. All of them must be polled.
fn named_queues(device: &Device) -> Option<usize> {
    let number = |key| device.values(key).next().and_then(|count| count.parse::<usize>().ok());
    let inputs = ["rx_pcap", "rx_iface", "rx_iface_in"].iter().flat_map(|key| device.values(key)).count();
    let count = match device {
        Device::Pci { .. } => return None,
        Device::AfXdp(name) => kernel::rx_queues(name),
        _ if device.uses("memif") || device.uses("null") => return None,
        _ => number("queues").or_else(|| number("qpairs")).or_else(|| number("queue_count")).unwrap_or(inputs),
    };
    Some(count.clamp(1, 128))
}

/// The most RX queues that [`rx_queues`] can give.
pub(super) fn most_queues(device: &Device, workers: usize) -> usize {
    named_queues(device).unwrap_or(workers)
}

pub(super) fn rx_queues(device: &Device, driver: &str, info: &PortInfo, workers: usize) -> u16 {
    let cannot_spread = matches!(device, Device::Pci { .. }) && !info.hashes_addresses;
    let wanted = if cannot_spread { 1 } else { most_queues(device, workers) as u16 };
    nic::rx_queues(driver, wanted.min(info.max_rx_queues))
}

/// Whether a frame within the MTU may arrive as a chain.
pub(super) fn splits_frames(device: &Device, driver: &str, mtu: u16) -> bool {
    match device {
        Device::Pci { .. } => nic::splits_frames(driver, mtu),
        // Its buffers are then its peer's size.
        _ => mtu > 1500 && device.uses("memif") && device.values("zero-copy").any(|value| value == "yes"),
    }
}

/// Its TX queues are independent, and nobody has to be told to poll them.
pub(super) fn has_free_tx_queues(device: &Device) -> bool {
    matches!(device, Device::Pci { .. }) || device.uses("null")
}

/// Its I/O is a system call, which a worker must not make for any port but the one it drains.
pub(super) fn calls_the_kernel(device: &Device) -> bool {
    ["tap", "af_packet", "af_xdp", "pcap"].iter().any(|driver| device.uses(driver))
}

/// Both its ports are this host's interfaces, so no hardware and no other process needs to reach its buffers.
pub(super) fn joins_interfaces(link: &Link) -> bool {
    [&link.wire, &link.router].iter().all(|port| ["tap", "af_packet", "af_xdp"].iter().any(|driver| port.uses(driver)))
}

pub(super) fn loops(device: &Device) -> bool {
    device.values("infinite_rx").any(|value| value != "0")
}

pub(super) fn is_finite(device: &Device) -> bool {
    device.values("rx_pcap").next().is_some() && !loops(device)
}

/// A file or nothing: it takes every frame, given time.
pub(super) fn is_sink(device: &Device) -> bool {
    device.uses("null")
        || (device.uses("pcap") && device.values("iface").chain(device.values("tx_iface")).next().is_none())
}

/// For the pool that `from` receives into, and `to` sends from.
pub(super) fn layout(from: &Device, to: &Device) -> Layout {
    // af_xdp copies what it sends, unless it comes from its own pool.
    let copies =
        |port: &Device| ["tap", "af_packet", "af_xdp", "pcap", "null", "vhost"].iter().any(|driver| port.uses(driver));
    match from {
        _ if from.uses("af_xdp") => Layout::PageEach,
        _ if copies(from) && copies(to) => Layout::Packed,
        _ => Layout::ForDma,
    }
}

pub(super) fn sendable(device: &Device, mtu: u16, card_sends_chains: bool) -> Sendable {
    let mtu = usize::from(mtu);
    match device {
        Device::Pci { .. } => Sendable { max_len: usize::MAX, chains: card_sends_chains },
        _ if device.uses("tap") => Sendable { max_len: mtu + TAP_FRAMING, chains: true },
        _ if device.uses("af_packet") => Sendable { max_len: mtu + AF_PACKET_FRAMING, chains: true },
        _ => Sendable { max_len: usize::MAX, chains: !device.uses("af_xdp") },
    }
}
