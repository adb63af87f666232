//! The share stage: which of a burst's frames may wait for the router, or for the worker's time.

use dpdk::{Mbuf, positions};
use hopguard_gtsm::{BURST, BurstVerdicts, Claim, Claims, Evidence, Tier};
use hopguard_shares::{Limit, Room, RoomSize, SHARED_TIERS};

use super::losses::Losses;
use crate::DropCause;
use crate::path::generation::Round;
use crate::path::scheduler::Departure;

/// Each look at the receipts waits for the scheduler's cache, so they are left to gather this long.
const RECEIPT_NANOSECONDS: u64 = 16_000;

/// Where the frames of a burst are going. Each mask has a bit for each frame.
#[derive(Clone, Copy, Default)]
pub(super) struct Masks {
    pub(super) tiers: [u64; Tier::ALL.len()],
    /// The frames that wait to be judged.
    pub(super) unread: u64,
    /// The frames that a policy drops, which are still to be counted under their service.
    pub(super) barred: u64,
    /// The adjacent frames whose session had nothing waiting.
    pub(super) prompt: u64,
}

pub(crate) struct Shares {
    claims: Claims,
    rooms: [Room; SHARED_TIERS],
    /// Transit competes only when it goes to the router's CPU.
    shares_transit: bool,
    receipts: rtrb::Consumer<Departure>,
    receipts_due: u64,
    pub(super) losses: Losses,
}

impl Shares {
    pub(crate) fn new(
        sizes: [RoomSize; SHARED_TIERS],
        shares_transit: bool,
        receipts: rtrb::Consumer<Departure>,
        losses: Losses,
    ) -> Self {
        Self {
            claims: Claims::default(),
            rooms: sizes.map(Room::new),
            shares_transit,
            receipts,
            receipts_due: 0,
            losses,
        }
    }

    /// Whether a tier's frames wait in a room.
    #[inline]
    pub(super) fn divides(&self, tier: Tier) -> bool {
        tier < Tier::Transit || (tier == Tier::Transit && self.shares_transit)
    }

    /// The claims of the frames that [`Self::divide`] last let in.
    #[inline]
    pub(super) fn claims(&self) -> &Claims {
        &self.claims
    }

    /// Frees the places of the frames that the scheduler has sent.
    #[inline]
    pub(super) fn collect_receipts(&mut self, now: u64) {
        if now < self.receipts_due {
            return;
        }
        self.receipts_due = now + RECEIPT_NANOSECONDS;
        if let Ok(departures) = self.receipts.read_chunk(self.receipts.slots())
            && !departures.is_empty()
        {
            let (first, second) = departures.as_slices();
            for &Departure { tier, claim, met } in first.iter().chain(second) {
                self.rooms[tier as usize].release(claim, met);
            }
            departures.commit_all();
        }
    }

    /// Takes out of `masks` the frames that are over their share, and counts them. It starts with every Trusted
    /// frame in the distant tier.
    #[inline]
    pub(super) fn divide(
        &mut self,
        frames: &[Mbuf],
        judged: BurstVerdicts<'_>,
        masks: &mut Masks,
        unread: &mut Room,
        round: &Round<'_>,
    ) {
        let competing = Tier::ALL.iter().filter(|tier| self.divides(**tier)).map(|tier| masks.tiers[*tier as usize]);
        let wanted = competing.fold(masks.unread | masks.barred, |all, mask| all | mask);
        if wanted != 0 {
            self.divide_wanted(frames, judged, wanted, masks, unread, round);
        }
    }

    #[inline(never)]
    fn divide_wanted(
        &mut self,
        frames: &[Mbuf],
        judged: BurstVerdicts<'_>,
        wanted: u64,
        masks: &mut Masks,
        unread: &mut Room,
        round: &Round<'_>,
    ) {
        let evidence = Evidence::new(&round.generation.table, round.known, frames, round.second());
        self.claims.make(&evidence, judged, wanted);
        let [adjacent, on_link, distant, unknown, transit, _] = &mut masks.tiers;
        (*adjacent, *distant) = (*distant & self.claims.adjacent(), *distant & !self.claims.adjacent());

        let (claims, room) = (&self.claims, &self.rooms[Tier::Adjacent as usize]);
        masks.prompt = positions(*adjacent).fold(0, |bits, at| bits | u64::from(room.is_idle(claims.of(at))) << at);
        positions(masks.barred).for_each(|at| self.losses.count_under_service(claims.of(at), 1));
        if masks.unread != 0 {
            let waiting = masks.unread;
            masks.unread = sift(unread, claims, judged, waiting, |_| u32::MAX, |_, _, _| {});
            self.losses.overflow(frames, |at| claims.of(at), waiting & !masks.unread, round);
        }
        self.divide_tier(Tier::Adjacent, frames, judged, adjacent, round);
        self.divide_tier(Tier::OnLink, frames, judged, on_link, round);
        self.divide_tier(Tier::Distant, frames, judged, distant, round);
        self.divide_tier(Tier::Unknown, frames, judged, unknown, round);
        if self.shares_transit {
            self.divide_tier(Tier::Transit, frames, judged, transit, round);
        }
    }

