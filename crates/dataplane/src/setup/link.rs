//! Opens one link's ports.

use dpdk::{Chains, Eal, Mempool, Queues, Socket};
use hopguard_config::{Device, Link};
use hopguard_netdev::Tap;

use super::driver::{Driver, Shape};
use super::eal::OwnMemory;
use super::ports::{self, Side};
use super::sizes::Sizes;
use super::{Cores, tap};
use crate::Error;
use crate::link::OpenPort;
use crate::path::transmit::Sendable;

/// A started port whose queues have no tasks yet.
pub(super) struct End {
    /// These are dropped first, since they keep the port open.
    pub(super) queues: Queues,
    pub(super) open: OpenPort,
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

/// What every link is opened with.
pub(super) struct Opener<'a> {
    pub(super) eal: Eal,
    pub(super) cores: &'a Cores,
    /// The size of an af_packet ring.
    pub(super) packet_frames: usize,
    /// The configuration file.
    pub(super) owner: &'a str,
}

impl Opener<'_> {
    pub(super) fn open(&self, index: usize, link: &Link, sizes: &Sizes, memory: OwnMemory) -> Result<Opened, Error> {
        let wire = self.probe(link, index, Side::Wire, None)?;
        // Peers know the router by its MAC. A new tap behind a NIC takes the NIC's, as the router would have.
        let is_nic = matches!(link.wire, Device::Pci { .. } | Device::AfXdp(_));
        let inherited = wire.driver().filter(|_| is_nic).map(|driver| driver.info.mac);
        let router = self.probe(link, index, Side::Router, inherited)?;
        warn_of_distant_cores(&link.wire, wire.socket(), self.cores);

        let workers = self.cores.workers.len();
        let (rx_queues, from_router) = (wire.rx_queues(&link.wire, workers), router.rx_queues(&link.router, workers));
        let wire_tx = if ports::has_free_tx_queues(&link.wire) { from_router } else { rx_queues };
        let router_tx = match router.driver().filter(|_| ports::has_free_tx_queues(&link.router)) {
            // One for the scheduler, and one for each RX queue's transit.
            Some(driver) if driver.info.max_tx_queues > rx_queues => rx_queues + 1,
            Some(_) => 1,
            None => from_router,
        };
        let pool = |count, layout, socket, memory| {
            Mempool::new_in(self.eal, count, sizes.room, layout, socket, memory).map_err(no_memory)
        };
        let inbound = pool(sizes.inbound, sizes.inbound_layout, wire.socket(), memory.wire)?;
        let outbound = pool(sizes.outbound, sizes.outbound_layout, router.socket(), memory.router)?;
        // A port is asked to send chains only if the other one makes them.
        let (wire_splits, router_splits) = (wire.splits(&link.wire, link.mtu), router.splits(&link.router, link.mtu));
        let shape = |side, rx_queues, tx_queues, chains| Shape { side, rx_queues, tx_queues, mtu: link.mtu, chains };
        let router_shape = shape(Side::Router, from_router, router_tx, Chains::new(router_splits, wire_splits));
        let wire_shape = shape(Side::Wire, rx_queues, wire_tx, Chains::new(wire_splits, router_splits));
        Ok(Opened {
            name: link.name.clone(),
            router: router.start(link, router_shape, outbound, self.owner)?,
            wire: wire.start(link, wire_shape, inbound, self.owner)?,
            reserve: sizes.reserve,
            most_rx_queues: ports::most_queues(&link.wire, workers),
        })
    }

    fn probe(&self, link: &Link, index: usize, side: Side, new_mac: Option<[u8; 6]>) -> Result<Probed, Error> {
        let probed = match side.of(link) {
            Device::Tap(name) => tap::open(link, name, side, new_mac, self.owner).map(Probed::Tap),
            _ => Driver::probe(self.eal, link, index, side, self.packet_frames).map(Probed::Driver),
        };
        probed.map_err(|problem| unfit(link, side.of(link), problem))
    }
}

/// A port that is open but has no queues yet.
enum Probed {
    Driver(Driver),
    Tap(Tap),
}

impl Probed {
    fn driver(&self) -> Option<&Driver> {
        match self {
            Self::Driver(driver) => Some(driver),
            Self::Tap(_) => None,
        }
    }

    fn socket(&self) -> Socket {
        self.driver().map_or(Socket::ANY, |driver| driver.info.socket)
    }

    fn rx_queues(&self, device: &Device, workers: usize) -> u16 {
        self.driver().map_or(1, |driver| ports::rx_queues(device, driver.handle.driver(), &driver.info, workers))
    }

    fn splits(&self, device: &Device, mtu: u16) -> bool {
        self.driver().is_some_and(|driver| ports::splits_frames(device, driver.handle.driver(), mtu))
    }

    fn start(self, link: &Link, shape: Shape, pool: Mempool, owner: &str) -> Result<End, Error> {
        let (device, socket) = (shape.side.of(link), self.socket());
        let sends_chains = shape.chains.sends && self.driver().is_some_and(|driver| driver.info.sends_chains);
        let started = match self {
            Self::Driver(driver) => driver.start(link, shape, pool, owner),
            Self::Tap(tap) => tap::start(tap, pool),
        };
        let (handle, queues) = started.map_err(|problem| unfit(link, device, problem))?;
        let open = OpenPort { device: device.clone(), handle, rx_queues: shape.rx_queues };
        Ok(End { open, queues, sendable: ports::sendable(device, link.mtu, sends_chains), pool, socket })
    }
}

fn no_memory(error: dpdk::Error) -> Error {
    Error::Failed(format!(
        "{error}; reserve more hugepages on the port's NUMA node, or raise -m if dpdk.eal_args sets it"
    ))
}

fn warn_of_distant_cores(wire: &Device, socket: Socket, cores: &Cores) {
    let Some(node) = socket.node().filter(|_| matches!(wire, Device::Pci { .. })) else { return };
    for core in &cores.workers {
        if !std::fs::exists(format!("/sys/devices/system/cpu/cpu{core}/node{node}")).unwrap_or(true) {
            tracing::warn!(
                "core {core} is not on NUMA node {node} with {wire}; set dpdk.worker_cores to cores that are"
            );
        }
    }
}

pub(super) fn unfit(link: &Link, device: &Device, problem: impl std::fmt::Display) -> Error {
    Error::Unfit(format!("link \"{}\": {device}: {problem}", link.name))
}
