//! Which proposals have which packets, indexed so that no search looks at proposals that are not concerned.

use std::collections::BTreeSet;

use hopguard_gtsm::Protocol;
use hopguard_packet::Prefix;

use super::Proposal;
use crate::prefixes::Prefixes;

/// The packets of one protocol from a peer to a local address.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cover {
    pub(super) peer: Prefix,
    pub(super) protocol: Protocol,
    /// Last, so that the covers inside a local prefix follow it in order.
    pub(super) local: Prefix,
}

impl Cover {
    pub(super) fn all_of(proposal: &Proposal, locals: &[Prefix]) -> Vec<Self> {
        let to_each = |&protocol| locals.iter().map(move |&local| Self { peer: proposal.peer, protocol, local });
        proposal.services.iter().flat_map(to_each).collect()
    }
}

/// Searches yield the owners: indices of proposals.
#[derive(Default)]
pub(super) struct Coverage {
    owned: BTreeSet<(Cover, usize)>,
    peers: Prefixes,
    locals: Prefixes,
}

impl Coverage {
    pub(super) fn add(&mut self, covers: &[Cover], owner: usize) {
        for cover in covers {
            self.owned.insert((*cover, owner));
            self.peers.insert(cover.peer);
            self.locals.insert(cover.local);
        }
    }

    pub(super) fn remove(&mut self, covers: &[Cover], owner: usize) {
        covers.iter().for_each(|cover| _ = self.owned.remove(&(*cover, owner)));
    }

    fn exactly(&self, cover: Cover) -> impl Iterator<Item = usize> {
        self.owned.range((cover, 0)..=(cover, usize::MAX)).map(|(_, owner)| *owner)
    }

    /// With the same peer, and all of its local prefix.
    pub(super) fn covering(&self, cover: Cover) -> impl Iterator<Item = usize> {
        self.locals.around(cover.local).flat_map(move |local| self.exactly(Cover { local, ..cover }))
    }

    /// With the same peer, and any of its local prefix.
    pub(super) fn meeting(&self, cover: Cover) -> impl Iterator<Item = usize> {
        let is_inside = move |(other, _): &&(Cover, usize)| {
            (other.peer, other.protocol) == (cover.peer, cover.protocol) && cover.local.contains(other.local.network())
        };
        let inside = self.owned.range((cover, usize::MAX)..).take_while(is_inside).map(|(_, owner)| *owner);
        self.covering(cover).chain(inside)
    }

    /// With all of its peer, the longest first, and any of its local prefix.
    pub(super) fn catching(&self, cover: Cover) -> impl Iterator<Item = usize> {
        self.peers.around(cover.peer).flat_map(move |peer| self.meeting(Cover { peer, ..cover }))
    }
}
