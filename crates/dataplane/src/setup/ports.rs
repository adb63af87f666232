//! What differs between DPDK's drivers.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use dpdk::interface::Interface;
use dpdk::{Chains, Layout, PortInfo};
use hopguard_config::Device;

use super::pci::Card;
use super::{kernel, nic};
use crate::path::transmit::Sendable;

/// An Ethernet header and two tags: what the tap driver allows above the MTU.
const TAP_FRAMING: usize = 22;
/// A header and one tag.
const AF_PACKET_FRAMING: usize = 18;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Wire,
    Router,
}

/// The device string for DPDK. `mac` is for a tap, and `frames` for af_packet.
pub(super) fn devargs(device: &Device, side: Side, link: usize, mac: Option<[u8; 6]>, frames: usize) -> String {
    let id = format!("_hopguard{link}{}", if side == Side::Wire { "w" } else { "r" });
    match device {
        Device::Tap(name) => {
            let mac = mac
                .map(|mac| format!(",mac={}", mac.map(|octet| format!("{octet:02x}")).join(":")))
                .unwrap_or_default();
            // The router's addresses and routes live on its tap, so that one outlasts the process.
            format!("net_tap{id},iface={name}{mac}{}", if side == Side::Router { ",persist" } else { "" })
        }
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

/// For a pool that these two ports share.
pub(super) fn layout(ports: [&Device; 2]) -> Layout {
    let copies = |port: &Device| ["tap", "af_packet", "pcap", "null", "vhost"].iter().any(|driver| port.uses(driver));
    match ports {
        _ if ports.iter().any(|port| port.uses("af_xdp")) => Layout::PageEach,
        _ if ports.into_iter().all(copies) => Layout::Packed,
        _ => Layout::ForDma,
    }
}

pub(super) fn sendable(device: &Device, info: &PortInfo, mtu: u16, chains: Chains) -> Sendable {
    let mtu = usize::from(mtu);
    match device {
        Device::Pci { .. } => Sendable { max_len: usize::MAX, chains: info.sends_chains && chains.sends },
        _ if device.uses("tap") => Sendable { max_len: mtu + TAP_FRAMING, chains: true },
        _ if device.uses("af_packet") => Sendable { max_len: mtu + AF_PACKET_FRAMING, chains: true },
        _ => Sendable { max_len: usize::MAX, chains: !device.uses("af_xdp") },
    }
}

/// This process's hold on a kernel interface: a name that the kernel frees when its holder dies, in the same
/// namespace as the interface's. A second instance would otherwise take part of a tap's traffic, or remove
/// the first one's XDP program.
pub(crate) struct InterfaceLock {
    _socket: UnixDatagram,
}

impl InterfaceLock {
    /// An error if another hopguard serves the interface. `None` for a device that is not one.
    pub(super) fn new(device: &Device) -> Result<Option<Self>, &'static str> {
        let (Device::Tap(name) | Device::AfXdp(name) | Device::AfPacket(name)) = device else {
            return Ok(None);
        };
        match SocketAddr::from_abstract_name(format!("hopguard/{name}"))
            .and_then(|address| UnixDatagram::bind_addr(&address))
        {
            Ok(socket) => Ok(Some(Self { _socket: socket })),
            // A tap of that name may since have moved to another namespace.
            Err(error) if error.kind() == std::io::ErrorKind::AddrInUse && Interface::named(name).is_some() => {
                Err("another hopguard is serving this interface; stop it first")
            }
            Err(_) => Ok(None),
        }
    }
}
