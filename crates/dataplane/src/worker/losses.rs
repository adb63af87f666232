//! Counts the frames that were over their share, and now and then notes who sent one.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use dpdk::{Mbuf, positions};
use hopguard_gtsm::{BURST, Claim, Lane, Reason, Tier};

use crate::DropCause;
use crate::counters::FeedCounters;
use crate::floods::{Culprit, Sighting};
use crate::generation::Round;

const SIGHTING_NANOSECONDS: u64 = 4_000_000;
/// Drops that are older than this say nothing of the next frame's sender.
const STALE_NANOSECONDS: u64 = 100_000_000;
/// Both halves of every service's two accounts.
const SERVICE_ACCOUNTS: usize = 4 * Claim::FRAGMENT_ACCOUNT as usize;

/// The frames of one tier that a burst has lost.
#[derive(Clone, Copy)]
pub(super) struct Loss<'a> {
    pub(super) tier: Tier,
    pub(super) frames: &'a [Mbuf],
    pub(super) claims: &'a [Claim; BURST],
    /// Not zero.
    pub(super) refused: u64,
    pub(super) is_one_account: bool,
}

/// The drops of one tier since its latest sighting.
#[derive(Clone, Copy, Default)]
struct Unseen {
    frames: u32,
    due: u64,
}

pub(crate) struct Losses {
    counters: Arc<CachePadded<FeedCounters>>,
    sightings: rtrb::Producer<Sighting>,
    unseen: [Unseen; Tier::ALL.len()],
    /// Zero between bursts.
    by_account: Box<[u8; SERVICE_ACCOUNTS]>,
}

impl Losses {
    pub(crate) fn new(counters: Arc<CachePadded<FeedCounters>>, sightings: rtrb::Producer<Sighting>) -> Self {
        Self { counters, sightings, unseen: Default::default(), by_account: Box::new([0; _]) }
    }

    #[inline]
    pub(super) fn count_under_service(&self, claim: Claim, count: usize) {
        self.counters.service_drops[claim.service()].add(count);
    }

    #[inline(always)]
    pub(super) fn refuse(&mut self, loss: Loss<'_>, cause: impl Fn(Claim) -> DropCause, round: &Round<'_>) {
        let Loss { tier, frames, claims, refused, is_one_account } = loss;
        let lost = || positions(refused).map(|at| claims[at % BURST]);
        if is_one_account {
            let claim = claims[refused.trailing_zeros() as usize % BURST];
            self.count(tier, claim, cause(claim), refused.count_ones() as usize);
        } else if tier.has_services() {
            // A cause takes longer to find than a frame to count, so it is found once for each account.
            let place =
                |claim: Claim| (2 * claim.account() as usize + usize::from(claim.is_established())) % SERVICE_ACCOUNTS;
            let (mut accounts, mut found) = ([Claim(0); BURST], 0);
            for claim in lost() {
                accounts[found % BURST] = claim;
                found += usize::from(self.by_account[place(claim)] == 0);
                self.by_account[place(claim)] += 1;
            }
            for &claim in &accounts[..found] {
                let count = std::mem::take(&mut self.by_account[place(claim)]);
                self.count(tier, claim, cause(claim), count.into());
            }
        } else {
            lost().for_each(|claim| self.count(tier, claim, cause(claim), 1));
        }
        if let Some(weight) = self.weight_if_due(tier, refused.count_ones(), round.now) {
            let at = any_of(refused, round.now);
            self.sight(tier, claims[at], cause(claims[at]), &frames[at], weight);
        }
    }

    /// Counts `frames` that have one claim.
    pub(super) fn refuse_all(
        &mut self,
        tier: Tier,
        claim: Claim,
        frames: &[Mbuf],
        cause: DropCause,
        round: &Round<'_>,
    ) {
        self.count(tier, claim, cause, frames.len());
        if let Some(first) = frames.first()
            && let Some(weight) = self.weight_if_due(tier, frames.len() as u32, round.now)
        {
            self.sight(tier, claim, cause, first, weight);
        }
    }

    /// Counts the frames that found no room to wait unread. `claims` is beside `frames`.
    #[inline]
    pub(super) fn overflow(&mut self, frames: &[Mbuf], claims: &[Claim], refused: u64, round: &Round<'_>) {
        if refused == 0 {
            return;
        }
        let count = refused.count_ones();
        self.counters.reasons[Reason::Overload as usize].add(count as usize);
        self.counters.lanes[Lane::Dangerous as usize].lose(DropCause::Overload, count as usize);
        if let Some(weight) = self.weight_if_due(Tier::Dangerous, count, round.now) {
            let at = any_of(refused, round.now);
            self.sight(Tier::Dangerous, claims[at], DropCause::Overload, &frames[at], weight);
        }
    }

    #[inline]
    pub(super) fn count(&self, tier: Tier, claim: Claim, cause: DropCause, count: usize) {
        self.counters.lanes[tier.lane() as usize].lose(cause, count);
        if tier.has_services() {
            self.count_under_service(claim, count);
        }
    }

    /// How many drops a sighting would stand for, if it is time for one.
    #[inline]
    fn weight_if_due(&mut self, tier: Tier, count: u32, now: u64) -> Option<u32> {
        let unseen = &mut self.unseen[tier as usize];
        unseen.frames = unseen.frames.saturating_add(count);
        if now < unseen.due {
            return None;
        }
        let weight = if now - unseen.due < STALE_NANOSECONDS { unseen.frames } else { count };
        *unseen = Unseen { frames: 0, due: now + SIGHTING_NANOSECONDS };
        Some(weight)
    }

    #[cold]
    fn sight(&mut self, tier: Tier, claim: Claim, cause: DropCause, frame: &Mbuf, weight: u32) {
        // If the controller is late, the estimate is low and nothing else suffers.
        let _ = self.sightings.push(Sighting { tier, claim, cause, culprit: Culprit::of(tier, frame), weight });
    }
}

/// The position of one of `bits`, each about as likely. The clock's last digits do for dice.
#[cold]
fn any_of(bits: u64, now: u64) -> usize {
    let dice = now.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    positions(bits).nth((dice % u64::from(bits.count_ones())) as usize).unwrap_or(0)
}
