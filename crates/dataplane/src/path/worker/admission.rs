//! From a verdict to a lane: count it, apply its policy, let [`Shares`] choose, and stage what is left.
//!
//! All of it comes before the rings, so that a flood is dropped on the core that received it and costs the
//! scheduler nothing.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use dpdk::{Burst, Mbuf, positions};
use hopguard_gtsm::{Action, BurstVerdicts, Claim, Lane, LinkId, Reason, Tier, Verdict, VerdictSet};
use hopguard_packet::Frame;

use super::lanes::Lanes;
use super::notes::Notes;
use super::shares::{Masks, Shares};
use super::unread::Unread;
use crate::DropCause;
use crate::observe::counters::RxCounters;
use crate::observe::tally::Kind;
use crate::path::generation::Round;
use crate::path::stamp::Stamp;

pub(crate) struct Admission {
    pub(crate) link: LinkId,
    pub(crate) shares: Shares,
    pub(crate) unread: Unread,
    pub(crate) lanes: Lanes,
    pub(crate) notes: Notes,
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
    /// Chooses the frames of a burst that neither a policy nor their share drops.
    #[inline]
    pub(super) fn share(&mut self, frames: &[Mbuf], judged: BurstVerdicts<'_>, round: &Round<'_>) -> Masks {
        let mut masks = self.apply_policies(judged, round);
        self.shares.divide(frames, judged, &mut masks, &mut self.unread.room, round);
        masks
    }

    /// Stages the chosen frames for their lanes, and frees the rest. Each is counted under its session.
    #[inline]
    pub(super) fn admit(&mut self, burst: Burst<'_>, judged: BurstVerdicts<'_>, masks: &Masks, round: &Round<'_>) {
        if let Some(sampler) = round.sampler {
            let ruled = burst.frames().iter().zip(judged.verdicts.iter().copied()).enumerate();
            let read = ruled.filter(|(at, _)| masks.unread >> at & 1 == 0).map(|(_, ruled)| ruled);
            sampler.inbound(self.link, read, &round.generation.table, round.now);
        }
        self.lanes.expect(masks);
        let mut noted = 0;
        for group in judged.sets().iter().filter(|group| group.model.reason.can_have_session()) {
            noted |= if self.notes.have_room_for(group.model.reason) { group.frames } else { 0 };
            round.own.tallies.record_group(judged.verdicts, group.frames, group.model.reason, round.second());
        }
        if noted != 0 {
            self.notes.take(burst.frames(), judged.verdicts, noted, round);
        }
        let unread = self.lanes.stage_burst(burst, masks, self.shares.claims(), round);
        if masks.unread != 0 {
            let claims = self.shares.claims();
            unread.drain(..).zip(positions(masks.unread)).for_each(|(mbuf, at)| self.unread.keep(mbuf, claims.of(at)));
        }
    }

    /// Counts the verdicts, and sorts the frames that no policy drops by lane.
    #[inline(always)]
    fn apply_policies(&self, judged: BurstVerdicts<'_>, round: &Round<'_>) -> Masks {
        let mut masks = Masks::default();
        for &VerdictSet { model, frames, count, .. } in judged.sets() {
            if model.reason == Reason::Overload {
                masks.unread |= frames;
                continue;
            }
            let (tier, tx) = (Tier::of(model.lane), &self.counters.lanes[model.lane as usize]);
            self.counters.reasons[model.reason as usize].add(count);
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

    pub(super) fn admit_one(&mut self, mbuf: Mbuf, verdict: Verdict, round: &Round<'_>) {
        self.lanes.make_room(&mut self.shares, round);
        let (table, frame) = (&round.generation.table, std::slice::from_ref(&mbuf));
        if verdict.reason == Reason::Overload {
            let claim = table.claim_unread(mbuf.head(), round.known);
            if self.unread.room.admit(claim, 1, u32::MAX) {
                return self.unread.keep(mbuf, claim);
            }
            self.shares.losses.overflow(frame, |_| claim, 1, round);
            self.sample(frame, verdict, round);
            return self.lanes.discard(mbuf);
        }
        let claim = || table.claim(mbuf.head(), verdict, round.known, round.second());
        match self.place(frame, verdict, claim, round) {
            Some((tier, claim)) => self.lanes.stage(mbuf, tier, claim, Stamp::new(round.now, false)),
            None => self.lanes.discard(mbuf),
        }
    }

    /// Takes one datagram's fragments. They all enter their lane, or none does.
    pub(super) fn admit_datagram(&mut self, fragments: &mut Vec<Mbuf>, verdict: Verdict, round: &Round<'_>) {
        let claim = || round.generation.table.claim_datagram(fragments, verdict, round.known, round.second());
        if let Some((tier, claim)) = self.place(fragments, verdict, claim, round) {
            self.lanes.enqueue_datagram(fragments, tier, claim, &mut self.shares, round);
        }
        // There is usually one, which is not worth a call to `memmove`.
        while let Some(mbuf) = fragments.pop() {
            self.lanes.discard(mbuf);
        }
    }

    /// Counts frames that have one verdict, and finds them a place unless a policy or their share forbids it.
    #[inline]
    fn place(
        &mut self,
        frames: &[Mbuf],
        verdict: Verdict,
        claim: impl FnOnce() -> (Tier, Claim),
        round: &Round<'_>,
    ) -> Option<(Tier, Claim)> {
        self.sample(frames, verdict, round);
        if let Some(session) = verdict.session {
            let (kind, ttl) = (Kind::of(verdict.reason), verdict.ttl_or_zero());
            round.own.tallies.record(session, kind, verdict.reason, ttl, round.second(), frames.len());
            if self.notes.have_room_for(verdict.reason) {
                self.notes.take(frames, &[verdict], 1, round);
            }
        }
        self.counters.reasons[verdict.reason as usize].add(frames.len());
        let (tier, claim) = if verdict.lane == Lane::Dangerous { (Tier::Dangerous, Claim::default()) } else { claim() };
        if let Some(cause) = policy(verdict) {
            self.shares.losses.count(tier, claim, cause, frames.len());
            return None;
        }
        (!self.shares.divides(tier) || self.shares.admit_all(tier, claim, frames, round)).then_some((tier, claim))
    }

    #[inline]
    fn sample(&self, frames: &[Mbuf], verdict: Verdict, round: &Round<'_>) {
        if let Some(sampler) = round.sampler {
            sampler.inbound(self.link, frames.iter().map(|mbuf| (mbuf, verdict)), &round.generation.table, round.now);
        }
    }

    #[inline]
    pub(super) fn end_burst(&mut self, round: &Round<'_>, has_more: bool) {
        self.lanes.end_burst(&mut self.shares, round, has_more);
    }
}
