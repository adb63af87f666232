//! A configuration for the sessions that are ready.

use std::collections::HashMap;

use hopguard_config::{Draft, Proposal, Standing};
use hopguard_packet::{Address, Prefix, Ttl, Vlans};

use crate::notes::ON_ECHO;
use crate::observe::Way;
use crate::sides::Sides;
use crate::{Conclusion, Findings, Session};

/// A draft compares the sessions of one peer address with each other. This is enough for one on every VLAN.
const MAX_OF_ONE_PEER: usize = 4096;
const LAST_VLAN: u16 = 4094;

/// `router` is the router's addresses. Without any, each session's router is taken to be the end that
/// has more sessions, and the draft warns of it.
pub fn propose(findings: &Findings, router: &[Prefix], capture: &str) -> Draft {
    let mut draft = Draft::default();
    draft.preamble.push(format!("From an audit of {capture}: a session for each peer that is ready for GTSM."));
    draft.router = router.to_vec();
    let mut warn = |warning: String| draft.warnings.push(format!("{capture}: {warning}"));
    let mut sides = Sides::new(findings, router);
    let mut of_peer: HashMap<Address, usize> = HashMap::new();
    // Only the unicast sessions can show which advertisements are the router's own.
    let (to_groups, unicast): (Vec<&Session>, Vec<_>) =
        findings.sessions.iter().filter(|session| !session.is_echo()).partition(|session| session.is_to_group());
    for session in unicast.into_iter().chain(to_groups) {
        let [first, second] = session.ends;
        if session.is_to_group() && sides.is_routers(first) {
            continue;
        }
        let Some(own) = session.is_to_group().then_some(1).or_else(|| sides.routers(session)) else {
            warn(format!(
                "{} between {first} and {second} is left out: --router names neither or both",
                session.service
            ));
            continue;
        };
        let peer = session.ends[1 - own];
        let count = of_peer.entry(peer).or_default();
        *count += 1;
        if *count <= MAX_OF_ONE_PEER {
            draft.proposals.push(proposal(session, own, router));
        } else if *count == MAX_OF_ONE_PEER + 1 {
            warn(format!("{peer} has more than the limit of {MAX_OF_ONE_PEER} sessions, and the rest are left out"));
        }
    }
    if findings.sessions.iter().any(Session::is_echo) {
        warn(ON_ECHO.into());
    }
    if router.is_empty() && !sides.chosen.is_empty() {
        let addresses: Vec<String> = sides.chosen.iter().take(8).map(Address::to_string).collect();
        warn(format!(
            "a capture does not say which side is the router, so it was taken to be {}; if that is wrong, give --router",
            addresses.join(", ")
        ));
    }
    draft
}

fn proposal(session: &Session, own: usize, router: &[Prefix]) -> Proposal {
    let side = 1 - own;
    let (peer, conclusion, terms) = (session.ends[side], session.conclusions[side], session.terms(side));
    let source = format!("{} established packets from {peer}: {conclusion}", session.from[side].established.packets);
    let mut proposal = Proposal::new(format!("{}-{peer}", session.service), session.service, peer.into(), source);
    proposal.locals = vec![session.ends[own].into()];
    proposal.comments.clone_from(&session.notes);
    proposal.tunnel = terms.tunnel.filter(|_| !router.is_empty());
    proposal.opens = session.from[side].udp_tunnel.filter(|_| proposal.tunnel.is_some());
    let mut ids = session.vlans.ids().peekable();
    let can_name_vlans =
        if ids.peek().is_some() { ids.all(|id| id <= LAST_VLAN) } else { session.vlans == Vlans::UNTAGGED };
    let is_on_own_vlans = session.vlans != Vlans::UNTAGGED || session.has_namesake;
    proposal.vlans = (peer.is_link_local() && can_name_vlans && is_on_own_vlans).then_some(session.vlans);

    let is_tunnelled = session.from.iter().any(|side| side.way.is_some_and(|way| way != Way::Direct));
    let lacks_own_end = match session.from[own].way {
        Some(Way::Tunnel(own_end)) => !router.iter().any(|listed| listed.contains(own_end)),
        _ => is_tunnelled && router.is_empty(),
    };
    let objection = match conclusion.min_ttl() {
        None if conclusion == Conclusion::Mixed => Some("find out first which of its TTLs are the peer's"),
        None => Some("the capture does not show that it is ready"),
        Some(_) if lacks_own_end => Some("it runs in a tunnel; give --router, with the tunnel's own end"),
        Some(_)
            if session.has_namesake
                && session.vlans == Vlans::UNTAGGED
                && !session.from[own].talks()
                && !session.is_to_group() =>
        {
            Some("the router talks to this address only on a VLAN, so the capture may have lost the peer's tags")
        }
        Some(_) if session.has_namesake && proposal.vlans.is_none() => {
            Some("the same addresses are in use on another VLAN, and `vlan` cannot tell them apart")
        }
        Some(ttl) => {
            (proposal.min_ttl, proposal.mpls) = (Ttl(ttl), terms.mpls);
            (proposal.tcp_resets, proposal.icmp_errors) = (terms.tcp_resets, terms.icmp_errors);
            terms.objection
        }
    };
    proposal.standing = objection.map_or(Standing::Enforced, |why| Standing::Unprotected(why.into()));
    // Anyone can send to a routing port, but only a peer is spoken to, and only a neighbour reaches a group.
    proposal.obstacle = (!session.from[own].talks() && !session.is_to_group())
        .then(|| "the capture does not show the router talking to it, so it may be a scan or a spoofer".into());
    proposal
}
