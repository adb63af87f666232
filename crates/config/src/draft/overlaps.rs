//! Proposals that would have the same packets, resolved so that no peer is cut off.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use hopguard_packet::{Prefix, Ttl};

use super::coverage::{Cover, Coverage};
use super::{Draft, Proposal, Router, Standing, can_be_peer};
use crate::limits;

impl Draft {
    /// Peers that only an interface or a VRF tells apart look the same on the wire, and become one
    /// session that cuts none of them off.
    pub(super) fn merge_twins(&mut self, router: &Router) {
        // A merged session has more addresses, and so may have new twins.
        let mut count = usize::MAX;
        while self.proposals.len() < count {
            count = self.proposals.len();
            self.merge_into_first_twins(router);
        }
    }

    fn merge_into_first_twins(&mut self, router: &Router) {
        let mut peers: Vec<Prefix> = self.proposals.iter().map(|proposal| proposal.peer).collect();
        peers.sort_unstable();
        let repeated: BTreeSet<Prefix> = peers.windows(2).filter(|two| two[0] == two[1]).map(|two| two[0]).collect();
        let (mut owners, mut kept) = (Coverage::default(), Vec::<Proposal>::new());
        for proposal in std::mem::take(&mut self.proposals) {
            let may_have_twin = proposal.is_live() && repeated.contains(&proposal.peer);
            let covers = if may_have_twin { router.covers_of(&proposal) } else { Vec::new() };
            let mut rivals = covers.iter().flat_map(|cover| owners.meeting(*cover));
            let twin = rivals.find(|rival| kept[*rival].binding() == proposal.binding());
            drop(rivals);
            owners.add(&covers, twin.unwrap_or(kept.len()));
            match twin {
                Some(twin) => self.merge(&mut kept[twin], proposal, router),
                None => kept.push(proposal),
            }
        }
        self.proposals = kept;
    }

    fn merge(&mut self, twin: &mut Proposal, proposal: Proposal, router: &Router) {
        if twin.min_ttl != proposal.min_ttl {
            self.warnings.push(format!(
                "{}: {} cannot be told from {} by address, so both get the lower TTL floor; to separate them, bind each with `link` or `vlan`",
                proposal.source, proposal.name, twin.name
            ));
        }
        twin.min_ttl = twin.min_ttl.min(proposal.min_ttl);
        if let (Standing::Enforced, Standing::Monitored(_)) = (&twin.standing, &proposal.standing) {
            let why = format!("it cannot be told from {}, which is not enforced", proposal.name);
            self.warnings.push(format!("{}: {} is only monitored: {why}", proposal.source, twin.name));
            twin.standing = Standing::Monitored(why);
        }
        twin.stand_for(&proposal);
        let is_within_router = |one: &Proposal| one.locals.iter().all(|local| router.lists(*local));
        let has_default = twin.locals.is_empty() || proposal.locals.is_empty();
        if has_default && !twin.peer.is_link_local() && is_within_router(twin) && is_within_router(&proposal) {
            // A list might be too short for all of the router's.
            twin.locals.clear();
        } else if twin.locals != proposal.locals {
            twin.locals = union(router.locals_of(twin), router.locals_of(&proposal));
        }
        twin.services = union(&twin.services, &proposal.services);
    }

    /// A session for a prefix, or for an address that is used twice, would also catch a peer that has no
    /// GTSM. Such a peer gets a monitored session of its own, or else the other is only monitored.
    pub(super) fn spare_the_unprotected(&mut self, router: &Router) {
        let bare: Vec<usize> = (0..self.proposals.len()).filter(|index| !self.proposals[*index].is_live()).collect();
        if bare.is_empty() {
            return;
        }
        let mut enforced = Coverage::default();
        for (index, proposal) in self.proposals.iter().enumerate() {
            if proposal.standing == Standing::Enforced {
                enforced.add(&router.covers_of(proposal), index);
            }
        }
        for index in bare {
            let bare = self.proposals[index].clone();
            let anywhere = [Prefix::around(bare.peer.network(), 0)];
            let locals = Some(router.locals_of(&bare)).filter(|locals| !locals.is_empty()).unwrap_or(&anywhere);
            let covers = Cover::all_of(&bare, locals);
            let is_here = |other: &usize| self.proposals[*other].vlans.is_none_or(|vlans| Some(vlans) == bare.vlans);
            let twins: BTreeSet<usize> =
                covers.iter().flat_map(|cover| enforced.meeting(*cover)).filter(is_here).collect();
            let catchers = covers.iter().filter_map(|cover| enforced.catching(*cover).find(is_here));
            let catcher = catchers.min_by_key(|other| (Reverse(self.proposals[*other].peer.length()), *other));
            for &twin in &twins {
                enforced.remove(&router.covers_of(&self.proposals[twin]), twin);
                let why = format!(
                    "{} has the same addresses and no known TTL security; bind this session with `link` or `vlan` before enforcing it",
                    bare.name
                );
                self.only_monitor(twin, why, &bare.source);
            }
            if let Some(catcher) = catcher.filter(|_| twins.is_empty()) {
                self.spare(index, catcher, router);
            }
        }
    }

    fn spare(&mut self, index: usize, catcher: usize, router: &Router) {
        let (bare, catcher) = (&self.proposals[index], &self.proposals[catcher]);
        let locals = if bare.locals.is_empty() { &catcher.locals } else { &bare.locals };
        let spared = Proposal { locals: locals.clone(), ..bare.clone() };
        if can_be_peer(spared.peer, router.locals_of(&spared)) {
            let why = format!(
                "it has no known TTL security, and without a session of its own {} would cut it off",
                catcher.name
            );
            let source = spared.source.clone();
            // A floor that accepts any TTL would make a spoofed flood Trusted.
            self.proposals[index] =
                Proposal { min_ttl: if spared.min_ttl > Ttl(1) { spared.min_ttl } else { Ttl::MAX }, ..spared };
            self.only_monitor(index, why, &source);
        }
    }

    fn only_monitor(&mut self, index: usize, why: String, source: &str) {
        self.warnings.push(format!("{source}: {} is only monitored: {why}", self.proposals[index].name));
        self.proposals[index].standing = Standing::Monitored(why);
    }
}

/// As many as a list can hold.
fn union<T: Copy + PartialEq>(first: &[T], second: &[T]) -> Vec<T> {
    let mut all = Vec::new();
    for item in first.iter().chain(second) {
        if all.len() == limits::LIST_ITEMS {
            break;
        }
        all.extend(Some(*item).filter(|item| !all.contains(item)));
    }
    all
}