    #[inline(always)]
    fn divide_tier(
        &mut self,
        tier: Tier,
        frames: &[Mbuf],
        judged: BurstVerdicts<'_>,
        mask: &mut u64,
        round: &Round<'_>,
    ) {
        if *mask == 0 {
            return;
        }
        let (room, claims, losses) = (&mut self.rooms[tier as usize], &self.claims, &mut self.losses);
        let ceiling = |claim| round.generation.limits.ceiling(tier, claim);
        let count = |room: &Room, claim, count| losses.count(tier, claim, cause(room, tier, claim, round), count);
        let admitted = sift(room, claims, judged, *mask, ceiling, count);
        let refused = std::mem::replace(mask, admitted) & !admitted;
        if refused != 0 {
            let describe = |at| (claims.of(at), cause(room, tier, claims.of(at), round));
            losses.witness(tier, frames, refused, describe, round);
        }
    }

    /// Lets in all of `frames`, which have one claim, or else counts them as lost.
    pub(super) fn admit_all(&mut self, tier: Tier, claim: Claim, frames: &[Mbuf], round: &Round<'_>) -> bool {
        let room = &mut self.rooms[tier as usize];
        let is_admitted = room.admit(claim, frames.len(), round.generation.limits.ceiling(tier, claim));
        if !is_admitted {
            let cause = cause(room, tier, claim, round);
            self.losses.count(tier, claim, cause, frames.len());
            self.losses.witness(tier, frames, !(u64::MAX << frames.len().min(BURST - 1)), |_| (claim, cause), round);
        }
        is_admitted
    }

    /// Frees the place of a frame that was let in, but cannot go on.
    pub(super) fn withdraw(&mut self, tier: Tier, claim: Claim) {
        if self.divides(tier) {
            self.rooms[tier as usize].release(claim, None);
        }
        if tier.has_services() {
            self.losses.count_under_service(claim, 1);
        }
    }
}

/// Offers the frames in `mask` to a room, and returns those that it lets in. It tells `refuse` how many of an
/// account's it did not.
#[inline(always)]
fn sift(
    room: &mut Room,
    claims: &Claims,
    judged: BurstVerdicts<'_>,
    mut mask: u64,
    ceiling: impl Fn(Claim) -> u32,
    mut refuse: impl FnMut(&Room, Claim, usize),
) -> u64 {
    let mut admitted = 0;
    while mask != 0 {
        let first = mask.trailing_zeros() as usize;
        let (claim, ceiling) = (claims.of(first), ceiling(claims.of(first)));
        if room.admit(claim, 1, ceiling) {
            (admitted, mask) = (admitted | 1 << first, mask & (mask - 1));
            continue;
        }
        let alike = claims.like(claim, judged);
        let others = mask & alike.of_anyone & !alike.of_its_sender;
        if others != 0 {
            admitted |= room.admit_others(claim, others, |at| claims.of(at), ceiling);
        }
        let refused = mask & alike.of_anyone & !admitted;
        refuse(room, claim, refused.count_ones() as usize);
        mask &= !alike.of_anyone;
    }
    admitted
}

/// The limit that a frame over its share has met.
#[inline]
fn cause(room: &Room, tier: Tier, claim: Claim, round: &Round<'_>) -> DropCause {
    match room.met(claim).unwrap_or_else(|| round.generation.limits.lowest(tier, claim)) {
        Limit::Lane => DropCause::LaneRate,
        Limit::Fragments => DropCause::FragmentRate,
        Limit::Service => DropCause::ServiceRate,
        Limit::Session => DropCause::SessionRate,
        _ => DropCause::LaneFull,
    }
}
