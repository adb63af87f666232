//! From a verdict to a lane: count it, apply its policy, let [`Shares`] choose, and stage what is left.
//!
//! All of it comes before the rings, so that a flood is dropped on the core that received it and costs the
//! scheduler nothing.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use dpdk::{Burst, Mbuf, positions};
use hopguard_gtsm::{
    Action, BurstVerdicts, Claim, Evidence, Lane, LinkId, Listener, Reason, Tier, Verdict, VerdictSet,
};
use hopguard_packet::{Ethernet, Frame, ethertype};

use super::fragments::Fragments;
use super::lanes::Lanes;
use super::notes::Notes;
use super::shares::{Masks, Shares};
use super::unread::Unread;
use crate::DropCause;
use crate::observe::counters::RxCounters;
use crate::observe::tally::Kind;
use crate::path::generation::Round;
use crate::path::stamp::Stamp;

const MACSEC_SECONDS: u64 = 60;

pub(crate) struct Admission {
    pub(crate) link: LinkId,
    pub(crate) shares: Shares,
    pub(crate) unread: Unread,
    pub(crate) lanes: Lanes,
    pub(crate) notes: Notes,
    pub(crate) listener: Listener,
    pub(crate) counters: Arc<CachePadded<RxCounters>>,
}

#[inline]
fn policy(verdict: Verdict) -> Option<DropCause> {
    match verdict.action {
        Action::DropDangerous => Some(DropCause::DangerousPolicy),
        Action::DropFragment => Some(DropCause::FragmentPolicy),
        Action::Deliver | Action::DeliverFragment => None,
    }
}

impl Admission {
    /// Takes a burst. The frames that neither a policy nor their share drops are staged for their lanes, or wait
    /// unread or among the `fragments`. The rest are freed.
    #[inline]
    pub(super) fn admit(
        &mut self,
        burst: Burst<'_>,
        judged: BurstVerdicts<'_>,
        fragments: &mut Fragments,
        round: &Round<'_>,
    ) {
        let held = judged.held.iter().fold(0, |bits, (at, _)| bits | 1 << at);
        let mut masks = self.apply_policies(judged, held, round);
        self.shares.divide(burst.frames(), judged, &mut masks, &mut self.unread.room, round);
        self.lanes.expect(&masks);
        let [_, on_link, distant, unknown, transit, dangerous] = masks.tiers;
        let evidence = Evidence::new(&round.generation.table, round.known, burst.frames(), round.second());
        self.listener.overhear(&evidence, on_link | distant | unknown | dangerous, transit);
        if let Some(at) = positions(transit).next().filter(|at| judged.verdicts[*at].ttl().is_none()) {
            self.note_if_macsec(&burst.frames()[at], round);
        }
        self.record(burst.frames(), judged, held | masks.unread, round);
        if held != 0 {
            return self.stage_in_order(burst, judged, &masks, fragments, round);
        }
        let unread = self.lanes.stage_burst(burst, &masks, self.shares.claims(), round);
        if masks.unread != 0 {
            let claims = self.shares.claims();
            unread.drain(..).zip(positions(masks.unread)).for_each(|(mbuf, at)| self.unread.keep(mbuf, claims.of(at)));
        }
    }

    #[inline(never)]
    fn note_if_macsec(&self, mbuf: &Mbuf, round: &Round<'_>) {
        if Ethernet::parse(mbuf.head()).is_ok_and(|ethernet| ethernet.ethertype(mbuf.head()) == ethertype::MACSEC) {
            self.counters.macsec_until.set(u64::from(round.second()) + MACSEC_SECONDS);
        }
    }

    /// Counts the verdicts but those of the `held` frames, and sorts the frames that no policy drops by lane.
    #[inline(always)]
    fn apply_policies(&self, judged: BurstVerdicts<'_>, held: u64, round: &Round<'_>) -> Masks {
        let mut masks = Masks::default();
        for &VerdictSet { model, frames, count, .. } in judged.sets() {
            let count = if held == 0 { count } else { (frames & !held).count_ones() as usize };
            let frames = frames & !held;
            if model.reason == Reason::Overload {
                masks.unread |= frames;
                continue;
            }
            let (tier, tx) = (Tier::of(model.lane), &self.counters.lanes[model.lane as usize]);
            self.counters.reasons[model.reason].add(count);
            if let Some(cause) = policy(model) {
                tx.lose(cause, count);
                masks.barred |= if tier.has_services() { frames } else { 0 };
            } else if tier == Tier::Dangerous && self.lanes.dangerous_is_exhausted(round) {
                tx.lose(DropCause::LaneRate, count);
            } else {
                masks.tiers[tier as usize] |= frames;
            }
        }
        masks
    }

