//! Log lines about Dangerous traffic, floods and lost frames, made from the counters, off the data path.
//!
//! The first comes within a second. While the trouble lasts the gaps double, up to five minutes, and a
//! quiet gap halves them again, so no pattern of flooding can fill a disk.

use std::cmp::Reverse;
use std::time::Duration;

use hopguard_dataplane::report::{Report, Session, Traffic};
use hopguard_dataplane::{Appliance, Sessions};
use hopguard_gtsm::{Class, Lane, Reason};

use crate::floods;

const SHORTEST_GAP: Duration = Duration::from_secs(1);
const FIRST_GAP: Duration = Duration::from_secs(10);
const LONGEST_GAP: Duration = Duration::from_secs(300);
const NAMED: usize = 3;

#[derive(Default)]
pub struct Alarms {
    since: Duration,
    gap: Duration,
    before: Traffic,
    /// What the router ports had lost by then.
    from_router_missed: u64,
}

impl Alarms {
    pub fn tick(&mut self, appliance: &Appliance) {
        let seconds = appliance.uptime().saturating_sub(self.since);
        if seconds < self.gap.max(SHORTEST_GAP) {
            return;
        }
        self.since += seconds;
        let Report { traffic: now, floods, links, .. } = appliance.report(&Sessions::None);
        let grown = |count: &dyn Fn(&Traffic) -> Option<u64>| {
            count(&now).unwrap_or(0).saturating_sub(count(&self.before).unwrap_or(0))
        };
        let seconds = seconds.as_secs();

        let packets = grown(&|traffic| traffic.classes.get(Class::Dangerous.name()).copied());
        if packets != 0 {
            let dangerous = Reason::ALL.iter().filter(|reason| reason.class() == Class::Dangerous);
            let mut reasons: Vec<_> = dangerous
                .map(|reason| (grown(&|traffic| traffic.reasons.get(reason.name()).copied()), reason))
                .collect();
            reasons.sort_by_key(|(count, _)| Reverse(*count));
            let reasons: Vec<_> = reasons
                .iter()
                .filter(|(count, _)| *count != 0)
                .take(NAMED)
                .map(|(count, reason)| format!("{reason}: {count}"))
                .collect();
            let worst = appliance.report(&Sessions::MostDangerous(200)).sessions;
            let sessions: Vec<&str> = worst
                .iter()
                .filter(|session| was_hit_within(session, seconds + 1))
                .take(NAMED)
                .map(|session| &*session.name)
                .collect();
            tracing::warn!(
                packets,
                seconds,
                reasons = reasons.join(", "),
                sessions = sessions.join(", "),
                "Dangerous traffic"
            );
        }
        for flood in floods.iter().take(NAMED) {
            let (per_second, senders) = (flood.dropped_per_second.round(), floods::senders(flood));
            tracing::warn!(
                link = flood.link,
                of = floods::subject(flood),
                per_second,
                senders,
                "a flood is over its share"
            );
        }
        let trusted = grown(&|traffic| traffic.lanes.get(Lane::Trusted.name()).map(|lane| lane.dropped));
        if trusted != 0 {
            tracing::warn!(packets = trusted, seconds, "Trusted frames were dropped; `hopguard show` says why");
        }
        let missed = grown(&|traffic| Some(traffic.nic_missed));
        if missed != 0 {
            tracing::warn!(packets = missed, seconds, "a wire lost frames before a worker saw them; add worker cores");
        }
        let so_far: u64 = links.iter().map(|link| link.router.rx_missed).sum();
        let outgoing = so_far.saturating_sub(std::mem::replace(&mut self.from_router_missed, so_far));
        if outgoing != 0 {
            tracing::warn!(
                packets = outgoing,
                seconds,
                "a router port lost outgoing frames before hopguard saw them; the router sends faster than they are read"
            );
        }
        let is_quiet = packets + trusted + missed + outgoing == 0 && floods.is_empty();
        self.gap = if is_quiet { self.gap / 2 } else { (self.gap * 2).clamp(FIRST_GAP, LONGEST_GAP) };
        self.before = now;
    }
}

fn was_hit_within(session: &Session, seconds: u64) -> bool {
    let seen = &session.seen;
    let kinds = [&seen.low_ttl, &seen.low_ttl_resets, &seen.low_ttl_icmp_errors, &seen.irregular];
    kinds.into_iter().flatten().any(|kind| u64::from(kind.seconds_ago) <= seconds)
}
