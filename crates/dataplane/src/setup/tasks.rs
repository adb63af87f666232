//! Joins a link's ports with lanes, and deals out its tasks.

use std::sync::Arc;

use dpdk::{BurstScanner, Clock, Consumer, Eal, Producer, RxQueue, Socket, TxQueue, ring};
use hopguard_gtsm::{BURST, Classifier, FragmentLimits, LinkId, Sender, Tier};
use hopguard_shares::SHARED_TIERS;
use rtrb::RingBuffer;

use super::link::{End, Opened};
use super::{Roster, ports, sizes};
use crate::Error;
use crate::link::{Ends, Link, LinkCounters};
use crate::observe::counters::TIERS;
use crate::observe::floods::{DROP_SAMPLES, Floods};
use crate::observe::history::{History, NOTES};
use crate::observe::inbox::Inbox;
use crate::path::scheduler::{RouterPort, Scheduler, SchedulerSettings};
use crate::path::sending::{Backlog, WayBack};
use crate::path::transmit::Transmitter;
use crate::path::worker::{
    Admission, Fragments, HANDOFF_RINGS, LaneSettings, Lanes, Losses, Notes, Receiver, RxTask, Shares, SpareTime,
    Unread,
};

/// A link whose tasks are being dealt out.
struct Joining<'a> {
    eal: Eal,
    id: LinkId,
    clock: Clock,
    roster: &'a mut Roster,
    history: &'a mut History,
    counters: LinkCounters,
    floods: Floods,
}

impl Opened {
    /// Also returns the worker of each RX queue.
    pub(super) fn wire_up(
        mut self,
        eal: Eal,
        id: LinkId,
        limits: FragmentLimits,
        clock: Clock,
        roster: &mut Roster,
        history: &mut History,
    ) -> Result<(Link, Vec<usize>), Error> {
        let mut joining =
            Joining { eal, id, clock, roster, history, counters: LinkCounters::default(), floods: Floods::default() };
        let (from_wire, to_router) =
            (std::mem::take(&mut self.wire.queues.rx), std::mem::take(&mut self.router.queues.tx));
        let rx_threads = joining.inward(&self, from_wire, to_router, limits)?;
        let Self { name, mut wire, mut router, .. } = self;
        joining.outward(&mut wire, &mut router);
        let (pools, Joining { counters, floods, .. }) = ([wire.pool, router.pool], joining);
        let ends = Ends::new(&name, wire.open, router.open)?;
        Ok((Link { name, ends, pools, counters, floods }, rx_threads))
    }
}

