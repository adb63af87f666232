//! The policies and rates that a frame must pass to enter its lane.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use hopguard_gtsm::{Action, Lane, Reason, Verdict};

use crate::DropCause;
use crate::counters::LANES;
use crate::generation::Round;
use crate::meter::{Meter, Rate};

/// The buckets that all of a link's workers draw on.
#[derive(Default)]
pub(crate) struct LinkMeters {
    lanes: [CachePadded<Meter>; LANES],
    fragments: CachePadded<Meter>,
}

pub(super) struct Limits {
    meters: Arc<LinkMeters>,
    /// Tokens taken from the shared bucket for fragments and not yet used.
    fragment_tokens: usize,
}

impl Limits {
    pub(super) fn new(meters: Arc<LinkMeters>) -> Self {
        Self { meters, fragment_tokens: 0 }
    }

    /// Whether a lane's rate allows nothing now, as in nearly every round of a flood.
    #[inline]
    pub(super) fn is_exhausted(&self, lane: Lane, round: &Round<'_>) -> bool {
        let meter = &self.meters.lanes[lane as usize];
        round.generation.lane_rates[lane as usize].is_some_and(|rate| meter.available(rate, round.now) == 0)
    }

    /// How many of the `wanted` frames a lane's rate allows.
    #[inline]
    pub(super) fn take(&self, lane: usize, wanted: usize, round: &Round<'_>) -> usize {
        round.generation.lane_rates[lane].map_or(wanted, |rate| self.meters.lanes[lane].take(rate, round.now, wanted))
    }

    /// Applies the policies, and the rates that go by the frame.
    #[inline]
    pub(super) fn refuse(&mut self, verdict: Verdict, round: &Round<'_>) -> Option<DropCause> {
        match verdict.action {
            Action::Deliver => (!session_allows(verdict, 1, round)).then_some(DropCause::SessionRate),
            Action::DeliverFragment => (!self.fragment_allowed(round)).then_some(DropCause::FragmentRate),
            Action::DropDangerous | Action::DropFragment => policy(verdict),
        }
    }

    /// The rate that refuses a datagram of `count` fragments. If none does, its tokens are taken, on credit if need be.
    pub(super) fn refuse_datagram(&self, verdict: Verdict, count: usize, round: &Round<'_>) -> Option<DropCause> {
        let fragment_rate = round.generation.fragment_rate.filter(|_| verdict.action == Action::DeliverFragment);
        let lane = verdict.lane as usize;
        let limits = [
            (fragment_rate, &*self.meters.fragments, DropCause::FragmentRate),
            (round.generation.lane_rates[lane], &*self.meters.lanes[lane], DropCause::LaneRate),
        ];
        let limits = limits.iter().filter_map(|&(rate, meter, cause)| Some((rate?, meter, cause)));
        if let Some((.., cause)) = limits.clone().find(|(rate, meter, _)| meter.available(*rate, round.now) == 0) {
            return Some(cause);
        }
        if !session_allows(verdict, count, round) {
            return Some(DropCause::SessionRate);
        }
        limits.for_each(|(rate, meter, _)| meter.borrow(rate, round.now, count));
        None
    }

    /// Draws on the shared bucket for several fragments at a time.
    fn fragment_allowed(&mut self, round: &Round<'_>) -> bool {
        let Some(rate) = round.generation.fragment_rate else { return true };
        if self.fragment_tokens == 0 {
            self.fragment_tokens = self.meters.fragments.take(rate, round.now, (rate.burst() / 16).max(1));
        }
        let allowed = self.fragment_tokens != 0;
        self.fragment_tokens -= usize::from(allowed);
        allowed
    }
}

/// Whether frames like this one meet a rate that goes by the frame.
#[inline]
pub(super) fn is_metered(model: Verdict, round: &Round<'_>) -> bool {
    match model.action {
        Action::DeliverFragment => round.generation.fragment_rate.is_some(),
        _ => !session_rate(model.lane, round).is_empty(),
    }
}

#[inline]
pub(super) fn policy(verdict: Verdict) -> Option<DropCause> {
    match verdict.action {
        Action::DropDangerous if verdict.reason == Reason::Overload => Some(DropCause::Overload),
        Action::DropDangerous => Some(DropCause::DangerousPolicy),
        Action::DropFragment => Some(DropCause::FragmentPolicy),
        Action::Deliver | Action::DeliverFragment => None,
    }
}

/// The sessions' own rates that apply in `lane`. Only Trusted packets spend them, or a spoofer could.
#[inline]
fn session_rate<'a>(lane: Lane, round: &Round<'a>) -> &'a [Option<Rate>] {
    if lane == Lane::Trusted { &round.generation.session_rates } else { &[] }
}

#[inline]
fn session_allows(verdict: Verdict, count: usize, round: &Round<'_>) -> bool {
    let Some(index) = verdict.session.map(|session| session.index()) else { return true };
    let Some(&Some(rate)) = session_rate(verdict.lane, round).get(index) else { return true };
    let meter = &round.own.session_meters[index];
    let allowed = meter.available(rate, round.now) != 0;
    if allowed {
        meter.spend(rate, round.now, count);
    }
    allowed
}
