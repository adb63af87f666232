//! Opens one link's ports.

use dpdk::interface::{Carrier, Interface};
use dpdk::{Chains, Eal, Mempool, PortInfo, PortSettings, Queues, Socket};
use hopguard_config::Device;

use super::ports::{self, Side};
use super::sizes::{RX_DESCRIPTORS, Sizes, TX_DESCRIPTORS};
use super::{Cores, advice, kernel, nic};
use crate::Error;
use crate::link::OpenPort;
use crate::path::transmit::Sendable;

/// A port that is probed but not started.
struct Probed<'a> {
    link: &'a hopguard_config::Link,
    device: &'a Device,
    side: Side,
    handle: dpdk::Device,
    info: PortInfo,
}

/// A started port whose queues have no tasks yet.
pub(super) struct End {
    pub(super) open: OpenPort,
    pub(super) queues: Queues,
    pub(super) sendable: Sendable,
    pub(super) pool: Mempool,
    pub(super) socket: Socket,
}

pub(super) struct Opened {
    pub(super) name: String,
    pub(super) wire: End,
    pub(super) router: End,
    pub(super) reserve: usize,
    /// How many RX queues the link's memory was sized for.
    pub(super) most_rx_queues: usize,
}

pub(super) fn open(
    eal: Eal,
    index: usize,
    link: &hopguard_config::Link,
    sizes: &Sizes,
    cores: &Cores,
    packet_frames: usize,
) -> Result<Opened, Error> {
    let wire = Probed::new(eal, link, index, Side::Wire, None, packet_frames)?;
    // Peers know the router by its MAC. A new tap behind a NIC takes the NIC's, as the router would have.
    let inherited = matches!(link.wire, Device::Pci { .. } | Device::AfXdp(_)).then_some(wire.info.mac);
    let router = Probed::new(eal, link, index, Side::Router, inherited, packet_frames)?;
    warn_of_distant_cores(&wire, cores);

    let workers = cores.workers.len();
    let rx_queues = ports::rx_queues(&link.wire, wire.handle.driver(), &wire.info, workers);
    let from_router = ports::rx_queues(&link.router, router.handle.driver(), &router.info, workers);
    let wire_tx = if ports::has_free_tx_queues(&link.wire) { from_router } else { rx_queues };
    let router_tx = match ports::has_free_tx_queues(&link.router) {
        // One for the scheduler, and one for each RX queue's transit.
        true if router.info.max_tx_queues > rx_queues => rx_queues + 1,
        true => 1,
        false => from_router,
    };
    let inbound = Mempool::new(eal, sizes.inbound, sizes.room, sizes.layout, wire.info.socket).map_err(no_memory)?;
    let outbound =
        Mempool::new(eal, sizes.outbound, sizes.room, sizes.layout, router.info.socket).map_err(no_memory)?;
    // A port is asked to send chains only if the other one makes them.
    let [wire_splits, router_splits] =
        [&wire, &router].map(|port| ports::splits_frames(port.device, port.handle.driver(), link.mtu));
    let router = router.start(from_router, router_tx, Chains::new(router_splits, wire_splits), outbound)?;
    Ok(Opened {
        name: link.name.clone(),
        wire: wire.start(rx_queues, wire_tx, Chains::new(wire_splits, router_splits), inbound)?,
        router,
        reserve: sizes.reserve,
        most_rx_queues: ports::most_queues(&link.wire, workers),
    })
}

fn no_memory(error: dpdk::Error) -> Error {
    Error::Failed(format!(
        "{error}; reserve more hugepages on the port's NUMA node, or raise -m if dpdk.eal_args sets it"
    ))
}

fn warn_of_distant_cores(wire: &Probed<'_>, cores: &Cores) {
    let Some(node) = wire.info.socket.node().filter(|_| matches!(wire.device, Device::Pci { .. })) else {
        return;
    };
    for core in &cores.workers {
        if !std::fs::exists(format!("/sys/devices/system/cpu/cpu{core}/node{node}")).unwrap_or(true) {
            tracing::warn!(
                "core {core} is not on NUMA node {node} with {}; set dpdk.worker_cores to cores that are",
                wire.device
            );
        }
    }
}

fn warn_of_kept_lldp(device: &Device, handle: &dpdk::Device) {
    if handle.driver() == nic::I40E
        && let Some((firmware, card)) = handle.firmware().zip(ports::card(device))
        && nic::i40e_keeps_lldp(&firmware, card.device_id)
    {
        tracing::warn!(
            "{device} will pass no LLDP, which its old firmware keeps; update it with Intel's NVM update tool"
        );
    }
}

