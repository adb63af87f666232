//! The workers' end of the lanes: frames are staged by tier, and enqueued or dropped in bulk.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use dpdk::{Burst, Mbuf, Mempool, Producer, TxQueue, free_all, positions};
use hopguard_gtsm::{BURST, Claim, Claims, Lane, Tier};
use hopguard_shares::Meter;

use super::shares::{Masks, Shares};
use crate::DropCause;
use crate::observe::counters::{RxCounters, TIERS};
use crate::path::generation::Round;
use crate::path::stamp::Stamp;
use crate::path::transmit::Sendable;

const TRANSIT: usize = Tier::Transit as usize;
/// The index of the unread frames in `staged`, after the tiers.
const UNREAD: usize = TIERS;
/// The most bursts that transit waits for more.
const TRANSIT_BURSTS: u32 = 3;
/// While a ring holds no more than this, its room turns no frame away.
const SHORT: usize = 2 * BURST;

#[derive(Clone)]
pub(crate) struct LaneSettings {
    /// The bucket of the Dangerous lane, which all of a link's workers draw on.
    pub(crate) dangerous: Arc<CachePadded<Meter>>,
    pub(crate) sendable: Sendable,
    pub(crate) pool: Mempool,
    /// Enough mbufs to fill every lane and buffer of the link.
    pub(crate) reserve: usize,
}

pub(crate) struct Lanes {
    settings: LaneSettings,
    rings: [Producer; TIERS],
    /// This worker's own queue on a router NIC.
    transit: Option<TxQueue>,
    staged: [Vec<Mbuf>; TIERS + 1],
    doomed: Vec<Mbuf>,
    /// Whether any is staged, and whether any of those may be too long or a chain.
    has_frames: bool,
    has_odd_frames: bool,
    /// How many of the pool's next buffers are in the cache.
    warmed: usize,
    transit_waited: u32,
    counters: Arc<CachePadded<RxCounters>>,
}

impl Lanes {
    pub(crate) fn new(
        settings: LaneSettings,
        rings: [Producer; TIERS],
        transit: Option<TxQueue>,
        counters: Arc<CachePadded<RxCounters>>,
    ) -> Self {
        let (staged, doomed) = (std::array::from_fn(|_| Vec::with_capacity(3 * BURST)), Vec::with_capacity(BURST));
        Self {
            settings,
            rings,
            transit,
            staged,
            doomed,
            has_frames: false,
            has_odd_frames: false,
            warmed: 0,
            transit_waited: 0,
            counters,
        }
    }

    /// Whether the scheduler has taken nearly all that it was given.
    pub(super) fn are_short(&self) -> bool {
        self.rings.iter().all(|ring| ring.waiting() <= SHORT)
    }

    /// Whether the Dangerous lane's rate allows nothing now, as in nearly every round of a flood.
    #[inline]
    pub(super) fn dangerous_is_exhausted(&self, round: &Round<'_>) -> bool {
        self.settings.dangerous.available(round.generation.dangerous_rate, round.now) == 0
    }

    /// Whether a chain may be kept. Lanes and buffers are sized in frames, so chains are taken only
    /// while the pool could still fill them all.
    #[inline]
    pub(super) fn can_afford(&self, mbuf: &Mbuf) -> bool {
        self.settings.can_afford(mbuf)
    }

    /// Starts loading what staging these `masks` will need. Each buffer that goes to the scheduler is replaced by
    /// one that has long left the cache, and loading several takes little longer than loading one.
    #[inline]
    pub(super) fn expect(&mut self, masks: &Masks) {
        let [adjacent, on_link, distant, unknown, _, dangerous] = masks.tiers;
        let leaving = adjacent | on_link | distant | unknown | dangerous;
        if leaving == 0 {
            return;
        }
        let leaving = leaving.count_ones() as usize;
        if self.warmed < leaving {
            self.warmed = leaving.max(16);
            self.settings.pool.warm(self.warmed);
        }
        self.warmed -= leaving;
        self.rings[Tier::Adjacent as usize].prefetch();
    }

    /// Stages the frames in `masks` and frees the rest. Returns the unread ones, which the caller must take.
    #[inline]
    pub(super) fn stage_burst(
        &mut self,
        burst: Burst<'_>,
        masks: &Masks,
        claims: &Claims,
        round: &Round<'_>,
    ) -> &mut Vec<Mbuf> {
        let [adjacent, on_link, distant, unknown, transit, dangerous] = masks.tiers;
        if adjacent | on_link | distant | unknown | transit | dangerous | masks.unread == 0 {
            burst.deal([], &mut []);
            return &mut self.staged[UNREAD];
        }
        self.has_odd_frames |= !burst.is_plain_within(self.settings.sendable.max_len);
        self.has_frames = true;
        burst.deal([adjacent, on_link, distant, unknown, transit, dangerous, masks.unread], &mut self.staged);
        let scheduled = [adjacent, on_link, distant, unknown, if self.transit.is_some() { 0 } else { transit }];
        for (mask, staged) in scheduled.into_iter().zip(&mut self.staged).filter(|(mask, _)| *mask != 0) {
            let first = staged.len() - mask.count_ones() as usize;
            for (mbuf, at) in staged[first..].iter_mut().zip(positions(mask)) {
                label(mbuf, claims.of(at), Stamp::new(round.now, masks.prompt >> at & 1 != 0));
            }
        }
        &mut self.staged[UNREAD]
    }