impl Joining<'_> {
    /// Makes the RX queues' tasks and the scheduler's, and returns the worker of each RX queue.
    fn inward(
        &mut self,
        link: &Opened,
        from_wire: Vec<RxQueue>,
        to_router: Vec<TxQueue>,
        limits: FragmentLimits,
    ) -> Result<Vec<usize>, Error> {
        let (wire, router) = (&link.wire.open.device, &link.router.open.device);
        let mut to_router = to_router.into_iter();
        let scheduled =
            to_router.next().ok_or_else(|| Error::Unfit(format!("link \"{}\": {router} cannot send", link.name)))?;
        let rooms: [_; SHARED_TIERS] = std::array::from_fn(|tier| sizes::room(Tier::ALL[tier], link.most_rx_queues));
        let places: usize = rooms.iter().map(|room| room.frames).sum();
        let scheduler = SchedulerSettings {
            is_tap: router.uses("tap"),
            is_paced: ports::is_finite(wire) && ports::is_sink(router),
            capacity: from_wire.len() * places,
        };
        let (sendable, pool, reserve) = (link.router.sendable, link.wire.pool, link.reserve);
        let settings = LaneSettings { dangerous: Arc::default(), sendable, pool, reserve };

        let (mut consumers, mut receipts, mut threads) = (<[Vec<Consumer>; TIERS]>::default(), Vec::new(), Vec::new());
        let buffers = fragment_buffers(self.eal, from_wire.len(), limits, link.wire.socket)?;
        for (queue, fragments) in from_wire.into_iter().zip(buffers) {
            let (counters, departures) = (Arc::default(), RingBuffer::new(places));
            self.counters.rx_queues.push(Arc::clone(&counters));
            let samples = Inbox::open(&mut self.floods.rx_queues, DROP_SAMPLES);
            receipts.push(departures.0);
            let transit = to_router.next().filter(|_| ports::has_free_tx_queues(router));
            let admission = Admission {
                link: self.id,
                shares: Shares::new(rooms, scheduler.is_tap, departures.1, Losses::new(Arc::clone(&counters), samples)),
                notes: Notes(Inbox::open(&mut self.history.rx_queues, NOTES)),
                listener: Default::default(),
                unread: Unread::new(sizes::UNREAD),
                lanes: Lanes::new(settings.clone(), self.rings(link, &mut consumers)?, transit, Arc::clone(&counters)),
                counters: Arc::clone(&counters),
            };
            threads.push(self.roster.give_worker(RxTask {
                link: self.id,
                wire: Receiver::new(queue, ports::is_finite(wire)),
                is_paced: scheduler.is_paced,
                classifier: Classifier::default(),
                time: SpareTime::new(self.clock),
                fragments,
                admission,
                counters,
            }));
        }
        let port = Transmitter::new(scheduled, scheduler.is_tap);
        let router = RouterPort::new(port, receipts, self.clock, Arc::clone(&self.counters.scheduler));
        self.roster.give_scheduler(Scheduler::new(scheduler, consumers, router));
        Ok(threads)
    }

    /// One RX queue's ring for each tier.
    fn rings(&self, link: &Opened, consumers: &mut [Vec<Consumer>; TIERS]) -> Result<[Producer; TIERS], Error> {
        let mut of = |tier: Tier| {
            let (producer, consumer) = ring(self.eal, sizes::room(tier, link.most_rx_queues).frames, link.wire.socket)?;
            consumers[tier as usize].push(consumer);
            Ok::<_, Error>(producer)
        };
        use Tier::{Adjacent, Dangerous, Distant, OnLink, Transit, Unknown};
        Ok([of(Adjacent)?, of(OnLink)?, of(Distant)?, of(Unknown)?, of(Transit)?, of(Dangerous)?])
    }

    /// Makes the ways back.
    fn outward(&mut self, wire: &mut End, router: &mut End) {
        let (wire_device, router_device) = (&wire.open.device, &router.open.device);
        let on_scheduler = ports::calls_the_kernel(wire_device) || ports::calls_the_kernel(router_device);
        let ways = if ports::has_free_tx_queues(wire_device) { wire.queues.tx.len() } else { 1 };
        let from_router = &mut router.queues.rx;
        for (way, tx) in wire.queues.tx.drain(..).take(ways).enumerate() {
            let counters = Arc::default();
            self.counters.ways_back.push(Arc::clone(&counters));
            let way_back = WayBack {
                link: self.id,
                queues: from_router.drain(..from_router.len().div_ceil(ways - way)).collect(),
                is_finite: ports::is_finite(router_device),
                can_wait: router_device.values("rx_pcap").next().is_some(),
                is_on_scheduler: on_scheduler,
                wire: Transmitter::new(tx, wire_device.uses("tap")),
                sendable: wire.sendable,
                scanner: BurstScanner::default(),
                classifier: Classifier::default(),
                sender: Sender::default(),
                burst: Vec::with_capacity(BURST),
                backlog: Backlog::default(),
                counters,
            };
            if on_scheduler {
                self.roster.give_scheduler(way_back);
            } else {
                self.roster.give_worker(way_back);
            }
        }
    }
}

/// One for each RX queue: the link's buffer, then the ways to hand fragments to it.
fn fragment_buffers(
    eal: Eal,
    rx_queues: usize,
    limits: FragmentLimits,
    socket: Socket,
) -> Result<Vec<Fragments>, Error> {
    let (mut all, mut handed) = (Vec::new(), Vec::new());
    for _ in 1..rx_queues {
        let rings: Result<Vec<_>, _> = HANDOFF_RINGS.into_iter().map(|frames| ring(eal, frames, socket)).collect();
        let (producers, consumers): (Vec<_>, Vec<_>) = rings?.into_iter().unzip();
        all.push(Fragments::helper(producers));
        handed.extend(consumers);
    }
    all.insert(0, Fragments::keeper(limits, handed));
    Ok(all)
}
