//! "Why is my session down?", answered from what the session has seen.

mod cut_off;

use hopguard_gtsm::{DangerousPolicy, Reason, SendPolicy};
use hopguard_packet::Prefix;

use crate::observe::history::{CutOff, QUIET_SECONDS, REPLACED_SECONDS, is_near};
use crate::report::{Seen, Session};

/// Dangerous packets this much later than the last Trusted one leave it open whether the peer is still there.
const DOUBT_SECONDS: u32 = 3;
/// A session is no longer spoofed when nothing Dangerous has come for this long.
const SPOOFED_SECONDS: u32 = 30;

/// A keyword and a sentence or two. Only the session for neighbour discovery has no `peer`.
pub(crate) fn diagnose(session: &Session, peer: Option<Prefix>, cut_off: &[CutOff]) -> (&'static str, String) {
    let seen = &session.seen;
    let Some(peer) = peer else {
        return match &seen.low_ttl {
            Some(low) => (
                "spoofed",
                format!("{} neighbour discovery packets came from off the link, {}.", low.packets, ttls(low)),
            ),
            None => ("ok", "No neighbour discovery has come from off the link.".into()),
        };
    };
    // The tallies say it more simply of a host that has never been Trusted.
    let by_history = cut_off::explain(session, peer, cut_off).filter(|_| session.trusted != 0 || !peer.is_host());
    let (state, mut words) = by_history.unwrap_or_else(|| receiving(session));
    if state == "spoofed" && !peer.is_host() && seen.low_ttl.is_some() {
        words += " But a member may lack GTSM: `hopguard capture --class dangerous` shows their sources.";
    }
    if state == "no_gtsm" && !is_monitored(session) {
        words += " Turn on TTL security there, or set dangerous = \"monitor\" until then.";
    }
    let may_be_refused = session.send == SendPolicy::Keep.name() && state != "no_gtsm";
    if let Some(sent) = seen.sent.as_ref().filter(|sent| sent.last_ttl < u8::MAX && may_be_refused) {
        words += &format!(
            " The router sends at TTL {} and send = \"keep\" leaves it so: a peer with GTSM will refuse that.",
            sent.last_ttl
        );
    }
    if session.dangerous != 0 && is_monitored(session) {
        words += " The session is only monitored, so Dangerous packets are passed on as Unknown.";
    }
    (state, words)
}

fn is_monitored(session: &Session) -> bool {
    session.policy == DangerousPolicy::Monitor.name()
}

fn receiving(session: &Session) -> (&'static str, String) {
    let seen = &session.seen;
    let trusted_ago = seen.trusted.as_ref().map(|trusted| trusted.seconds_ago);
    // A peer without GTSM still answers a SYN at 255, so a few Trusted packets prove little.
    let prevails =
        |kind: &&Seen| trusted_ago.is_none_or(|ago| ago >= kind.seconds_ago.saturating_add(REPLACED_SECONDS));
    let is_plain_ebgp = |low: &Seen| {
        let is_mended = trusted_ago.is_some_and(|ago| ago + DOUBT_SECONDS <= low.seconds_ago);
        low.highest_ttl == 1 && low.seconds_ago <= QUIET_SECONDS && !is_mended
    };
    let looks_like_the_peer = |low: &&Seen| prevails(low) || is_plain_ebgp(low);

    if let Some(low) = seen.low_ttl.as_ref().filter(looks_like_the_peer) {
        return low_ttl(session, low);
    }
    if let Some(irregular) = seen.irregular.as_ref().filter(prevails) {
        return misplaced(last_reason(irregular));
    }
    if let Some(refusal) =
        [&seen.low_ttl_resets, &seen.low_ttl_icmp_errors, &seen.allowed].into_iter().flatten().find(prevails)
    {
        return refused(session, last_reason(refusal), &ttls(refusal));
    }
    match (trusted_ago, &seen.sent) {
        (None, None) => (
            "silent",
            "Nothing has been seen in either direction. Check the addresses, the protocol and the wire.".into(),
        ),
        (None, Some(_)) => ("silent", "The router is sending, but nothing has come from the peer.".into()),
        (Some(ago), _) if ago > QUIET_SECONDS => {
            ("silent", format!("Nothing has come from the peer for {ago} seconds."))
        }
        (Some(ago), _) => beside_trusted(session, ago),
    }
}

/// For a session whose latest Trusted packet, `ago` seconds old, has not been replaced.
fn beside_trusted(session: &Session, ago: u32) -> (&'static str, String) {
    let seen = &session.seen;
    let refusals = || [&seen.low_ttl_resets, &seen.low_ttl_icmp_errors].into_iter().flatten();
    // A reload may have lowered the floor since.
    let others = || seen.low_ttl.iter().filter(|low| low.lowest_ttl < session.min_ttl).chain(&seen.irregular);
    let mut words = if refusals().chain(others()).any(|kind| ago >= kind.seconds_ago + DOUBT_SECONDS) {
        format!("Nothing has been Trusted for {ago} seconds; if the session is down, what came since is the peer's.")
    } else {
        "The peer's packets are Trusted.".into()
    };
    if others().any(|kind| kind.seconds_ago <= SPOOFED_SECONDS) {
        let count: u64 = others().map(|kind| kind.packets).sum();
        words += &format!(" {count} others that claim to be the peer's were Dangerous, so probably spoofed.");
        return ("spoofed", words);
    }
    let related: u64 = refusals().map(|kind| kind.packets).sum();
    if related != 0 {
        words += &format!(
            " {related} resets or ICMP errors had a low TTL: spoofed, or sent by Linux while the peer's daemon was down."
        );
    }
    ("ok", words)
}

