//! The workers' end of the lanes: count each verdict, apply the limits, enqueue or drop in bulk.
//!
//! Limits are applied here, before the rings, so that a flood is dropped on the core that received it
//! and costs the scheduler nothing.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use dpdk::{Burst, Mbuf, Mempool, Producer, TxQueue, free_all, positions};
use hopguard_gtsm::{BURST, Group, Judged, Lane, LinkId, MAX_PIECES, Verdict};

use super::limits::{Limits, LinkMeters, is_metered, policy};
use crate::DropCause;
use crate::counters::{FeedCounters, LANES};
use crate::generation::Round;
use crate::tally::Kind;
use crate::transmit::Sendable;

const TRANSIT: usize = Lane::Transit as usize;
/// The most rounds that transit waits for more.
const TRANSIT_ROUNDS: u32 = 3;

#[derive(Clone)]
pub(crate) struct LaneSettings {
    pub(crate) link: LinkId,
    pub(crate) meters: Arc<LinkMeters>,
    pub(crate) sendable: Sendable,
    pub(crate) pool: Mempool,
    /// Enough mbufs to fill every lane and buffer of the link.
    pub(crate) reserve: usize,
}

pub(crate) struct Lanes {
    settings: LaneSettings,
    rings: [Producer; LANES],
    /// This worker's own queue on a router NIC.
    transit: Option<TxQueue>,
    staged: [Vec<Mbuf>; LANES],
    doomed: Vec<Mbuf>,
    limits: Limits,
    /// How many of the pool's next buffers are in the cache.
    warmed: usize,
    transit_waited: u32,
    counters: Arc<CachePadded<FeedCounters>>,
}

impl Lanes {
    pub(crate) fn new(
        settings: LaneSettings,
        rings: [Producer; LANES],
        transit: Option<TxQueue>,
        counters: Arc<CachePadded<FeedCounters>>,
    ) -> Self {
        let staged = std::array::from_fn(|_| Vec::with_capacity(2 * BURST));
        let doomed = Vec::with_capacity(BURST + MAX_PIECES + 1);
        let limits = Limits::new(Arc::clone(&settings.meters));
        Self { settings, rings, transit, staged, doomed, limits, warmed: 0, transit_waited: 0, counters }
    }

    /// Whether every lane can take whatever one round may bring.
    pub(crate) fn have_room(&self) -> bool {
        self.rings.iter().all(|ring| ring.room() >= 3 * BURST + MAX_PIECES)
    }

    /// Takes a whole burst, at the start of a round.
    #[inline]
    pub(crate) fn admit(&mut self, burst: Burst<'_>, judged: Judged<'_>, round: &Round<'_>) {
        let verdicts = judged.verdicts;
        if let Some(sampler) = round.sampler {
            sampler.inbound(self.settings.link, burst.frames().iter().zip(verdicts.iter().copied()), round);
        }
        let (mut admitted, mut metered, mut leaving) = ([0; LANES], 0, 0);
        for &Group { model, frames, count, .. } in judged.counted_groups() {
            let fates = &self.counters.lanes[model.lane as usize];
            self.counters.reasons[model.reason as usize].add(count);
            if let Some(cause) = policy(model) {
                fates.lose(cause, count);
            } else if is_metered(model, round) {
                metered |= frames;
            } else if self.limits.is_exhausted(model.lane, round) {
                fates.lose(DropCause::LaneRate, count);
            } else {
                admitted[model.lane as usize] |= frames;
                leaving += if model.lane == Lane::Transit { 0 } else { count };
            }
        }
        // Groups may share a bucket, so their frames draw on it in order of arrival.
        for at in positions(metered).filter(|at| self.passes(verdicts[*at], round)) {
            admitted[verdicts[at].lane as usize] |= 1 << at;
            leaving += 1;
        }
        if leaving != 0 {
            self.warm(leaving);
            self.rings[Lane::Trusted as usize].prefetch();
        }
        for group in judged.counted_groups().iter().filter(|group| group.model.reason.can_have_session()) {
            round.own.tallies.record_group(verdicts, group.frames, group.model.reason, round.second());
        }
        burst.deal(admitted, &mut self.staged);
    }

    pub(crate) fn admit_one(&mut self, mbuf: Mbuf, verdict: Verdict, round: &Round<'_>) {
        if let Some(sampler) = round.sampler {
            sampler.inbound(self.settings.link, [(&mbuf, verdict)].into_iter(), round);
        }
        if self.staged[verdict.lane as usize].len() >= BURST || self.doomed.len() >= BURST {
            self.flush(LANES, round);
        }
        self.record(verdict, 1, round);
        let place =
            if self.passes(verdict, round) { &mut self.staged[verdict.lane as usize] } else { &mut self.doomed };
        place.push(mbuf);
    }

