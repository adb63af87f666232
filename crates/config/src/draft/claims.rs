//! Which proposals have which packets, indexed so that no search looks at proposals that are not concerned.

use std::collections::BTreeSet;

use hopguard_gtsm::Protocol;
use hopguard_packet::Prefix;

use super::Proposal;
use crate::prefixes::Prefixes;

/// The packets of one protocol from a peer to a local address.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Claim {
    pub(super) peer: Prefix,
    pub(super) protocol: Protocol,
    /// Last, so that the claims inside a local prefix follow it in order.
    pub(super) local: Prefix,
}

impl Claim {
    pub(super) fn all_of(proposal: &Proposal, locals: &[Prefix]) -> Vec<Self> {
        let to_each = |&protocol| locals.iter().map(move |&local| Self { peer: proposal.peer, protocol, local });
        proposal.services.iter().flat_map(to_each).collect()
    }
}

/// Searches yield the owners: indices of proposals.
#[derive(Default)]
pub(super) struct Claims {
    owned: BTreeSet<(Claim, usize)>,
    peers: Prefixes,
    locals: Prefixes,
}

impl Claims {
    pub(super) fn add(&mut self, claims: &[Claim], owner: usize) {
        for claim in claims {
            self.owned.insert((*claim, owner));
            self.peers.insert(claim.peer);
            self.locals.insert(claim.local);
        }
    }

    pub(super) fn remove(&mut self, claims: &[Claim], owner: usize) {
        claims.iter().for_each(|claim| _ = self.owned.remove(&(*claim, owner)));
    }

    fn exactly(&self, claim: Claim) -> impl Iterator<Item = usize> {
        self.owned.range((claim, 0)..=(claim, usize::MAX)).map(|(_, owner)| *owner)
    }

    /// With the same peer, and all of its local prefix.
    pub(super) fn covering(&self, claim: Claim) -> impl Iterator<Item = usize> {
        self.locals.around(claim.local).flat_map(move |local| self.exactly(Claim { local, ..claim }))
    }

    /// With the same peer, and any of its local prefix.
    pub(super) fn meeting(&self, claim: Claim) -> impl Iterator<Item = usize> {
        let is_inside = move |(other, _): &&(Claim, usize)| {
            (other.peer, other.protocol) == (claim.peer, claim.protocol) && claim.local.contains(other.local.network())
        };
        let inside = self.owned.range((claim, usize::MAX)..).take_while(is_inside).map(|(_, owner)| *owner);
        self.covering(claim).chain(inside)
    }

    /// With all of its peer, the longest first, and any of its local prefix.
    pub(super) fn catching(&self, claim: Claim) -> impl Iterator<Item = usize> {
        self.peers.around(claim.peer).flat_map(move |peer| self.meeting(Claim { peer, ..claim }))
    }
}
