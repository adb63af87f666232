//! The scheduler's task: one link's lanes, into its router port by priority.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use dpdk::{Clock, Consumer, Mbuf, free_all};
use hopguard_gtsm::{BURST, Lane};

use crate::DropCause;
use crate::counters::{LANES, OutletCounters};
use crate::generation::Round;
use crate::meter::Meter;
use crate::thread::{Phase, Task};
use crate::transmit::Transmitter;

/// What is left after Trusted is shared in these parts, so that an on-link storm cannot shut Unknown
/// out. Dangerous gets only what none of them wants.
const SHARES: [(Lane, usize); 3] = [(Lane::OnLink, 48), (Lane::Unknown, 16), (Lane::Transit, 16)];

/// A write to a tap runs the kernel's whole receive path. This many is the longest that a Trusted
/// frame waits behind lesser ones.
const TAP_BATCH: usize = 4;

/// One lane: a ring from each feed.
struct Queue {
    rings: Vec<Consumer>,
    next: usize,
    /// Dequeued, but not yet taken by the port.
    pending: Vec<Mbuf>,
}

impl Queue {
    /// Whether there is anything to send.
    #[inline]
    fn refill(&mut self) -> bool {
        for _ in 0..self.rings.len() {
            if !self.pending.is_empty() {
                break;
            }
            self.next = if self.next + 1 < self.rings.len() { self.next + 1 } else { 0 };
            self.rings[self.next].dequeue(&mut self.pending, BURST);
        }
        !self.pending.is_empty()
    }

    fn is_empty(&self) -> bool {
        self.pending.is_empty() && self.rings.iter().all(|ring| ring.waiting() == 0)
    }
}

pub(crate) struct Outlet {
    port: Transmitter,
    /// Transit then costs the router's CPU like any other frame, and counts toward `rates.total`.
    is_tap: bool,
    lanes: [Queue; LANES],
    credits: [usize; SHARES.len()],
    total: Meter,
    clock: Clock,
    counters: Arc<CachePadded<OutletCounters>>,
}

impl Outlet {
    pub(crate) fn new(
        port: Transmitter,
        is_tap: bool,
        rings: [Vec<Consumer>; LANES],
        clock: Clock,
        counters: Arc<CachePadded<OutletCounters>>,
    ) -> Self {
        let lanes = rings.map(|rings| Queue { rings, next: 0, pending: Vec::with_capacity(BURST) });
        Self { port, is_tap, lanes, credits: [0; SHARES.len()], total: Meter::default(), clock, counters }
    }

    fn serve(&mut self, round: &Round<'_>) -> usize {
        let rate = round.generation.total_rate;
        let budget = rate.map_or(usize::MAX, |rate| self.total.available(rate, round.now));
        // Half the bucket is kept for Trusted frames, which therefore need not wait for a token.
        let spare = budget.saturating_sub(rate.map_or(0, |rate| rate.burst() / 2));
        let has_trusted = self.lanes[Lane::Trusted as usize].refill();
        let limited = if has_trusted { self.send_trusted(budget, round) } else { self.send_lesser(spare, round) };
        if let Some(rate) = rate.filter(|_| limited != 0) {
            self.total.spend(rate, round.now, limited);
        }
        let port_is_trusteds = has_trusted && budget != 0;
        if self.is_tap || port_is_trusteds || !self.lanes[Lane::Transit as usize].refill() {
            return limited;
        }
        limited + self.send(Lane::Transit, BURST, round)
    }

    fn send_trusted(&mut self, limit: usize, round: &Round<'_>) -> usize {
        let mut stamps = [0; BURST];
        for (stamp, mbuf) in stamps.iter_mut().zip(&self.lanes[Lane::Trusted as usize].pending) {
            *stamp = mbuf.stamp();
        }
        let sent = self.send(Lane::Trusted, limit, round);
        let now = self.clock.nanoseconds() as u32;
        for same_burst in stamps[..sent].chunk_by(u32::eq) {
            self.counters.latency.record(now.wrapping_sub(same_burst[0]), same_burst.len());
        }
        sent
    }

    fn send_lesser(&mut self, limit: usize, round: &Round<'_>) -> usize {
        let limit = limit.min(if self.is_tap { TAP_BATCH } else { BURST });
        if limit == 0 {
            return 0;
        }
        let waiting =
            SHARES.map(|(lane, _)| (lane != Lane::Transit || self.is_tap) && self.lanes[lane as usize].refill());
        let next = |credits: &[usize]| (0..SHARES.len()).find(|share| waiting[*share] && credits[*share] != 0);
        if next(&self.credits).is_none() {
            self.credits = SHARES.map(|(_, share)| share);
        }
        match next(&self.credits) {
            Some(share) => {
                let sent = self.send(SHARES[share].0, limit.min(self.credits[share]), round);
                // A refusal costs credit too, so a lane whose first frame is stuck gives way.
                self.credits[share] -= sent.max(1);
                sent
            }
            None if self.lanes[Lane::Dangerous as usize].refill() => self.send(Lane::Dangerous, limit, round),
            None => 0,
        }
    }

    #[inline]
    fn send(&mut self, lane: Lane, limit: usize, round: &Round<'_>) -> usize {
        self.port.send(&mut self.lanes[lane as usize].pending, limit, round.now, &self.counters.lanes[lane as usize])
    }

    fn give_up(&mut self, round: &Round<'_>) {
        while self.lanes[Lane::Trusted as usize].refill() && self.send_trusted(BURST, round) != 0 {}
        for (queue, fates) in self.lanes.iter_mut().zip(&self.counters.lanes) {
            while queue.refill() {
                fates.lose(DropCause::Shutdown, queue.pending.len());
                free_all(&mut queue.pending);
            }
        }
    }
}

impl Task for Outlet {
    fn poll(&mut self, round: &Round<'_>, phase: Phase) -> usize {
        if phase == Phase::Over {
            self.give_up(round);
        }
        self.serve(round)
    }

    fn is_done(&self, phase: Phase) -> bool {
        phase < Phase::Draining || self.lanes.iter().all(Queue::is_empty)
    }
}
