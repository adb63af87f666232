//! Sessions that are valid, but cannot do what they seem to.

use std::collections::HashSet;

use hopguard_gtsm::{DangerousPolicy, Protocol, Rules, SendPolicy, Session};
use hopguard_packet::{Family, Prefix, Ttl, Vlans, protocol};

use crate::text::count;

const EIGRP: Protocol = Protocol::Ip(88);
const IGMP: Protocol = Protocol::Ip(protocol::IGMP);
const OSPF: Protocol = Protocol::Ip(protocol::OSPF);
const PIM: Protocol = Protocol::Ip(protocol::PIM);
const RIP: Protocol = Protocol::Udp(520);
const RIPNG: Protocol = Protocol::Udp(521);
const MSDP: Protocol = Protocol::Tcp(639);
const LDP_HELLO: Protocol = Protocol::Udp(646);
const HSRP: Protocol = Protocol::Udp(1985);
const HSRP_V6: Protocol = Protocol::Udp(2029);
const BABEL: Protocol = Protocol::Udp(6696);
const SEAMLESS_BFD: Protocol = Protocol::Udp(7784);

/// What speaks to a group, at TTL 1 unless it is told otherwise. VRRP, RIPng and LDP over IPv6 always send 255.
const fn low_multicast(family: Family) -> &'static [Protocol] {
    match family {
        Family::V4 => &[OSPF, PIM, EIGRP, IGMP, RIP, LDP_HELLO, HSRP, BABEL],
        Family::V6 => &[OSPF, PIM, EIGRP, BABEL, Protocol::Ip(protocol::ICMPV6)],
    }
}

const fn only_over(family: Family) -> &'static [Protocol] {
    match family {
        Family::V4 => &[Protocol::Ip(protocol::ICMP), IGMP, RIP, MSDP],
        Family::V6 => &[Protocol::Ip(protocol::ICMPV6), RIPNG, HSRP_V6],
    }
}

/// Over IPv6, these speak to their neighbours from a link-local address.
const FROM_LINK_LOCAL: &[Protocol] = &[Protocol::VRRP, OSPF, PIM, EIGRP, RIPNG, HSRP_V6, BABEL];

struct Pitfall {
    applies: fn(&Session) -> bool,
    advice: &'static str,
}

const PITFALLS: &[Pitfall] = &[
    Pitfall {
        applies: |session| raises(session) && covers_any(session, low_multicast(session.peer.family())),
        advice: "its protocol also sends to multicast groups, and hopguard raises only unicast to the peer. The router's \
                 hellos will not leave with TTL 255 unless its daemon sets that, and a neighbour with TTL security drops them",
    },
    Pitfall {
        applies: |session| {
            covers_any(session, low_multicast(session.peer.family()))
                && refuses(session, Ttl(1))
                && session.locals.iter().any(|local| local.network().is_group() || local.length() == 0)
        },
        advice: "`local` takes in multicast, where its protocol's hellos usually have TTL 1 and would be Dangerous. \
                 Unless the peer sends them at 255, name only unicast addresses",
    },
    Pitfall {
        applies: |session| covers(session, Protocol::BFD_ECHO) && refuses(session, Ttl(254)),
        advice: "it covers BFD echo (udp/3785), which comes back at TTL 254 and would be Dangerous. Leave echo out of \
                 the session, or give it one with min_ttl = 254",
    },
    Pitfall {
        applies: |session| names_any(session, &[Protocol::BFD_ECHO]) && session.peer.family() == Family::V4,
        advice: "BFD echo (udp/3785) over IPv4 has its sender's address at both ends, so a session with the peer does not \
                 protect it. It has the share of the service `bfd-echo`",
    },
    Pitfall {
        applies: |session| covers(session, Protocol::BFD_MULTIHOP) && refuses(session, Ttl(254)),
        advice: "multihop BFD (udp/4784) is Trusted only at TTL 255, so a peer beyond a router would be Dangerous. Unless \
                 the peer is adjacent, set `hops` or `min_ttl`",
    },
    Pitfall {
        applies: |session| covers(session, SEAMLESS_BFD) && refuses(session, Ttl(254)),
        advice: "S-BFD (udp/7784) often crosses routers, and below TTL 255 it would be Dangerous. Unless the peer is \
                 adjacent, set `hops` or `min_ttl`",
    },
    Pitfall {
        applies: |session| {
            names_any(session, &[Protocol::MICRO_BFD])
                && session.policy.binding.vlans.is_some_and(|vlans| vlans != Vlans::UNTAGGED)
        },
        advice: "micro-BFD is sent untagged (RFC 7130), so it will not arrive on this `vlan`. Give it a session without one",
    },
    Pitfall {
        applies: |session| {
            let link_local = Prefix::link_local(Family::V6).network();
            let may_be_link_local = session.peer.is_link_local() || session.peer.contains(link_local);
            session.peer.family() == Family::V6 && names_any(session, FROM_LINK_LOCAL) && !may_be_link_local
        },
        advice: "over IPv6, neighbours speak this protocol from their link-local addresses, which this session does not \
                 match. Set `peer` to the neighbour's fe80:: address",
    },
    Pitfall {
        applies: |session| {
            let is_apart = |local: &Prefix| match (session.peer.is_link_local(), local.is_link_local()) {
                (true, false) => !local.network().is_group() && local.length() != 0,
                (false, true) => session.peer.length() != 0,
                _ => false,
            };
            // VRRP goes to its group, whatever `local` is.
            session.policy.services != [Protocol::VRRP] && session.locals.iter().all(is_apart)
        },
        advice: "only one of `peer` and `local` is link-local. Daemons speak between addresses of one scope, so it will \
                 probably match nothing",
    },
    Pitfall {
        applies: |session| {
            let other = if session.peer.family() == Family::V4 { Family::V6 } else { Family::V4 };
            session.policy.services.iter().all(|protocol| only_over(other).contains(protocol))
        },
        advice: "its protocol does not run over the peer's address family, so it will match nothing",
    },
    Pitfall {
        applies: |session| session.locals.iter().all(|local| local.is_host() && local.network().bits() == 0),
        advice: "no packet is addressed to this `local`, so it will match nothing. For any of the router's addresses, \
                 leave `local` out and set router.addresses",
    },
    Pitfall {
        applies: |session| session.policy.binding.tunnel.is_some() && raises(session),
        advice: "hopguard does not raise the TTL of packets inside a tunnel, so the router's daemon must send 255 itself. \
                 If it does, set send = \"keep\"",
    },
    Pitfall {
        applies: |session| session.policy.min_ttl <= Ttl(1),
        advice: "its floor accepts any TTL, so a spoofed flood would be Trusted. For a peer without GTSM, leave the floor \
                 at 255 and set dangerous = \"monitor\"",
    },
];