fn last_reason(seen: &Seen) -> Option<Reason> {
    Reason::ALL.iter().copied().find(|reason| Some(reason.name()) == seen.last_reason.as_deref())
}

fn misplaced(reason: Option<Reason>) -> (&'static str, String) {
    let what = reason.map_or("irregular", Reason::meaning);
    (
        "misplaced",
        format!(
            "Nothing Trusted is arriving; the latest packet was {what}. Check the session's link, vlan, tunnel and mpls keys."
        ),
    )
}

fn refused(session: &Session, reason: Option<Reason>, ttls: &str) -> (&'static str, String) {
    let mut words = format!(
        "Only resets or ICMP errors are arriving, {ttls}: the peer's daemon is probably down, or not configured for this router."
    );
    let key = match reason.filter(|_| !is_monitored(session)) {
        Some(Reason::LowTtlReset) => "tcp_resets",
        Some(Reason::LowTtlIcmpError) => "icmp_errors",
        _ => return ("refused", words),
    };
    words += &format!(" They are Dangerous, so the router may not learn of it; {key} = \"unknown\" lets them in.");
    ("refused", words)
}

fn low_ttl(session: &Session, low: &Seen) -> (&'static str, String) {
    let ttl = low.last_ttl;
    if low.lowest_ttl != low.highest_ttl {
        return (
            "low_ttl",
            format!(
                "Nothing Trusted is arriving, only packets {} (the latest at {ttl}): the peer is down or lacks GTSM, and some are spoofed or the path is changing.",
                ttls(low)
            ),
        );
    }
    let what =
        if session.trusted == 0 { "Everything from this peer arrives" } else { "This peer's packets now arrive" };
    if !is_near(ttl, session.min_ttl) {
        return ("no_gtsm", format!("{what} at TTL {ttl}, so it probably lacks GTSM."));
    }
    let between = match u8::MAX - ttl {
        1 => "there is a hop".into(),
        hops => format!("there are {hops} hops"),
    };
    ("extra_hops", format!("{what} at TTL {ttl}, so {between} in between. If that is expected, set min_ttl = {ttl}."))
}

fn ttls(seen: &Seen) -> String {
    ttl_range(seen.lowest_ttl, seen.highest_ttl)
}

fn ttl_range(lowest: u8, highest: u8) -> String {
    if lowest == highest { format!("at TTL {lowest}") } else { format!("at TTLs from {lowest} to {highest}") }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::Sightings;

    fn seen(ttl: u8, seconds_ago: u32) -> Option<Seen> {
        Some(Seen { packets: 5, seconds_ago, last_ttl: ttl, lowest_ttl: ttl, highest_ttl: ttl, last_reason: None })
    }

    fn state(seen: Sightings) -> &'static str {
        let count = |seen: &Option<Seen>| seen.as_ref().map_or(0, |seen| seen.packets);
        let (trusted, dangerous) = (count(&seen.trusted), count(&seen.low_ttl) + count(&seen.low_ttl_resets));
        let session = Session { trusted, dangerous, seen, min_ttl: 255, ..Session::default() };
        diagnose(&session, Some(hopguard_packet::Address::v4(1).into()), &[]).0
    }

    #[test]
    fn a_spoofer_beside_a_live_peer_is_not_blamed_on_the_peer() {
        assert_eq!(
            state(Sightings { trusted: seen(255, 50), low_ttl: seen(60, 0), ..Sightings::default() }),
            "spoofed"
        );
    }

    #[test]
    fn a_peer_that_falls_to_254_has_gained_a_hop() {
        assert_eq!(
            state(Sightings { trusted: seen(255, 100), low_ttl: seen(254, 0), ..Sightings::default() }),
            "extra_hops"
        );
    }

    #[test]
    fn a_handshake_at_255_does_not_hide_a_peer_that_sends_at_1() {
        assert_eq!(state(Sightings { trusted: seen(255, 0), low_ttl: seen(1, 0), ..Sightings::default() }), "no_gtsm");
    }

    #[test]
    fn low_resets_alone_mean_the_daemon_is_down_and_beside_trusted_packets_mean_nothing() {
        assert_eq!(state(Sightings { low_ttl_resets: seen(64, 0), ..Sightings::default() }), "refused");
        assert_eq!(
            state(Sightings { low_ttl_resets: seen(64, 9), trusted: seen(255, 0), ..Sightings::default() }),
            "ok"
        );
    }

    #[test]
    fn low_packets_that_have_ended_beside_a_live_peer_are_forgiven() {
        for ttl in [1, 64, 254] {
            assert_eq!(
                state(Sightings { trusted: seen(255, 0), low_ttl: seen(ttl, 40), ..Sightings::default() }),
                "ok"
            );
        }
    }

    #[test]
    fn a_peer_that_has_stopped_is_silent() {
        assert_eq!(state(Sightings { trusted: seen(255, 600), ..Sightings::default() }), "silent");
    }
}