    pub(super) fn stage(&mut self, mut mbuf: Mbuf, tier: Tier, claim: Claim, stamp: Stamp) {
        label(&mut mbuf, claim, stamp);
        self.staged[tier as usize].push(mbuf);
        (self.has_frames, self.has_odd_frames) = (true, true);
    }

    /// Frees a frame that has been counted.
    #[inline]
    pub(super) fn discard(&mut self, mbuf: Mbuf) {
        if self.doomed.len() >= BURST {
            free_all(&mut self.doomed);
        }
        self.doomed.push(mbuf);
    }

    /// Enqueues all of a datagram's `fragments`, or counts them as lost and leaves them.
    pub(super) fn enqueue_datagram(
        &mut self,
        fragments: &mut Vec<Mbuf>,
        tier: Tier,
        claim: Claim,
        shares: &mut Shares,
        round: &Round<'_>,
    ) {
        // What arrived before the datagram was whole goes first.
        self.flush_tier(tier, shares, round);
        let (count, lane, ring) = (fragments.len(), tier.lane() as usize, tier as usize);
        let refusal = if !fragments.iter().all(|mbuf| self.settings.sendable.admits(mbuf)) {
            Some(DropCause::Oversize)
        } else if self.rings[ring].room() < count {
            Some(DropCause::LaneFull)
        } else {
            (tier == Tier::Dangerous && self.dangerous_is_exhausted(round)).then_some(DropCause::LaneRate)
        };
        if let Some(cause) = refusal {
            self.counters.lanes[lane].lose(cause, count);
            return (0..count).for_each(|_| shares.withdraw(tier, claim));
        }
        if tier == Tier::Dangerous {
            self.settings.dangerous.borrow(round.generation.dangerous_rate, round.now, count);
        }
        fragments.iter_mut().for_each(|mbuf| label(mbuf, claim, Stamp::new(round.now, false)));
        self.counters.enqueued[lane].add(self.rings[ring].enqueue(fragments, count));
    }

    /// Ends a burst. While the queue `has_more`, a few transit frames wait for a few bursts, since a
    /// driver's cost is more by the call than by the frame.
    #[inline]
    pub(super) fn end_burst(&mut self, shares: &mut Shares, round: &Round<'_>, has_more: bool) {
        if !self.has_frames {
            return free_all(&mut self.doomed);
        }
        let waits = has_more && self.staged[TRANSIT].len() < BURST / 2 && self.transit_waited < TRANSIT_BURSTS;
        self.transit_waited = if waits { self.transit_waited + 1 } else { 0 };
        self.flush(waits, shares, round);
    }

    #[inline]
    fn flush(&mut self, transit_waits: bool, shares: &mut Shares, round: &Round<'_>) {
        for &tier in Tier::ALL {
            if !(self.staged[tier as usize].is_empty() || (transit_waits && tier == Tier::Transit)) {
                self.flush_tier(tier, shares, round);
            }
        }
        self.has_frames = !self.staged[TRANSIT].is_empty();
        self.has_odd_frames &= self.has_frames;
        free_all(&mut self.doomed);
    }

    fn flush_tier(&mut self, tier: Tier, shares: &mut Shares, round: &Round<'_>) {
        let (staged, ring) = (&mut self.staged[tier as usize], &mut self.rings[tier as usize]);
        let (tx, settings) = (&self.counters.lanes[tier.lane() as usize], &self.settings);
        let can_go =
            |mbuf: &Mbuf| settings.sendable.admits(mbuf) && (tier.lane() == Lane::Trusted || settings.can_afford(mbuf));
        if self.has_odd_frames {
            for mbuf in staged.extract_if(.., |mbuf| !can_go(mbuf)) {
                tx.lose(if settings.sendable.admits(&mbuf) { DropCause::LaneFull } else { DropCause::Oversize }, 1);
                shares.withdraw(tier, Claim::from_bits(mbuf.mark()));
            }
        }
        if let Some(queue) = self.transit.as_mut().filter(|_| tier == Tier::Transit) {
            // Some drivers take no more than a burst in one call.
            let offered = staged.len();
            while queue.send(staged, BURST) == BURST && !staged.is_empty() {}
            tx.delivered.add(offered - staged.len());
            tx.lose(DropCause::PortRefused, staged.len());
            return free_all(staged);
        }
        let mut allowed = staged.len();
        if tier == Tier::Dangerous {
            let fitting = allowed.min(ring.room());
            allowed = settings.dangerous.take(round.generation.dangerous_rate, round.now, fitting);
            tx.lose(DropCause::LaneRate, fitting - allowed);
            tx.lose(DropCause::LaneFull, staged.len() - fitting);
        }
        self.counters.enqueued[tier.lane() as usize].add(ring.enqueue(staged, allowed));
        // A ring has a slot for each place in its room, so only transit that waits in no room can be left over.
        if tier != Tier::Dangerous {
            tx.lose(DropCause::LaneFull, staged.len());
        }
        free_all(staged);
    }
}

/// Writes what the scheduler needs to know into a frame's mbuf.
#[inline(always)]
fn label(mbuf: &mut Mbuf, claim: Claim, stamp: Stamp) {
    mbuf.set_mark(claim.bits());
    mbuf.set_stamp(stamp.0);
}

impl LaneSettings {
    #[inline]
    fn can_afford(&self, mbuf: &Mbuf) -> bool {
        !mbuf.is_chained() || self.pool.available() >= self.reserve
    }
}
