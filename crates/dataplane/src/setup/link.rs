//! Opens one link's ports, and joins them with lanes.

use std::sync::Arc;

use dpdk::interface::{Carrier, Interface};
use dpdk::{Clock, Consumer, Eal, Mempool, PortInfo, PortSettings, Queues, Socket, Survey, ring};
use hopguard_config::Device;
use hopguard_gtsm::{BURST, Classifier, FragmentLimits, Lane, LinkId, Sender};

use super::ports::{self, Side};
use super::sizes::{RX_DESCRIPTORS, Sizes, TX_DESCRIPTORS, lane_frames};
use super::{Cores, Roster};
use crate::Error;
use crate::counters::LANES;
use crate::link::{Link, LinkCounters, OpenPort};
use crate::scheduler::Outlet;
use crate::sending::WayBack;
use crate::transmit::{Sendable, Transmitter};
use crate::worker::{Backlog, Feed, Fragments, HANDOFF_FRAMES, LaneSettings, Lanes};

/// A port that is probed but not started.
struct Probed<'a> {
    link: &'a hopguard_config::Link,
    device: &'a Device,
    handle: dpdk::Device,
    info: PortInfo,
}

/// A started port whose queues have no tasks yet.
struct End {
    open: OpenPort,
    queues: Queues,
    sendable: Sendable,
    pool: Mempool,
    socket: Socket,
}

pub(super) struct Opened {
    name: String,
    wire: End,
    router: End,
    reserve: usize,
}

pub(super) fn open(
    eal: Eal,
    index: usize,
    link: &hopguard_config::Link,
    sizes: &Sizes,
    cores: &Cores,
) -> Result<Opened, Error> {
    let wire = Probed::new(eal, link, index, Side::Wire, None)?;
    // Peers know the router by its MAC. A new tap behind a NIC takes the NIC's, as the router would have.
    let inherited = matches!(link.wire, Device::Pci { .. } | Device::AfXdp(_)).then_some(wire.info.mac);
    let router = Probed::new(eal, link, index, Side::Router, inherited)?;
    warn_of_distant_cores(&wire, cores);

    let workers = cores.workers.len();
    let feeds = ports::rx_queues(&link.wire, &wire.info, workers);
    let from_router = ports::rx_queues(&link.router, &router.info, workers);
    let wire_tx = if ports::has_free_tx_queues(&link.wire) { from_router } else { feeds };
    let router_tx = match ports::has_free_tx_queues(&link.router) {
        // One for the scheduler, and one for each feed's transit.
        true if router.info.max_tx_queues > feeds => feeds + 1,
        true => 1,
        false => from_router,
    };
    let inbound = Mempool::new(eal, sizes.inbound, sizes.room, sizes.layout, wire.info.socket).map_err(no_memory)?;
    let outbound =
        Mempool::new(eal, sizes.outbound, sizes.room, sizes.layout, router.info.socket).map_err(no_memory)?;
    let router = router.start(from_router, router_tx, outbound)?;
    Ok(Opened { name: link.name.clone(), wire: wire.start(feeds, wire_tx, inbound)?, router, reserve: sizes.reserve })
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
        let handle = dpdk::Device::open(eal, &ports::devargs(device, side, index, mac)).map_err(|error| {
            unfit(
                link,
                device,
                format!(
                    "{error}; check its arguments, and that DPDK's driver for it is installed (Debian: librte-meta-net)"
                ),
            )
        })?;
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
        Ok(Self { link, device, handle, info })
    }

    fn start(self, rx_queues: u16, tx_queues: u16, pool: Mempool) -> Result<End, Error> {
        let Self { link, device, handle, info } = self;
        let tx_queues = tx_queues.min(info.max_tx_queues);
        // A virtual device's descriptors are only bookkeeping, and some make each cost a buffer.
        let rx_descriptors = if matches!(device, Device::Pci { .. }) { RX_DESCRIPTORS } else { TX_DESCRIPTORS };
        let settings =
            PortSettings { rx_queues, tx_queues, rx_descriptors, tx_descriptors: TX_DESCRIPTORS, mtu: link.mtu };
        let (port, queues) = handle.start(settings, pool).map_err(|error| unfit(link, device, error))?;
        let mut carrier = None;
        if let Device::Tap(name) = device {
            carrier = Carrier::of(&port, name).ok();
        } else if let Err(error) = port.receive_everything()
            && !matches!(device, Device::Virtual { .. })
        {
            tracing::warn!("{device} will miss frames for other MAC addresses than its own: {error}");
        }
        let open = OpenPort { device: device.clone(), port, rx_queues, carrier };
        Ok(End { open, queues, sendable: ports::sendable(device, &info, link.mtu), pool, socket: info.socket })
    }
}

