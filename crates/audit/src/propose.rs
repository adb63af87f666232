//! A configuration for the sessions that are ready.

use std::collections::{BTreeSet, HashMap};

use hopguard_config::{Draft, Proposal, Standing};
use hopguard_packet::{Address, Prefix, Ttl, Vlans};

use crate::{Conclusion, Findings, Session};

/// `router` is the router's addresses. Without any, each session's router is taken to be the end that
/// has more sessions, and the draft warns of it.
pub fn propose(findings: &Findings, router: &[Prefix], capture: &str) -> Draft {
    let mut draft = Draft::default();
    draft.preamble.push(format!("From an audit of {capture}: a session for each peer that is ready for GTSM."));
    draft.router = router.to_vec();
    let mut sides = Sides::new(findings, router);
    let mut assumed = BTreeSet::new();
    for session in &findings.sessions {
        let Some(own) = sides.routers(session) else {
            let [first, second] = session.ends;
            draft.warnings.push(format!(
                "{capture}: {} between {first} and {second} is left out: --router names neither or both",
                session.service
            ));
            continue;
        };
        assumed.insert(session.ends[own]);
        draft.proposals.push(proposal(session, own));
    }
    if router.is_empty() && !assumed.is_empty() {
        let addresses: Vec<String> = assumed.iter().take(8).map(Address::to_string).collect();
        draft.warnings.push(format!("{capture}: a capture does not say which side is the router, so it was taken to be {}; if that is wrong, give --router", addresses.join(", ")));
    }
    draft
}

fn proposal(session: &Session, own: usize) -> Proposal {
    let (peer, conclusion) = (session.ends[1 - own], session.conclusions[1 - own]);
    let seen = session.from[1 - own].established;
    let source = format!("{} established packets from {peer}: {conclusion}", seen.packets);
    let mut proposal = Proposal::new(format!("{}-{peer}", session.service), session.service, peer.into(), source);
    proposal.locals = vec![session.ends[own].into()];
    proposal.vlans = Some(session.vlans).filter(|vlans| *vlans != Vlans::UNTAGGED && vlans.ids().count() != 0);
    proposal.comments.clone_from(&session.notes);
    match conclusion.min_ttl() {
        Some(ttl) => proposal.min_ttl = Ttl(ttl),
        None if conclusion == Conclusion::Mixed => {
            proposal.standing = Standing::Unprotected("find out first which of its TTLs are the peer's".into())
        }
        None => proposal.standing = Standing::Unprotected("the capture does not show that it is ready".into()),
    }
    // Anyone can send to a routing port, but only a peer is spoken to.
    proposal.obstacle = (session.from[own].established.packets == 0)
        .then(|| "the capture does not show the router talking to it, so it may be a scan or a spoofer".into());
    proposal
}

/// Tells which end of a session is the router's.
struct Sides<'a> {
    router: &'a [Prefix],
    sessions_of: HashMap<Address, usize>,
    /// The MAC addresses of the ends chosen so far, so that both families agree.
    macs: BTreeSet<[u8; 6]>,
}

impl<'a> Sides<'a> {
    fn new(findings: &Findings, router: &'a [Prefix]) -> Self {
        let pairs: BTreeSet<[Address; 2]> = findings.sessions.iter().map(|session| session.ends).collect();
        let mut sessions_of = HashMap::new();
        pairs.into_iter().flatten().for_each(|end| *sessions_of.entry(end).or_default() += 1);
        Self { router, sessions_of, macs: BTreeSet::new() }
    }

    fn routers(&mut self, session: &Session) -> Option<usize> {
        let mac = |side: usize| Some(session.from[side].mac).filter(|mac| *mac != [0; 6]);
        let has_known_mac = |side| mac(side).is_some_and(|mac| self.macs.contains(&mac));
        let is_named = |side: usize| self.router.iter().any(|own| own.contains(session.ends[side]));
        let own = if self.router.is_empty() {
            let claim = |side: usize| (self.sessions_of.get(&session.ends[side]), has_known_mac(side));
            usize::from(claim(1) > claim(0))
        } else {
            let claim = |side: usize| is_named(side) || (session.ends[side].is_link_local() && has_known_mac(side));
            (claim(0) != claim(1)).then_some(usize::from(claim(1)))?
        };
        self.macs.extend(mac(own));
        Some(own)
    }
}