pub(super) fn unfit(link: &hopguard_config::Link, device: &Device, problem: impl std::fmt::Display) -> Error {
    Error::Unfit(format!("link \"{}\": {device}: {problem}", link.name))
}

impl<'a> Probed<'a> {
    fn new(
        eal: Eal,
        link: &'a hopguard_config::Link,
        index: usize,
        side: Side,
        new_mac: Option<[u8; 6]>,
        packet_frames: usize,
    ) -> Result<Self, Error> {
        let device = if side == Side::Wire { &link.wire } else { &link.router };
        let mut mac = None;
        if let Device::Tap(name) = device {
            let present = Interface::named(name).map(|interface| interface.mac);
            mac = link.mac.filter(|_| side == Side::Router).or(present).or(new_mac);
        }
        if let Device::AfXdp(name) = device
            && Interface::named(name).is_some_and(|interface| interface.strips_vlan)
        {
            tracing::warn!(
                "{name} may strip VLAN tags before hopguard sees them; if it carries any, run `ethtool -K {name} rxvlan off rx-vlan-filter off`"
            );
        }
        if matches!(device, Device::AfPacket(_)) && packet_frames < kernel::PACKET_FRAMES {
            let (usual, fix) = (kernel::PACKET_FRAMES, super::rights::LOCK_MORE);
            tracing::warn!(
                "{device} has room for {packet_frames} frames, not {usual}, as it may lock no more memory; {fix}"
            );
        }
        let handle =
            dpdk::Device::open(eal, &ports::devargs(device, side, index, mac, packet_frames)).map_err(|error| {
                let fix = advice::on(&error).unwrap_or_else(|| {
                    "check its arguments, and that DPDK's driver for it is installed (Debian: librte-meta-net)".into()
                });
                unfit(link, device, format!("{error}; {fix}"))
            })?;
        warn_of_kept_lldp(device, &handle);
        let info = handle.info()?;
        if link.mtu > info.max_mtu {
            let (version, most) = (dpdk::version(), info.max_mtu);
            return Err(unfit(
                link,
                device,
                format!(
                    "in {version} this device carries an MTU of at most {most}; lower `mtu`, or use another kind of port"
                ),
            ));
        }
        Ok(Self { link, device, side, handle, info })
    }

    fn start(self, rx_queues: u16, tx_queues: u16, chains: Chains, pool: Mempool) -> Result<End, Error> {
        let Self { link, device, side, handle, info } = self;
        let (driver, is_card) = (handle.driver().to_owned(), matches!(device, Device::Pci { .. }));
        let tx_queues = nic::tx_queues(&driver, tx_queues.min(info.max_tx_queues), rx_queues);
        let rx_descriptors = match side {
            // A virtual device's descriptors are only bookkeeping, and some make each cost a buffer.
            _ if !is_card => TX_DESCRIPTORS,
            Side::Wire => RX_DESCRIPTORS,
            // The frames that wait on the way back use what this ring leaves of its pool.
            Side::Router => RX_DESCRIPTORS / nic::buffers_per_descriptor(&driver),
        };
        let mtu = nic::mtu(&driver, link.mtu, info.max_mtu);
        let settings = PortSettings { rx_queues, tx_queues, rx_descriptors, tx_descriptors: TX_DESCRIPTORS, mtu };
        let (port, queues) = handle.start_with(settings, chains, pool).map_err(|error| match advice::on(&error) {
            Some(fix) => unfit(link, device, format!("{error}; {fix}")),
            None => unfit(link, device, error),
        })?;
        tracing::debug!(driver, rx_queues, tx_queues, mtu, ?chains, "{device} started");
        if is_card && let Err(error) = port.stop_pausing(nic::hides_pause(&driver)) {
            tracing::warn!("{device}: {error}; turn flow control off at the other end of its cable");
        }
        let mut carrier = None;
        if let Device::Tap(name) = device {
            carrier = Carrier::of(&port, name).ok();
        } else if let Err(error) = port.receive_everything()
            && !matches!(device, Device::Virtual { .. })
        {
            tracing::warn!("{device} will miss frames for other MAC addresses than its own: {error}");
        }
        let open = OpenPort { device: device.clone(), port, rx_queues, carrier };
        Ok(End { open, queues, sendable: ports::sendable(device, &info, link.mtu, chains), pool, socket: info.socket })
    }
}
