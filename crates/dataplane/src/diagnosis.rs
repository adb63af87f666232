//! "Why is my session down?", answered from what the session has seen.

use hopguard_gtsm::{DangerousPolicy, Reason, SendPolicy, SessionId};

use crate::report::{Seen, Session};

/// Longer than BGP's usual hold time: a session with nothing Trusted for this long is down.
const QUIET_SECONDS: u32 = 180;
/// Dangerous packets this much later than the last Trusted one have replaced them.
const REPLACED_SECONDS: u32 = 65;
/// A TTL this near 255 started at 255.
const NEAR: u8 = 224;

/// A keyword and a sentence or two.
pub(crate) fn diagnose(session: &Session) -> (&'static str, String) {
    let seen = &session.seen;
    if session.name == SessionId::ND_NAME {
        return match &seen.low_ttl {
            Some(low) => (
                "spoofed",
                format!("{} neighbour discovery packets came from off the link, {}.", low.packets, ttls(low)),
            ),
            None => ("ok", "No neighbour discovery has come from off the link.".into()),
        };
    }
    let (state, mut words) = receiving(session);
    if let Some(sent) =
        seen.sent.as_ref().filter(|sent| sent.last_ttl < u8::MAX && session.send == SendPolicy::Keep.name())
    {
        words += &format!(
            " The router sends at TTL {} and send = \"keep\" leaves it so: a peer with GTSM will refuse that.",
            sent.last_ttl
        );
    }
    if session.dangerous != 0 && session.policy == DangerousPolicy::Monitor.name() {
        words += " The session is only monitored, so Dangerous packets are passed on as Unknown.";
    }
    (state, words)
}

fn receiving(session: &Session) -> (&'static str, String) {
    let seen = &session.seen;
    let trusted_ago = seen.trusted.as_ref().map(|trusted| trusted.seconds_ago);
    // A peer without GTSM still answers a SYN at 255, so a few Trusted packets prove little.
    let prevails =
        |kind: &&Seen| trusted_ago.is_none_or(|ago| ago >= kind.seconds_ago.saturating_add(REPLACED_SECONDS));
    let looks_like_the_peer = |low: &&Seen| prevails(low) || (low.highest_ttl == 1 && low.seconds_ago <= QUIET_SECONDS);

    if let Some(low) = seen.low_ttl.as_ref().filter(looks_like_the_peer) {
        return low_ttl(session, low);
    }
    if let Some(irregular) = seen.irregular.as_ref().filter(prevails) {
        let reason = Reason::ALL.iter().find(|reason| Some(reason.name()) == irregular.last_reason.as_deref());
        let what = reason.map_or("irregular", |reason| reason.meaning());
        return (
            "misplaced",
            format!(
                "Nothing Trusted is arriving; the latest packet was {what}. Check the session's link, vlan, tunnel and mpls keys."
            ),
        );
    }
    if let Some(refusal) =
        [&seen.low_ttl_resets, &seen.low_ttl_icmp_errors, &seen.allowed].into_iter().flatten().find(prevails)
    {
        return (
            "refused",
            format!(
                "Only resets or ICMP errors are arriving, {}: the peer's daemon is probably down, or not configured for this router.",
                ttls(refusal)
            ),
        );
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
        (Some(_), _) => {
            let related = [&seen.low_ttl_resets, &seen.low_ttl_icmp_errors]
                .into_iter()
                .flatten()
                .map(|seen| seen.packets)
                .sum::<u64>();
            match (session.dangerous.saturating_sub(related), related) {
                (0, 0) => ("ok", "The peer's packets are Trusted.".into()),
                (0, _) => (
                    "ok",
                    format!(
                        "The peer's packets are Trusted. {related} resets or ICMP errors had a low TTL: spoofed, or sent by Linux while the peer's daemon was down."
                    ),
                ),
                (others, _) => (
                    "spoofed",
                    format!(
                        "The peer's packets are Trusted. {others} others that claim to be the peer's were Dangerous, so probably spoofed."
                    ),
                ),
            }
        }
    }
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
    if ttl < NEAR {
        return (
            "no_gtsm",
            format!(
                "{what} at TTL {ttl}, so it probably lacks GTSM. Turn on TTL security there, or set dangerous = \"monitor\" until then."
            ),
        );
    }
    let between = match u8::MAX - ttl {
        1 => "there is a hop".into(),
        hops => format!("there are {hops} hops"),
    };
    ("extra_hops", format!("{what} at TTL {ttl}, so {between} in between. If that is expected, set min_ttl = {ttl}."))
}

fn ttls(seen: &Seen) -> String {
    if seen.lowest_ttl == seen.highest_ttl {
        format!("at TTL {}", seen.lowest_ttl)
    } else {
        format!("at TTLs from {} to {}", seen.lowest_ttl, seen.highest_ttl)
    }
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
        diagnose(&Session { trusted, dangerous, seen, ..Session::default() }).0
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
    fn a_peer_that_has_stopped_is_silent() {
        assert_eq!(state(Sightings { trusted: seen(255, 600), ..Sightings::default() }), "silent");
    }
}