    /// Shows the frames to `capture`, and counts each under its session. Those that are `waiting` are left for later.
    #[inline(always)]
    fn record(&mut self, frames: &[Mbuf], judged: BurstVerdicts<'_>, waiting: u64, round: &Round<'_>) {
        if let Some(sampler) = round.sampler {
            let ruled = frames.iter().zip(judged.verdicts.iter().copied()).enumerate();
            let read = ruled.filter(|(at, _)| waiting >> at & 1 == 0).map(|(_, ruled)| ruled);
            sampler.inbound(self.link, read, &round.generation.table, round.now);
        }
        let mut noted = 0;
        for set in judged.sets().iter().filter(|set| set.model.reason.can_have_session()) {
            noted |= if self.notes.have_space_for(set.model.reason) { set.frames & !waiting } else { 0 };
            round.own.tallies.record_group(judged.verdicts, set.frames & !waiting, set.model.reason, round.second());
        }
        if noted != 0 {
            self.notes.take(frames, judged.verdicts, noted, round);
        }
    }

    /// Hands the frames on one by one, so that a datagram that one of them completes keeps its turn among them.
    #[inline(never)]
    fn stage_in_order(
        &mut self,
        burst: Burst<'_>,
        judged: BurstVerdicts<'_>,
        masks: &Masks,
        fragments: &mut Fragments,
        round: &Round<'_>,
    ) {
        let mut held = judged.held.iter().peekable();
        for (at, mbuf) in burst.drain().enumerate() {
            let (has_it, claim) = (|mask: u64| mask >> at & 1 != 0, self.shares.claims().of(at));
            if let Some((_, piece)) = held.next_if(|(index, _)| *index == at) {
                fragments.hold(mbuf, piece, self, round);
            } else if has_it(masks.unread) {
                self.unread.keep(mbuf, claim);
            } else if let Some(&tier) = Tier::ALL.iter().find(|tier| has_it(masks.tiers[**tier as usize])) {
                self.lanes.stage(mbuf, tier, claim, Stamp::new(round.now, has_it(masks.prompt)));
            } else {
                self.lanes.discard(mbuf);
            }
        }
    }

    /// Takes the fragments of one datagram, which has one verdict and one claim. They all enter their lane, or none.
    pub(super) fn admit_datagram(&mut self, fragments: &mut Vec<Mbuf>, verdict: Verdict, round: &Round<'_>) {
        let (table, count) = (&round.generation.table, fragments.len());
        if let Some(sampler) = round.sampler {
            sampler.inbound(self.link, fragments.iter().map(|mbuf| (mbuf, verdict)), table, round.now);
        }
        if let Some(session) = verdict.session {
            let (kind, ttl) = (Kind::of(verdict.reason), verdict.ttl_or_zero());
            round.own.tallies.record(session, kind, verdict.reason, ttl, round.second(), count);
            if self.notes.have_space_for(verdict.reason) {
                self.notes.take(fragments, &[verdict], 1, round);
            }
        }
        self.counters.reasons[verdict.reason].add(count);
        let (tier, claim) = match verdict.lane {
            Lane::Dangerous => (Tier::Dangerous, Claim::default()),
            _ => table.claim_datagram(fragments, verdict, round.known, round.second()),
        };
        if let Some(cause) = policy(verdict) {
            self.shares.losses.count(tier, claim, cause, count);
        } else if !self.shares.divides(tier) || self.shares.admit_all(tier, claim, fragments, round) {
            let evidence = Evidence::new(table, round.known, fragments, round.second());
            self.listener.overhear(&evidence, u64::MAX >> 64_usize.saturating_sub(count), 0);
            self.lanes.enqueue_datagram(fragments, tier, claim, &mut self.shares, round);
        }
        // There is usually one, which is not worth a call to `memmove`.
        while let Some(mbuf) = fragments.pop() {
            self.lanes.discard(mbuf);
        }
    }

    #[inline]
    pub(super) fn end_burst(&mut self, round: &Round<'_>, has_more: bool) {
        self.lanes.end_burst(&mut self.shares, round, has_more);
    }
}
