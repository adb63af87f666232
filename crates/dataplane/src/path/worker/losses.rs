//! Counts the frames that were over their share, and now and then notes who sent one.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use dpdk::{Mbuf, positions};
use hopguard_gtsm::{Claim, Lane, Reason, Tier};
use hopguard_packet::Frame;

use crate::DropCause;
use crate::observe::counters::RxCounters;
use crate::observe::floods::{Culprit, DropSample};
use crate::observe::undeclared::Lookalike;
use crate::path::generation::Round;

const SAMPLE_NANOSECONDS: u64 = 4_000_000;
/// Drops that are older than this say nothing of the next frame's sender.
const STALE_NANOSECONDS: u64 = 100_000_000;

/// The drops of one tier since its latest sample.
#[derive(Clone, Copy, Default)]
struct Unsampled {
    frames: u32,
    due: u64,
}

pub(crate) struct Losses {
    counters: Arc<CachePadded<RxCounters>>,
    samples: rtrb::Producer<DropSample>,
    unsampled: [Unsampled; Tier::ALL.len()],
}

impl Losses {
    pub(crate) fn new(counters: Arc<CachePadded<RxCounters>>, samples: rtrb::Producer<DropSample>) -> Self {
        Self { counters, samples, unsampled: Default::default() }
    }

    #[inline]
    pub(super) fn count_under_service(&self, claim: Claim, count: usize) {
        self.counters.service_drops[claim.service()].add(count);
    }

    /// Counts those of `frames` that found no place to wait unread.
    #[inline]
    pub(super) fn overflow(
        &mut self,
        frames: &[Mbuf],
        claim: impl Fn(usize) -> Claim,
        refused: u64,
        round: &Round<'_>,
    ) {
        if refused != 0 {
            let count = refused.count_ones() as usize;
            self.counters.reasons[Reason::Overload].add(count);
            self.counters.lanes[Lane::Dangerous as usize].lose(DropCause::Overload, count);
            self.witness(Tier::Dangerous, frames, refused, |at| (claim(at), DropCause::Overload), round);
        }
    }

    /// If it is time, reports one of the `refused` among `frames`, which it asks the caller to `describe`.
    #[inline]
    pub(super) fn witness(
        &mut self,
        tier: Tier,
        frames: &[Mbuf],
        refused: u64,
        describe: impl FnOnce(usize) -> (Claim, DropCause),
        round: &Round<'_>,
    ) {
        let now = round.now;
        if let Some(weight) = self.weight_if_due(tier, refused.count_ones(), now) {
            let at = any_of(refused, now);
            let (claim, cause) = describe(at);
            self.sample(tier, claim, cause, &frames[at], weight, round);
        }
    }

    #[inline]
    pub(super) fn count(&self, tier: Tier, claim: Claim, cause: DropCause, count: usize) {
        self.counters.lanes[tier.lane() as usize].lose(cause, count);
        if tier.has_services() {
            self.count_under_service(claim, count);
        }
    }

    /// How many drops a sample would stand for, if it is time for one.
    #[inline]
    fn weight_if_due(&mut self, tier: Tier, count: u32, now: u64) -> Option<u32> {
        let unsampled = &mut self.unsampled[tier as usize];
        unsampled.frames = unsampled.frames.saturating_add(count);
        if now < unsampled.due {
            return None;
        }
        let weight = if now - unsampled.due < STALE_NANOSECONDS { unsampled.frames } else { count };
        *unsampled = Unsampled { frames: 0, due: now + SAMPLE_NANOSECONDS };
        Some(weight)
    }

    #[cold]
    fn sample(&mut self, tier: Tier, claim: Claim, cause: DropCause, frame: &Mbuf, weight: u32, round: &Round<'_>) {
        let is_cpus = tier.has_services() || cause == DropCause::Overload;
        let lookalike = Lookalike::of(frame.head(), round.generation.table.rules()).filter(|_| is_cpus);
        // If the controller is late, the estimate is low and nothing else suffers.
        let _ =
            self.samples.push(DropSample { tier, claim, cause, culprit: Culprit::of(tier, frame), lookalike, weight });
    }
}

/// The position of one of `bits`, each about as likely. The clock's last digits serve as a random number.
#[cold]
fn any_of(bits: u64, now: u64) -> usize {
    let dice = now.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    positions(bits).nth((dice % u64::from(bits.count_ones())) as usize).unwrap_or(0)
}
