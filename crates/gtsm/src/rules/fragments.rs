//! Fragments to the router (RFC 5082 §5.4).

use std::cmp::Reverse;

use super::truth::Rows;
use crate::{Action, Class, FragmentMode, Lane, Reason, Verdict};

/// Under `pass` and `drop`, a first fragment that would be Dangerous as a `whole` packet is Dangerous.
#[inline(always)]
pub(crate) fn dangerous_first(mode: FragmentMode, whole: Verdict) -> Option<Verdict> {
    (whole.class() == Class::Dangerous).then(|| handled(mode, whole))
}

/// Any other fragment is Unknown, since the rest of its datagram is unchecked.
#[inline(always)]
pub(crate) fn unchecked<B>(mode: FragmentMode, is_on_link: B) -> Rows<B, 1> {
    let in_lane = |lane| handled(mode, Verdict::row(Reason::Fragment, lane));
    Rows { rows: [(is_on_link, in_lane(Lane::OnLink))], otherwise: in_lane(Lane::Unknown) }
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
