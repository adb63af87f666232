//! The scheduler's task: one link's lanes, into its router port by shares.

mod router_port;

use dpdk::{Consumer, Mbuf};
use hopguard_gtsm::{BURST, Claim, Lane, Tier};
use hopguard_shares::{Arbiter, Pace, Port, SHARED_TIERS};

pub(crate) use self::router_port::{Departure, RouterPort};
use crate::observe::counters::TIERS;
use crate::path::generation::Round;
use crate::path::thread::{Phase, Task};

/// A ring that is longer than this has a backlog, which nobody else should wait behind.
const BACKLOG: usize = 4 * BURST;

/// One tier: a ring from each RX queue.
struct Rings {
    rings: Vec<Consumer>,
    next: usize,
    /// Dequeued, but not yet taken by the port or the arbiter.
    pending: Vec<Mbuf>,
}

impl Rings {
    /// Whether there is anything to send.
    #[inline]
    fn refill(&mut self) -> bool {
        for _ in 0..self.rings.len() {
            if !self.pending.is_empty() {
                break;
            }
            let ring = self.take_turn();
            self.rings[ring].dequeue(&mut self.pending, BURST);
        }
        !self.pending.is_empty()
    }

    #[inline]
    fn take_turn(&mut self) -> usize {
        self.next = if self.next + 1 < self.rings.len() { self.next + 1 } else { 0 };
        self.next
    }

    fn is_empty(&self) -> bool {
        self.pending.is_empty() && self.rings.iter().all(|ring| ring.waiting() == 0)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct SchedulerSettings {
    /// Transit then costs the router's CPU like any other frame, and counts toward `rates.total`.
    pub(crate) is_tap: bool,
    /// The workers wait for the rings to shorten, and so must not find them short while the arbiter is busy.
    pub(crate) is_paced: bool,
    /// How many frames can wait in the shared tiers, over all RX queues.
    pub(crate) capacity: usize,
}

pub(crate) struct Scheduler {
    settings: SchedulerSettings,
    tiers: [Rings; TIERS],
    arbiter: Arbiter<Mbuf>,
    router: RouterPort,
}

impl Scheduler {
    pub(crate) fn new(settings: SchedulerSettings, rings: [Vec<Consumer>; TIERS], router: RouterPort) -> Self {
        let tiers = rings.map(|rings| Rings { rings, next: 0, pending: Vec::with_capacity(BURST) });
        let arbiter = Arbiter::new(settings.capacity, if settings.is_tap { Pace::OneByOne } else { Pace::Bursts });
        Self { settings, tiers, arbiter, router }
    }

    fn shared_tiers(&self) -> &'static [Tier] {
        &Tier::ALL[..if self.settings.is_tap { SHARED_TIERS } else { Tier::Transit as usize }]
    }

    /// Moves up to a burst from each ring to the arbiter, and returns how many. Unless it `is_patient`, it does
    /// so with a backlog even if the port is taking all that it is given.
    #[inline]
    fn take_in(&mut self, is_patient: bool, round: &Round<'_>) -> usize {
        let mut taken = 0;
        for &tier in self.shared_tiers() {
            let rings = &mut self.tiers[tier as usize];
            let (first, rx_queues) = (rings.take_turn(), rings.rings.len());
            for origin in (first..rx_queues).chain(0..first) {
                let waiting = rings.rings[origin].waiting();
                if waiting == 0 {
                    continue;
                }
                let most = if waiting > BACKLOG && !is_patient { BURST } else { self.arbiter.appetite(tier) };
                taken += rings.rings[origin].dequeue(&mut rings.pending, most);
                rings.pending.iter().for_each(Mbuf::prefetch);
                for mbuf in rings.pending.drain(..) {
                    let claim = Claim::from_bits(mbuf.mark());
                    self.arbiter.push(
                        tier,
                        (mbuf, claim, origin as u8),
                        round.now,
                        &round.generation.limits,
                        &self.router,
                    );
                }
            }
        }
        taken
    }

    fn serve(&mut self, round: &Round<'_>) -> usize {
        let limits = &round.generation.limits;
        let is_paced = self.settings.is_paced && !limits.has_total();
        let is_busy =
            is_paced && self.shared_tiers().iter().any(|tier| self.arbiter.is_ready(*tier, round.now, limits));
        let mut moved = if is_busy { 0 } else { self.take_in(is_paced, round) };
        let [.., transit, dangerous] = &mut self.tiers;
        dangerous.refill();
        moved += self.arbiter.serve(round.now, limits, &mut dangerous.pending, &mut self.router);
        if !self.settings.is_tap && !self.router.keeps_trusted_waiting && transit.refill() {
            moved += self.router.send(Tier::Transit, &mut transit.pending, BURST);
        }
        moved
    }

    /// Trusted frames go at once, unless their session has a rate. The rest are dropped.
    fn give_up(&mut self, round: &Round<'_>) {
        while self.take_in(false, round) != 0 {}
        for &tier in Tier::ALL {
            let (rings, router) = (&mut self.tiers[tier as usize], &mut self.router);
            if (tier as usize) < SHARED_TIERS {
                let mut is_taken = tier.lane() == Lane::Trusted;
                let mut one = Vec::with_capacity(1);
                self.arbiter.drain(tier, &round.generation.limits, |mbuf, is_capped| {
                    one.push(mbuf);
                    if is_taken && !is_capped {
                        is_taken = router.send(tier, &mut one, 1) != 0;
                    }
                    one.drain(..).for_each(|mbuf| router.abandon(tier, mbuf));
                });
            }
            while rings.refill() {
                rings.pending.drain(..).for_each(|mbuf| router.abandon(tier, mbuf));
            }
        }
    }
}

impl Task for Scheduler {
    fn poll(&mut self, round: &Round<'_>, phase: Phase) -> usize {
        self.router.begin_round(round.now);
        if phase == Phase::Over {
            self.give_up(round);
        }
        self.serve(round)
    }

    fn is_done(&self, phase: Phase) -> bool {
        phase < Phase::Draining || (self.arbiter.is_empty() && self.tiers.iter().all(Rings::is_empty))
    }
}
