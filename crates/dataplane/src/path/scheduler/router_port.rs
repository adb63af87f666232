//! A router port as the arbiter sees it: it counts what it sends, and tells the workers what has left.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use dpdk::{Clock, Mbuf};
use hopguard_gtsm::{BURST, Claim, Lane, Tier};
use hopguard_packet::Frame;
use hopguard_shares::{Limit, Port, Receipt};

use crate::DropCause;
use crate::observe::counters::{SchedulerCounters, TIERS};
use crate::path::stamp::Stamp;
use crate::path::transmit::{Refusal, Transmitter};

/// Tells a worker that one of its frames no longer waits. Packed, an RX queue's ring of them is too small to be given a
/// huge page of its own.
#[derive(Clone, Copy)]
#[repr(C, packed(2))]
pub(crate) struct Departure {
    pub(crate) claim: Claim,
    pub(crate) tier: Tier,
    pub(crate) met: Option<Limit>,
}

pub(crate) struct RouterPort {
    port: Transmitter,
    refusals: [Refusal; TIERS],
    /// One for each RX queue, with a place for every frame that it can have waiting.
    receipts: Vec<rtrb::Producer<Departure>>,
    clock: Clock,
    /// When this round began.
    now: u64,
    /// The port has refused a Trusted frame in this round.
    pub(super) keeps_trusted_waiting: bool,
    counters: Arc<CachePadded<SchedulerCounters>>,
}

impl RouterPort {
    pub(crate) fn new(
        port: Transmitter,
        receipts: Vec<rtrb::Producer<Departure>>,
        clock: Clock,
        counters: Arc<CachePadded<SchedulerCounters>>,
    ) -> Self {
        Self { port, refusals: Default::default(), receipts, clock, now: 0, keeps_trusted_waiting: false, counters }
    }

    #[inline]
    pub(super) fn begin_round(&mut self, now: u64) {
        self.port.flush();
        (self.now, self.keeps_trusted_waiting) = (now, false);
    }

    /// Drops a frame that was still waiting at the end.
    pub(super) fn abandon(&self, tier: Tier, mbuf: Mbuf) {
        self.counters.lanes[tier.lane() as usize].lose(DropCause::Shutdown, 1);
        if tier.has_services() {
            self.counters.service_drops[Claim::from_bits(mbuf.mark()).service()].add(1);
        }
    }

    fn record_latency(&self, stamps: &[u32]) {
        let now = self.clock.nanoseconds();
        for same_burst in stamps.chunk_by(u32::eq) {
            let stamp = Stamp(same_burst[0]);
            self.counters.latency.record(stamp.age(now), same_burst.len());
            if stamp.is_prompt() {
                self.counters.adjacent_latency.record(stamp.age(now), same_burst.len());
            }
        }
    }
}

impl Port<Mbuf> for RouterPort {
    fn send(&mut self, tier: Tier, frames: &mut Vec<Mbuf>, limit: usize) -> usize {
        let (before, offered, is_trusted) =
            (frames.len(), frames.len().min(limit).min(BURST), tier.lane() == Lane::Trusted);
        // The port takes the mbufs, so what is to be counted is read first.
        let mut words = [0; BURST];
        for (word, mbuf) in words.iter_mut().zip(&frames[..offered]) {
            *word = if is_trusted { mbuf.stamp() } else { mbuf.mark() };
        }
        let tx = &self.counters.lanes[tier.lane() as usize];
        let sent = self.port.send(frames, offered, &mut self.refusals[tier as usize], self.now, tx);
        if is_trusted && sent != 0 {
            self.record_latency(&words[..sent]);
        } else if tier.has_services() {
            let service = |word: &u32| Claim::from_bits(*word).service();
            let (delivered, dropped) = words[..before - frames.len()].split_at(sent);
            delivered.iter().for_each(|word| self.counters.service_deliveries[service(word)].add(1));
            dropped.iter().for_each(|word| self.counters.service_drops[service(word)].add(1));
        }
        self.keeps_trusted_waiting |= is_trusted && sent < offered;
        sent
    }

    #[inline]
    fn leave(&mut self, tier: Tier, Receipt { claim, origin, met, .. }: Receipt) {
        let pushed = self.receipts[usize::from(origin)].push(Departure { claim, tier, met });
        debug_assert!(pushed.is_ok(), "an RX queue had more frames waiting than its rooms hold");
    }

    #[inline]
    fn flow(&self, frame: &Mbuf) -> u32 {
        hopguard_gtsm::flow(frame.head())
    }
}
