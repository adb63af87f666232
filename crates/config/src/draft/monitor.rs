//! Monitored sessions for the peers that are not enforced. They take only packets that no enforced session has.

use std::collections::BTreeSet;

use hashbrown::HashMap;
use hopguard_gtsm::Protocol;
use hopguard_packet::{Prefix, Ttl};

use super::{Draft, Proposal, Standing};
use crate::import::{BFD, BFD_MULTIHOP};
use crate::limits;

/// The live proposals, by their peer.
#[derive(Default)]
struct Live {
    by_peer: HashMap<Prefix, Vec<usize>>,
    lengths: BTreeSet<u8>,
}

impl Live {
    fn add(&mut self, peer: Prefix, index: usize) {
        self.by_peer.entry(peer).or_default().push(index);
        self.lengths.insert(peer.length());
    }

    /// Those whose peer holds all of `peer`, the longest first.
    fn around(&self, peer: Prefix) -> impl Iterator<Item = usize> {
        let lengths = self.lengths.range(..=peer.length()).rev();
        lengths.filter_map(move |length| self.by_peer.get(&Prefix::around(peer.network(), *length))).flatten().copied()
    }
}

impl Draft {
    /// A daemon's floor means nothing where it checks none, and would make a spoofed flood Trusted.
    pub(super) fn forget_unenforced_floors(&mut self) {
        self.proposals.iter_mut().filter(|proposal| !proposal.is_live()).for_each(|bare| bare.min_ttl = Ttl::MAX);
    }

    pub(super) fn monitor_the_rest(&mut self) {
        // Named before any is moved, so that a session has the same name with and without these.
        self.name_uniquely();
        let rest: Vec<Proposal> = self.proposals.extract_if(.., |proposal| !proposal.is_live()).collect();
        let mut live = Live::default();
        self.proposals.iter().enumerate().for_each(|(index, proposal)| live.add(proposal.peer, index));
        for bare in rest {
            if let Err(why) = self.monitor(bare.clone(), &mut live) {
                self.proposals.push(Proposal { standing: Standing::Unresolved(why), ..bare });
            }
        }
    }

    /// Adds sessions for whatever of `bare`'s is not yet another's. The error is why it stays a comment.
    fn monitor(&mut self, mut bare: Proposal, live: &mut Live) -> Result<(), String> {
        bare.obstacle.take().map_or(Ok(()), Err)?;
        let (Standing::Unprotected(why) | Standing::Unresolved(why)) = bare.standing.clone() else { return Ok(()) };
        let is_unresolved = matches!(bare.standing, Standing::Unresolved(_));
        if is_unresolved && bare.services == [BFD] {
            // How far away the peer is may be what is unknown, and that decides the port.
            bare.services.push(BFD_MULTIHOP);
        }
        let locals = self.locals_of(&bare);
        let (mut parts, mut owners) = (Vec::<(Vec<Protocol>, Vec<Prefix>)>::new(), Vec::new());
        for &service in &bare.services {
            let mut free = Vec::new();
            for &local in &locals {
                match live.around(bare.peer).find(|&other| self.holds(&self.proposals[other], &bare, service, local)) {
                    Some(owner) => owners.push(owner),
                    None => free.push(local),
                }
            }
            match parts.iter_mut().find(|(_, locals)| *locals == free) {
                Some((services, _)) => services.push(service),
                None => parts.extend((!free.is_empty()).then_some((vec![service], free))),
            }
        }
        if parts.is_empty() {
            return self.leave_to(&owners, &bare);
        }
        if is_unresolved {
            self.warnings.push(format!("{}: {} is only monitored: {why}", bare.source, bare.name));
        }
        bare.standing = Standing::Monitored(why);
        for (services, mut free) in parts {
            let is_whole = free == locals;
            free.truncate(limits::LIST_ITEMS);
            live.add(bare.peer, self.proposals.len());
            let locals = if is_whole { bare.locals.clone() } else { free };
            self.proposals.push(Proposal { services, locals, ..bare.clone() });
        }
        Ok(())
    }

    /// Whether a session for `bare` must keep off `service` to `local`, because `other` has those packets.
    fn holds(&self, other: &Proposal, bare: &Proposal, service: Protocol, local: Prefix) -> bool {
        if !other.services.contains(&service) {
            return false;
        }
        let covers = |wide: Prefix, narrow: Prefix| wide.length() <= narrow.length() && wide.contains(narrow.network());
        let mut theirs = self.locals_of(other).into_iter();
        if other.standing == Standing::Enforced {
            // A link-local address on another VLAN is another host.
            let is_apart = bare.peer.is_link_local() && other.vlans.is_some() && other.vlans != bare.vlans;
            !is_apart && theirs.any(|own| covers(own, local) || covers(local, own))
        } else {
            (other.peer, other.vlans) == (bare.peer, bare.vlans) && theirs.any(|own| covers(own, local))
        }
    }

    /// For a peer whose every packet is already in one of `owners`.
    fn leave_to(&mut self, owners: &[usize], bare: &Proposal) -> Result<(), String> {
        let twin = owners.iter().find(|&&owner| self.proposals[owner].standing != Standing::Enforced);
        let Some(owner) = twin.or(owners.first()).map(|&owner| &mut self.proposals[owner]) else {
            return Err("it names no protocol".into());
        };
        if owner.standing == Standing::Enforced {
            return Err(format!("it cannot be told from {}, which is enforced", owner.name));
        }
        owner.stand_for(bare);
        Ok(())
    }
}
