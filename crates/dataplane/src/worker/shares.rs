//! The share stage: which of a burst's frames may wait for the router, or for the worker's time.

use dpdk::{Mbuf, positions};
use hopguard_gtsm::{BURST, Claim, Claims, Evidence, Judged, Tier};
use hopguard_shares::{Limit, Room, RoomSize, SHARED_TIERS};

use super::losses::{Loss, Losses};
use crate::DropCause;
use crate::generation::Round;
use crate::scheduler::Departure;

/// Each look at the receipts waits for the scheduler's cache, so they are left to gather this long.
const RECEIPT_NANOSECONDS: u64 = 16_000;

/// Which frames of a burst are for what, a bit for each.
#[derive(Clone, Copy, Default)]
pub(super) struct Hands {
    pub(super) tiers: [u64; Tier::ALL.len()],
    /// To be judged later.
    pub(super) unread: u64,
    /// Dropped by policy, and still to be counted under their service.
    pub(super) barred: u64,
    /// Of the adjacent tier, those whose session had nothing waiting.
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

    /// Those of the frames that [`Self::divide`] last let in.
    #[inline]
    pub(super) fn claims(&self) -> &[Claim; BURST] {
        self.claims.all()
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

    /// Takes out of `hands` the frames that are over their share, and counts them. It starts with every Trusted
    /// frame in the distant tier.
    #[inline]
    pub(super) fn divide(
        &mut self,
        frames: &[Mbuf],
        judged: Judged<'_>,
        hands: &mut Hands,
        unread: &mut Room,
        round: &Round<'_>,
    ) {
        let competing = Tier::ALL.iter().filter(|tier| self.divides(**tier)).map(|tier| hands.tiers[*tier as usize]);
        let wanted = competing.fold(hands.unread | hands.barred, |all, hand| all | hand);
        if wanted != 0 {
            self.divide_wanted(frames, judged, wanted, hands, unread, round);
        }
    }

    #[inline(never)]
    fn divide_wanted(
        &mut self,
        frames: &[Mbuf],
        judged: Judged<'_>,
        wanted: u64,
        hands: &mut Hands,
        unread: &mut Room,
        round: &Round<'_>,
    ) {
        let evidence = Evidence { table: &round.generation.table, known: round.known, frames, second: round.second() };
        self.claims.make(&evidence, judged, wanted);
        let [adjacent, on_link, distant, unknown, transit, _] = &mut hands.tiers;
        (*adjacent, *distant) = (*distant & self.claims.adjacent(), *distant & !self.claims.adjacent());

        let (claims, room) = (self.claims.all(), &self.rooms[Tier::Adjacent as usize]);
        hands.prompt =
            positions(*adjacent).fold(0, |bits, at| bits | u64::from(room.is_idle(claims[at % BURST])) << at);
        positions(hands.barred).for_each(|at| self.losses.count_under_service(claims[at % BURST], 1));
        if hands.unread != 0 {
            let waiting = hands.unread;
            hands.unread = sift(unread, claims, waiting, |_| u32::MAX).admitted;
            self.losses.overflow(frames, claims, waiting & !hands.unread, round);
        }
        self.divide_tier(Tier::Adjacent, frames, adjacent, round);
        self.divide_tier(Tier::OnLink, frames, on_link, round);
        self.divide_tier(Tier::Distant, frames, distant, round);
        self.divide_tier(Tier::Unknown, frames, unknown, round);
        if self.shares_transit {
            self.divide_tier(Tier::Transit, frames, transit, round);
        }
    }

    #[inline(always)]
    fn divide_tier(&mut self, tier: Tier, frames: &[Mbuf], hand: &mut u64, round: &Round<'_>) {
        if *hand == 0 {
            return;
        }
        let (room, claims, limits) = (&mut self.rooms[tier as usize], self.claims.all(), &round.generation.limits);
        let Sifted { admitted, is_one_account } = sift(room, claims, *hand, |claim| limits.ceiling(tier, claim));
        let refused = std::mem::replace(hand, admitted) & !admitted;
        if refused != 0 {
            let cause = |claim| cause(room, tier, claim, round);
            self.losses.refuse(Loss { tier, frames, claims, refused, is_one_account }, cause, round);
        }
    }

    /// Lets in all of `frames`, which have one claim, or else counts them as lost.
    pub(super) fn admit_all(&mut self, tier: Tier, claim: Claim, frames: &[Mbuf], round: &Round<'_>) -> bool {
        let room = &mut self.rooms[tier as usize];
        let is_admitted = room.admit(claim, frames.len(), round.generation.limits.ceiling(tier, claim));
        if !is_admitted {
            self.losses.refuse_all(tier, claim, frames, cause(room, tier, claim, round), round);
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

struct Sifted {
    admitted: u64,
    is_one_account: bool,
}

/// Offers the frames in `hand` to a room, in order.
#[inline(always)]
fn sift(room: &mut Room, claims: &[Claim; BURST], hand: u64, ceiling: impl Fn(Claim) -> u32) -> Sifted {
    let first = claims[hand.trailing_zeros() as usize % BURST];
    let differences = if hand == u64::MAX {
        claims.iter().fold(0, |bits, claim| bits | (claim.0 ^ first.0))
    } else {
        positions(hand).fold(0, |bits, at| bits | (claims[at % BURST].0 ^ first.0))
    };
    let is_one_account = Claim(differences).of_anyone() == Claim(0);
    // Nearly every burst of a flood ends here.
    if is_one_account
        && (room.is_closed_to(first, ceiling(first)) || (differences == 0 && !room.admits(first, ceiling(first))))
    {
        return Sifted { admitted: 0, is_one_account };
    }
    let admit = |bits: u64, at: usize| {
        let claim = claims[at % BURST];
        if room.admit(claim, 1, ceiling(claim)) { bits | 1 << at } else { bits }
    };
    Sifted { admitted: positions(hand).fold(0, admit), is_one_account }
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