/// One warning for each kind of pitfall, however many sessions fall into it.
pub(super) fn warnings(rules: &Rules) -> Vec<String> {
    let warning = |applies: &dyn Fn(&Session) -> bool, advice: &str| {
        let mut sessions = rules.sessions.iter().filter(|session| applies(session));
        let first = &sessions.next()?.name;
        Some(match sessions.count() {
            0 => format!("session \"{first}\": {advice}"),
            more => format!("session \"{first}\", and {} more like it: {advice}", count(more as u64)),
        })
    };
    let own: HashSet<&Prefix> = rules.router_addresses.iter().collect();
    let talks_to_itself = |session: &Session| {
        // The same link-local address on another link is another host.
        let peer = Some(session.peer).filter(|peer| peer.is_host() && !peer.is_link_local());
        peer.into_iter().chain(session.policy.binding.tunnel.map(Prefix::from)).any(|far_end| own.contains(&far_end))
    };
    (PITFALLS.iter().map(|pitfall| warning(&pitfall.applies, pitfall.advice)))
        .chain([warning(&talks_to_itself, "its `peer` or `tunnel` is in router.addresses, but must be the far end")])
        .flatten()
        .collect()
}

/// What the sending rule does for these sessions.
pub(super) fn sending(rules: &Rules) -> Vec<String> {
    let raising = || rules.sessions.iter().filter(|session| raises(session));
    let which = match raising().count() {
        0 => return Vec::new(),
        all if all == rules.sessions.len() => "these sessions",
        _ => "the sessions without send = \"keep\"",
    };
    let mut said = vec![
        format!(
            "The router's unicast packets in {which} leave with TTL 255. It must not forward packets that bear its own source address."
        ),
        "Multicast, BFD echo and anything labelled or tunnelled leave as they are.".into(),
    ];
    if raising().any(|session| covers_any(session, &[Protocol::BFD, Protocol::BFD_MULTIHOP, Protocol::MICRO_BFD])) {
        said.push("BFD is raised only from ports 49152-65535, or as a well-formed control packet from 1024 up.".into());
    }
    said
}

fn raises(session: &Session) -> bool {
    session.policy.send == SendPolicy::Set
}

fn refuses(session: &Session, ttl: Ttl) -> bool {
    ttl < session.policy.min_ttl && session.policy.dangerous != DangerousPolicy::Monitor
}

/// By its port or number, however that is spelled.
fn names_any(session: &Session, protocols: &[Protocol]) -> bool {
    let identity = |protocol: &Protocol| (protocol.protocol(), protocol.port());
    session.policy.services.iter().any(|own| protocols.iter().any(|other| identity(own) == identity(other)))
}

/// By name, or as part of a whole IP protocol.
fn covers(session: &Session, protocol: Protocol) -> bool {
    names_any(session, &[protocol, Protocol::Ip(protocol.protocol())])
}

fn covers_any(session: &Session, protocols: &[Protocol]) -> bool {
    protocols.iter().any(|protocol| covers(session, *protocol))
}