    /// Takes one datagram's fragments. They all enter their lane, or none does.
    pub(crate) fn admit_datagram(&mut self, fragments: &mut Vec<Mbuf>, verdict: Verdict, round: &Round<'_>) {
        if let Some(sampler) = round.sampler {
            sampler.inbound(self.settings.link, fragments.iter().map(|mbuf| (mbuf, verdict)), round);
        }
        let (count, lane) = (fragments.len(), verdict.lane as usize);
        self.record(verdict, count, round);
        let refusal = policy(verdict).or_else(|| {
            // What arrived before the datagram was whole goes first.
            self.flush_lane(lane, round);
            self.refuse_datagram(fragments, verdict, round)
        });
        if let Some(cause) = refusal {
            self.counters.lanes[lane].lose(cause, count);
            if self.doomed.len() >= BURST {
                free_all(&mut self.doomed);
            }
            // There is usually one, which is not worth a call to `memmove`.
            while let Some(mbuf) = fragments.pop() {
                self.doomed.push(mbuf);
            }
        } else {
            fragments.iter_mut().for_each(|mbuf| mbuf.set_stamp(round.now as u32));
            self.counters.enqueued[lane].add(self.rings[lane].enqueue(fragments, count));
        }
    }

    /// Ends a round. While the queue `has_more`, a few transit frames wait for a few rounds, since a
    /// driver's cost is more by the call than by the frame.
    #[inline]
    pub(crate) fn end_round(&mut self, round: &Round<'_>, has_more: bool) {
        let waits = has_more && self.staged[TRANSIT].len() < BURST / 2 && self.transit_waited < TRANSIT_ROUNDS;
        self.transit_waited = if waits { self.transit_waited + 1 } else { 0 };
        self.flush(if waits { TRANSIT } else { LANES }, round);
    }

    /// Flushes the first so many `lanes`.
    #[inline]
    fn flush(&mut self, lanes: usize, round: &Round<'_>) {
        for lane in 0..lanes {
            if !self.staged[lane].is_empty() {
                self.flush_lane(lane, round);
            }
        }
        free_all(&mut self.doomed);
    }

    /// Whether a chain may be kept. Lanes and buffers are sized in frames, so chains are taken only
    /// while the pool could still fill them all.
    #[inline]
    pub(crate) fn can_afford(&self, mbuf: &Mbuf) -> bool {
        self.settings.can_afford(mbuf)
    }

    /// Each buffer that goes to the scheduler is replaced by one that has long left the cache. Loading several
    /// takes little longer than loading one.
    #[inline]
    fn warm(&mut self, leaving: usize) {
        if self.warmed < leaving {
            self.warmed = leaving.max(16);
            self.settings.pool.warm(self.warmed);
        }
        self.warmed -= leaving;
    }

    /// Counts frames under their session and their reason.
    #[inline]
    fn record(&self, verdict: Verdict, count: usize, round: &Round<'_>) {
        if let Some(session) = verdict.session {
            let ttl = verdict.ttl_or_zero();
            round.own.tallies.record(session, Kind::of(verdict.reason), verdict.reason, ttl, round.second(), count);
        }
        self.counters.reasons[verdict.reason as usize].add(count);
    }

    /// Counts the frame if it is dropped.
    #[inline]
    fn passes(&mut self, verdict: Verdict, round: &Round<'_>) -> bool {
        let refusal = self.limits.refuse(verdict, round);
        refusal.inspect(|cause| self.counters.lanes[verdict.lane as usize].lose(*cause, 1)).is_none()
    }

    fn flush_lane(&mut self, lane: usize, round: &Round<'_>) {
        let (staged, fates, settings) = (&mut self.staged[lane], &self.counters.lanes[lane], &self.settings);
        let direct = self.transit.as_mut().filter(|_| lane == TRANSIT);
        let fitting = if direct.is_some() { staged.len() } else { staged.len().min(self.rings[lane].room()) };
        let mut allowed = self.limits.take(lane, fitting, round);
        fates.lose(DropCause::LaneRate, fitting - allowed);
        fates.lose(DropCause::LaneFull, staged.len() - fitting);

        let is_trusted = lane == Lane::Trusted as usize;
        let mut at = 0;
        while at < allowed {
            let mbuf = &mut staged[at];
            if settings.sendable.admits(mbuf) && (is_trusted || settings.can_afford(mbuf)) {
                mbuf.set_stamp(round.now as u32);
                at += 1;
            } else {
                let cause = if settings.sendable.admits(mbuf) { DropCause::LaneFull } else { DropCause::Oversize };
                fates.lose(cause, 1);
                drop(staged.remove(at));
                allowed -= 1;
            }
        }
        match direct {
            _ if allowed == 0 => {}
            Some(queue) => {
                // Some drivers take no more than a burst in one call.
                let mut sent = queue.send(staged, allowed.min(BURST));
                if sent == BURST && allowed > BURST {
                    sent += queue.send(staged, allowed - BURST);
                }
                fates.delivered.add(sent);
                fates.lose(DropCause::PortRefused, allowed - sent);
            }
            None => self.counters.enqueued[lane].add(self.rings[lane].enqueue(staged, allowed)),
        }
        free_all(staged);
    }

    /// Why a datagram cannot enter its lane. If it can, its tokens are taken, on credit if need be.
    fn refuse_datagram(&self, fragments: &[Mbuf], verdict: Verdict, round: &Round<'_>) -> Option<DropCause> {
        if !fragments.iter().all(|mbuf| self.settings.sendable.admits(mbuf)) {
            return Some(DropCause::Oversize);
        }
        if self.rings[verdict.lane as usize].room() < fragments.len() {
            return Some(DropCause::LaneFull);
        }
        self.limits.refuse_datagram(verdict, fragments.len(), round)
    }
}

impl LaneSettings {
    #[inline]
    fn can_afford(&self, mbuf: &Mbuf) -> bool {
        !mbuf.is_chained() || self.pool.available() >= self.reserve
    }
}
