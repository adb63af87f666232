//! Tells which end of a session is the router's.

use std::collections::{BTreeSet, HashMap};

use hopguard_gtsm::Protocol;
use hopguard_packet::{Address, Prefix};

use crate::{Findings, Session};

pub(crate) struct Sides<'a> {
    router: &'a [Prefix],
    sessions_of: HashMap<Address, usize>,
    /// The MAC addresses of the ends chosen so far, so that both families agree.
    macs: BTreeSet<[u8; 6]>,
    /// The ends chosen so far.
    pub(crate) chosen: BTreeSet<Address>,
}

impl<'a> Sides<'a> {
    pub(crate) fn new(findings: &Findings, router: &'a [Prefix]) -> Self {
        let unicast = findings.sessions.iter().filter(|session| !session.is_to_group() && !session.is_echo());
        let pairs: BTreeSet<[Address; 2]> = unicast.map(|session| session.ends).collect();
        let mut sessions_of = HashMap::new();
        pairs.into_iter().flatten().for_each(|end| *sessions_of.entry(end).or_default() += 1);
        Self { router, sessions_of, macs: BTreeSet::new(), chosen: BTreeSet::new() }
    }

    /// `None` if the router's addresses name neither end, or both.
    pub(crate) fn routers(&mut self, session: &Session) -> Option<usize> {
        // VRRP's source MAC is the virtual router's, and moves with it.
        let mac = |side: usize| {
            Some(session.from[side].mac).filter(|mac| *mac != [0; 6] && session.service != Protocol::VRRP)
        };
        let has_known_mac = |side| mac(side).is_some_and(|mac| self.macs.contains(&mac));
        let own = if self.router.is_empty() {
            let claim = |side: usize| (self.sessions_of.get(&session.ends[side]), has_known_mac(side));
            usize::from(claim(1) > claim(0))
        } else {
            let claim = |side: usize| {
                self.is_named(session.ends[side]) || (session.ends[side].is_link_local() && has_known_mac(side))
            };
            (claim(0) != claim(1)).then_some(usize::from(claim(1)))?
        };
        self.macs.extend(mac(own));
        self.chosen.insert(session.ends[own]);
        Some(own)
    }

    pub(crate) fn is_routers(&self, address: Address) -> bool {
        self.is_named(address) || self.chosen.contains(&address)
    }

    fn is_named(&self, address: Address) -> bool {
        self.router.iter().any(|own| own.contains(address))
    }
}