impl Opened {
    /// Deals out the link's tasks. Also returns the worker of each feed.
    pub(super) fn wire_up(
        self,
        eal: Eal,
        id: LinkId,
        limits: FragmentLimits,
        clock: Clock,
        roster: &mut Roster,
    ) -> Result<(Link, Vec<usize>), Error> {
        let Self { name, wire, router, reserve } = self;
        let (wire_device, router_device) = (&wire.open.device, &router.open.device);
        let mut counters = LinkCounters::default();
        let mut router_tx = router.queues.tx.into_iter();
        let scheduled =
            router_tx.next().ok_or_else(|| Error::Unfit(format!("link \"{name}\": {router_device} cannot send")))?;

        let settings =
            LaneSettings { link: id, meters: Arc::default(), sendable: router.sendable, pool: wire.pool, reserve };
        let mut consumers: [Vec<Consumer>; LANES] = Default::default();
        let mut feed_threads = Vec::new();
        let buffers = fragment_buffers(eal, wire.queues.rx.len(), limits, wire.socket)?;
        for (queue, fragments) in wire.queues.rx.into_iter().zip(buffers) {
            let mut lane = |lane: Lane| {
                let (producer, consumer) = ring(eal, lane_frames(lane), wire.socket)?;
                consumers[lane as usize].push(consumer);
                Ok::<_, Error>(producer)
            };
            let rings = [
                lane(Lane::Trusted)?,
                lane(Lane::OnLink)?,
                lane(Lane::Unknown)?,
                lane(Lane::Dangerous)?,
                lane(Lane::Transit)?,
            ];
            let feed_counters = Arc::default();
            counters.feeds.push(Arc::clone(&feed_counters));
            let transit = router_tx.next().filter(|_| ports::has_free_tx_queues(router_device));
            feed_threads.push(roster.give_worker(Feed {
                link: id,
                queue,
                is_finite: ports::is_finite(wire_device),
                is_paced: ports::is_finite(wire_device) && ports::is_sink(router_device),
                backlog: Backlog::default(),
                burst: Vec::with_capacity(BURST),
                survey: Survey::default(),
                classifier: Classifier::default(),
                fragments,
                lanes: Lanes::new(settings.clone(), rings, transit, Arc::clone(&feed_counters)),
                counters: feed_counters,
            }));
        }
        let is_tap = router_device.uses("tap");
        roster.give_scheduler(Outlet::new(
            Transmitter::new(scheduled, is_tap),
            is_tap,
            consumers,
            clock,
            Arc::clone(&counters.outlet),
        ));

        let on_scheduler = ports::calls_the_kernel(wire_device) || ports::calls_the_kernel(router_device);
        let ways = if ports::has_free_tx_queues(wire_device) { wire.queues.tx.len() } else { 1 };
        let mut from_router = router.queues.rx;
        for (way, tx) in wire.queues.tx.into_iter().take(ways).enumerate() {
            let way_counters = Arc::default();
            counters.ways_back.push(Arc::clone(&way_counters));
            let way_back = WayBack {
                link: id,
                queues: from_router.drain(..from_router.len().div_ceil(ways - way)).collect(),
                is_finite: ports::is_finite(router_device),
                wire: Transmitter::new(tx, wire_device.uses("tap")),
                sendable: wire.sendable,
                sender: Sender::default(),
                pending: Vec::with_capacity(BURST),
                counters: way_counters,
            };
            if on_scheduler {
                roster.give_scheduler(way_back);
            } else {
                roster.give_worker(way_back);
            }
        }
        let link = Link {
            name,
            wire: wire.open,
            router: router.open,
            pools: [wire.pool, router.pool],
            counters,
            wire_is_up: true,
        };
        Ok((link, feed_threads))
    }
}

/// One for each feed: the link's buffer, then the ways to hand fragments to it.
fn fragment_buffers(eal: Eal, feeds: usize, limits: FragmentLimits, socket: Socket) -> Result<Vec<Fragments>, Error> {
    let (mut all, mut handed) = (Vec::new(), Vec::new());
    for _ in 1..feeds {
        let (clean, tainted) = (ring(eal, HANDOFF_FRAMES, socket)?, ring(eal, HANDOFF_FRAMES, socket)?);
        all.push(Fragments::helper([clean.0, tainted.0]));
        handed.extend([clean.1, tainted.1]);
    }
    all.insert(0, Fragments::keeper(limits, handed));
    Ok(all)
}
