//! `bfd`: its peers and profiles.

use hashbrown::HashMap;
use hopguard_packet::{Address, Ttl};

use super::{Interfaces, Line, Understood, default_locals, small_number, vrf_comment};
use crate::import::{BFD, BFD_MULTIHOP};
use crate::{Draft, Proposal, Standing, parse_address};

const DEFAULT_MULTIHOP_TTL: u8 = 254;

struct Peer {
    address: Address,
    multihop: bool,
    local: Option<Address>,
    interface: Option<String>,
    vrf: Option<String>,
    profile: Option<String>,
    minimum_ttl: Option<u8>,
    source: String,
}

#[derive(Default)]
enum Inside {
    #[default]
    Nothing,
    /// The last of the peers.
    Peer,
    Profile(String),
}

#[derive(Default)]
pub(super) struct Bfd {
    peers: Vec<Peer>,
    /// Each profile's `minimum-ttl`.
    profiles: HashMap<String, Option<u8>>,
    inside: Inside,
}

impl Bfd {
    pub(super) fn read(&mut self, line: &Line<'_>) -> Understood {
        let peer = self.peers.last_mut().filter(|_| matches!(self.inside, Inside::Peer));
        match (&line.words[..], peer) {
            (["peer", address, options @ ..], _) => {
                self.inside = Inside::Nothing;
                let address = parse_address(address).map_err(|_| "this BFD peer's address cannot be read")?;
                let local = line
                    .after("local-address")
                    .map(parse_address)
                    .transpose()
                    .map_err(|_| "this BFD peer's local address cannot be read")?;
                let (multihop, interface) = (options.contains(&"multihop"), line.after("interface").map(String::from));
                let vrf = line.after("vrf").filter(|name| *name != "default").map(String::from);
                if line.negated {
                    self.peers.retain(|peer| (peer.address, peer.multihop, &peer.vrf) != (address, multihop, &vrf));
                } else {
                    self.peers.push(Peer {
                        address,
                        multihop,
                        local,
                        interface,
                        vrf,
                        profile: None,
                        minimum_ttl: None,
                        source: line.source(),
                    });
                    self.inside = Inside::Peer;
                }
            }
            // Until an `exit`, FRR too reads this as the peer's use of a profile.
            (["profile", name], Some(peer)) => peer.profile = (!line.negated).then(|| (*name).to_owned()),
            (["profile", name], None) => {
                self.profiles.entry_ref(*name).or_default();
                self.inside = Inside::Profile((*name).to_owned());
            }
            (["minimum-ttl", rest @ ..], peer) => {
                let ttl = (!line.negated).then(|| small_number(rest.first())).transpose()?;
                match (peer, &self.inside) {
                    (Some(peer), _) => peer.minimum_ttl = ttl,
                    (None, Inside::Profile(name)) => drop(self.profiles.insert(name.clone(), ttl)),
                    (None, _) => return Err("this minimum-ttl belongs to no peer or profile"),
                }
            }
            (["exit" | "quit"], _) => self.inside = Inside::Nothing,
            _ => {}
        }
        Ok(())
    }

    pub(super) fn propose(&self, interfaces: &Interfaces, draft: &mut Draft) {
        for peer in &self.peers {
            let (service, vrf) = (if peer.multihop { BFD_MULTIHOP } else { BFD }, peer.vrf.as_deref());
            let mut proposal =
                Proposal::new(format!("{service}-{}", peer.address), service, peer.address.into(), peer.source.clone());
            proposal.comments.extend(vrf_comment(vrf));
            proposal.locals = peer
                .local
                .map_or_else(|| default_locals(interfaces, proposal.peer, vrf, draft), |local| vec![local.into()]);
            if let Some(interface) =
                peer.interface.as_deref().filter(|_| proposal.locals.is_empty() && draft.router.is_empty())
            {
                proposal.locals = interfaces.of(interface, proposal.peer);
            }
            if peer.multihop {
                let profile = peer.profile.as_ref().map(|name| self.profiles.get(name));
                // bfdd takes the default value to mean "not set here".
                let own = peer.minimum_ttl.filter(|ttl| *ttl != DEFAULT_MULTIHOP_TTL);
                proposal.min_ttl = Ttl(own.or(profile.flatten().copied().flatten()).unwrap_or(DEFAULT_MULTIHOP_TTL));
                if own.is_none() && profile == Some(None) {
                    proposal.standing = Standing::Unresolved("its profile is not defined in this file".into());
                }
            }
            draft.proposals.push(proposal);
        }
    }
}
