//! Monitored sessions for the peers that are not enforced. They take only packets that no enforced session has.

use hopguard_gtsm::Protocol;
use hopguard_packet::{Prefix, Ttl};

use super::coverage::{Cover, Coverage};
use super::{Draft, Proposal, Router, Standing};
use crate::limits;

/// The packets of the live proposals.
#[derive(Default)]
struct Live {
    enforced: Coverage,
    monitored: Coverage,
}

impl Draft {
    /// A daemon's floor means nothing where it checks none, and would make a spoofed flood Trusted.
    pub(super) fn forget_unenforced_floors(&mut self) {
        self.proposals.iter_mut().filter(|proposal| !proposal.is_live()).for_each(|bare| bare.min_ttl = Ttl::MAX);
    }

    pub(super) fn monitor_the_rest(&mut self, router: &Router) {
        // Named before any is moved, so that a session has the same name with and without these.
        self.name_uniquely();
        let rest: Vec<Proposal> = self.proposals.extract_if(.., |proposal| !proposal.is_live()).collect();
        let mut live = Live::default();
        for (index, proposal) in self.proposals.iter().enumerate() {
            let covers = if proposal.standing == Standing::Enforced { &mut live.enforced } else { &mut live.monitored };
            covers.add(&router.covers_of(proposal), index);
        }
        for bare in rest {
            if let Err(why) = self.monitor(bare.clone(), router, &mut live) {
                self.proposals.push(Proposal { standing: Standing::Unresolved(why), ..bare });
            }
        }
    }

    /// Adds sessions for whatever of `bare`'s is not yet another's. The error is why it stays a comment.
    fn monitor(&mut self, mut bare: Proposal, router: &Router, live: &mut Live) -> Result<(), String> {
        bare.obstacle.take().map_or(Ok(()), Err)?;
        let (Standing::Unprotected(why) | Standing::Unresolved(why)) = bare.standing.clone() else { return Ok(()) };
        let is_unresolved = matches!(bare.standing, Standing::Unresolved(_));
        if is_unresolved && bare.services == [Protocol::BFD] {
            // How far away the peer is may be what is unknown, and that decides the port.
            bare.services.push(Protocol::BFD_MULTIHOP);
        }
        let locals = router.locals_of(&bare).to_vec();
        let (mut parts, mut owners) = (Vec::<(Vec<Protocol>, Vec<Prefix>)>::new(), Vec::new());
        for &protocol in &bare.services {
            let mut free = Vec::new();
            for &local in &locals {
                match self.owner(Cover { peer: bare.peer, protocol, local }, &bare, live) {
                    Some(owner) => owners.push(owner),
                    None => free.push(local),
                }
            }
            match parts.iter_mut().find(|(_, locals)| *locals == free) {
                Some((protocols, _)) => protocols.push(protocol),
                None => parts.extend((!free.is_empty()).then_some((vec![protocol], free))),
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
            let locals = if is_whole { bare.locals.clone() } else { free };
            let part = Proposal { services, locals, ..bare.clone() };
            live.monitored.add(&router.covers_of(&part), self.proposals.len());
            self.proposals.push(part);
        }
        Ok(())
    }

    /// The proposal that has the packets of `cover`, so that a session for `bare` must keep off them.
    fn owner(&self, cover: Cover, bare: &Proposal, live: &Live) -> Option<usize> {
        let is_twin = |other: &usize| self.proposals[*other].binding() == bare.binding();
        // A link-local address on another VLAN is another host.
        let is_apart =
            |other: &Proposal| bare.peer.is_link_local() && other.vlans.is_some() && other.vlans != bare.vlans;
        let enforced = || live.enforced.catching(cover).find(|other| !is_apart(&self.proposals[*other]));
        live.monitored.covering(cover).find(is_twin).or_else(enforced)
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
