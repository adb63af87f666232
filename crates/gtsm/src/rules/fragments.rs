//! Fragments to the router (RFC 5082 §5.4).

use std::cmp::Reverse;

use super::truth::{Rows, Truth};
use crate::{Action, Class, FragmentMode, Lane, Reason, Verdict};

/// Under `pass` and `drop`, a first fragment that would be Dangerous as a `whole` packet is Dangerous.
#[inline(always)]
pub(crate) fn dangerous_first(mode: FragmentMode, whole: Verdict) -> Option<Verdict> {
    (whole.class() == Class::Dangerous).then(|| handled(mode, whole))
}

/// Any other fragment is Unknown, since the rest of its datagram is unchecked. A service with `transit = true` lifts
/// the rate for fragments, but not `drop`.
#[inline(always)]
pub(crate) fn unchecked<B: Truth>(mode: FragmentMode, is_on_link: B, is_declared: B) -> Rows<B, 2> {
    let in_lane = |lane| handled(mode, Verdict::row(Reason::Fragment, lane));
    let is_transit = if mode == FragmentMode::Drop { is_declared.never() } else { is_declared };
    let rows = [(is_transit, Verdict::row(Reason::Transit, Lane::Transit)), (is_on_link, in_lane(Lane::OnLink))];
    Rows { rows, otherwise: in_lane(Lane::Unknown) }
}

/// Under `verify`, a datagram has the harshest of the verdicts that it would have had, whole, by each way that
/// its fragments came. With one way, that is the verdict on the lowest TTL.
pub(crate) fn verified(by_each_way: impl Iterator<Item = Verdict>) -> Option<Verdict> {
    let at_rate = |verdict: Verdict| match (verdict.action, verdict.lane) {
        (Action::Deliver, Lane::Unknown | Lane::OnLink) => Verdict { action: Action::DeliverFragment, ..verdict },
        _ => verdict,
    };
    by_each_way.map(at_rate).min_by_key(|verdict| (Reverse(verdict.harshness()), verdict.ttl))
}

/// `drop` drops it. Otherwise it meets `rates.fragments`, unless it is in the Dangerous lane, which has its own.
#[inline(always)]
fn handled(mode: FragmentMode, verdict: Verdict) -> Verdict {
    match (mode, verdict.action, verdict.lane) {
        (FragmentMode::Drop, ..) => Verdict { action: Action::DropFragment, ..verdict },
        (.., Lane::Dangerous) => verdict,
        (_, Action::Deliver, _) => Verdict { action: Action::DeliverFragment, ..verdict },
        _ => verdict,
    }
}
