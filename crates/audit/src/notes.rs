//! What else an operator should know of a session.

use hopguard_gtsm::{IcmpErrors, Protocol, TcpResets};

use crate::observe::Way;
use crate::{Conclusion, Direction, Session, Ttls};

pub(crate) const ON_ECHO: &str = "No session protects BFD echo: it comes back below TTL 255, so a remote sender can imitate it. \
    It has a share of its own in the unknown lane, `bfd-echo`, which floods of other services cannot take. A flood to \
    udp/3785 itself can, and lost echoes take BFD down. Filter that port upstream, or turn echo off.";

pub(crate) fn other_bfd(protocol: Protocol) -> Option<Protocol> {
    match protocol {
        Protocol::BFD => Some(Protocol::BFD_MULTIHOP),
        Protocol::BFD_MULTIHOP => Some(Protocol::BFD),
        _ => None,
    }
}

/// `twin` is the same two addresses on BFD's other port.
pub(crate) fn of(session: &Session, twin: Option<&[Direction; 2]>) -> Vec<String> {
    if session.is_echo() {
        return vec![ON_ECHO.into()];
    }
    let on_side = |side| {
        let is_low = matches!(session.conclusions[side], Conclusion::Not255(_));
        let on_floor = if is_low { Vec::new() } else { on_what_is_below_the_floor(session, side) };
        on_what_was_seen(session, side).into_iter().chain(on_floor).chain([on_bfd_ports(session, side, twin)])
    };
    session.senders().flat_map(on_side).flatten().collect()
}

fn at(ttls: Ttls) -> String {
    match ttls.lowest == ttls.highest {
        true => format!("TTL {}", ttls.lowest),
        false => format!("TTLs {} to {}", ttls.lowest, ttls.highest),
    }
}

fn on_what_was_seen(session: &Session, side: usize) -> Vec<Option<String>> {
    let (sender, sent) = (session.ends[side], &session.from[side]);
    let Ttls { packets, highest, at_highest, .. } = sent.established;
    vec![
        (session.conclusions[side] == Conclusion::Mixed).then(|| {
            format!("{at_highest} of {packets} packets from {sender} had TTL {highest}, the highest. A spoofer can add lower TTLs, but not higher ones.")
        }),
        (packets == 0 && sent.talks()).then(|| {
            format!("Only the kernel of {sender} was heard, so its daemon's TTL is not known. The daemon may be refusing this neighbour, or the capture is too short.")
        }),
        (sent.unsorted.packets != 0).then(|| {
            let ttls = at(sent.unsorted);
            format!("The snap length cut the TCP flags off packets from {sender}, at {ttls}. Capture at least 128 bytes.")
        }),
        match sent.way {
            Some(Way::Tunnel(source)) if let Some(tunnel) = sent.udp_tunnel => Some(format!(
                "Packets from {sender} came in a tunnel from {source}, which hopguard reads only with \"{tunnel}\" in router.opens."
            )),
            Some(Way::Tunnel(source)) => Some(format!("Packets from {sender} came in a tunnel from {source}.")),
            Some(Way::Several) => Some(format!("Packets from {sender} came both in and outside a tunnel, or in several.")),
            _ => None,
        },
    ]
}

fn on_what_is_below_the_floor(session: &Session, side: usize) -> Vec<Option<String>> {
    let (sender, receiver) = (session.ends[side], session.ends[1 - side]);
    let (sent, terms, floor) = (&session.from[side], session.terms(side), session.conclusions[side].floor());
    let flood = "So many are probably a flood, and stay Dangerous.";
    vec![
        sent.label_below(floor).map(|label| {
            format!("Packets from {sender} came under a label with TTL {label}. They would be Dangerous; mpls = \"pipe\" judges the IP header alone, and so trusts whoever can send labelled packets to the router.")
        }),
        sent.portless.below(floor).map(|ttl| {
            format!("The snap length cut the ports off packets from {sender}, at TTL {ttl}. Capture at least 128 bytes.")
        }),
        sent.handshakes.any_below(floor).then(|| {
            let ttls = at(sent.handshakes);
            format!("Handshakes from {sender} came at {ttls}. If the low ones are really its own, enforcing would hinder a reconnection.")
        }),
        sent.resets.any_below(floor).then(|| match (at(sent.resets), terms.tcp_resets) {
            (ttls, TcpResets::Check) => format!("Resets from {sender} came at {ttls}. {flood}"),
            (ttls, allows) => format!(
                "Resets from {sender} came at {ttls}, as Linux sends them while its daemon is down. They would be Dangerous; tcp_resets = \"{allows}\" allows them, and forged ones too."
            ),
        }),
        sent.icmp_errors.any_below(floor).then(|| match (at(sent.icmp_errors), terms.icmp_errors) {
            (ttls, IcmpErrors::Check) => format!("ICMP errors about {receiver}'s packets came at {ttls}. {flood}"),
            (ttls, allows) => format!(
                "ICMP errors about {receiver}'s packets came at {ttls}. They would be Dangerous; icmp_errors = \"{allows}\" allows them, and forged ones too."
            ),
        }),
    ]
}

fn on_bfd_ports(session: &Session, side: usize, twin: Option<&[Direction; 2]>) -> Option<String> {
    let is_answered_elsewhere =
        session.from[side].talks() && !session.from[1 - side].talks() && twin?[1 - side].talks();
    let (port, other) = (session.service.port()?, other_bfd(session.service)?.port()?);
    let (sender, receiver) = (session.ends[side], session.ends[1 - side]);
    is_answered_elsewhere.then(|| {
        format!("Mismatched BFD ports: {sender} sends to udp/{port} and {receiver} to udp/{other}, so this session cannot come up. One side takes it for multihop.")
    })
}
