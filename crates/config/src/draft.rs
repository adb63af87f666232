//! Writes a configuration from what was found in a router's own, or in a capture.

mod monitor;
mod render;

use hashbrown::{HashMap, HashSet};
use hopguard_gtsm::{IcmpErrors, MplsModel, Protocol, SessionId, TcpResets};
use hopguard_packet::{Address, Prefix, Ttl, Vlans};

use crate::limits;
use crate::text::is_control;

/// Whether a proposed session is put to work.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    Enforced,
    /// Counted, but neither refused nor rewritten, for this reason.
    Monitored(String),
    /// Written as a comment, because its peer does not use GTSM: enforcing it could cut the peer off.
    Unprotected(String),
    /// Written as a comment, because something about it is not known.
    Unresolved(String),
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Proposal {
    pub name: String,
    pub services: Vec<Protocol>,
    pub peer: Prefix,
    /// Empty leaves it to `router.addresses`, or to the link-local default.
    pub locals: Vec<Prefix>,
    pub min_ttl: Ttl,
    pub vlans: Option<Vlans>,
    pub tunnel: Option<Address>,
    pub mpls: MplsModel,
    pub tcp_resets: TcpResets,
    pub icmp_errors: IcmpErrors,
    pub standing: Standing,
    /// Where it was found, such as "frr.conf:12".
    pub source: String,
    pub comments: Vec<String>,
    /// Why [`Draft::monitor_all`] must leave it a comment.
    pub obstacle: Option<String>,
}

impl Proposal {
    /// An adjacent peer, enforced.
    pub fn new(name: String, service: Protocol, peer: Prefix, source: String) -> Self {
        let (locals, comments) = (Vec::new(), Vec::new());
        Self {
            name,
            services: vec![service],
            peer,
            locals,
            min_ttl: Ttl::MAX,
            vlans: None,
            tunnel: None,
            mpls: MplsModel::default(),
            tcp_resets: TcpResets::default(),
            icmp_errors: IcmpErrors::default(),
            standing: Standing::Enforced,
            source,
            comments,
            obstacle: None,
        }
    }

    fn stand_for(&mut self, twin: &Self) {
        self.comments.push(format!("Also stands for {} ({}), which has the same addresses.", twin.name, twin.source));
    }

    fn is_live(&self) -> bool {
        matches!(self.standing, Standing::Enforced | Standing::Monitored(_))
    }
}

/// A configuration in the making.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Draft {
    /// Opening comments.
    pub preamble: Vec<String>,
    pub router: Vec<Prefix>,
    pub proposals: Vec<Proposal>,
    /// Each starts with the place it is about.
    pub warnings: Vec<String>,
    /// Gives each peer that would be a comment a monitored session, and so a share of its own under a flood.
    pub monitor_all: bool,
}

impl Draft {
    /// Makes the proposals safe to write, and returns them as TOML. This may add `warnings`.
    pub fn finish(&mut self) -> String {
        for proposal in self.proposals.iter_mut().filter(|proposal| proposal.is_live() && proposal.min_ttl <= Ttl(1)) {
            proposal.standing =
                Standing::Unprotected("its floor accepts any TTL, so a spoofed flood would be Trusted".into());
        }
        self.require_locals();
        self.merge_twins();
        if self.monitor_all {
            self.forget_unenforced_floors();
        }
        self.spare_the_unprotected();
        self.merge_twins();
        if self.monitor_all {
            self.monitor_the_rest();
        }
        self.warn_of_the_unresolved();
        self.name_uniquely();
        self.render()
    }

    pub fn enforced(&self) -> usize {
        self.proposals.iter().filter(|proposal| proposal.standing == Standing::Enforced).count()
    }

    pub fn monitored(&self) -> usize {
        self.proposals.iter().filter(|proposal| matches!(proposal.standing, Standing::Monitored(_))).count()
    }

    fn require_locals(&mut self) {
        for proposal in &mut self.proposals {
            let family = proposal.peer.family();
            let had_locals = !proposal.locals.is_empty();
            proposal.locals.retain(|local| local.family() == family);
            proposal.locals.sort_unstable();
            proposal.locals.dedup();
            proposal.locals.truncate(limits::LIST_ITEMS);
            let has_default = proposal.peer.is_link_local() || self.router.iter().any(|own| own.family() == family);
            let doubt = if proposal.locals.is_empty() && had_locals {
                format!("its local address is not {family}")
            } else if proposal.locals.is_empty() && !has_default {
                format!("the router's own {family} address is not known; give it with --router")
            } else if !can_be_peer(proposal.peer, &proposal.locals)
                || self.router.contains(&proposal.peer) && proposal.peer.is_host()
            {
                format!("{} cannot be a peer of this router", proposal.peer)
            } else {
                continue;
            };
            if proposal.is_live() {
                proposal.standing = Standing::Unresolved(doubt.clone());
            }
            proposal.obstacle = Some(doubt);
        }
    }

    /// The local prefixes that a proposal's session would have.
    fn locals_of(&self, proposal: &Proposal) -> Vec<Prefix> {
        let family = proposal.peer.family();
        match &proposal.locals[..] {
            [] if proposal.peer.is_link_local() => vec![Prefix::link_local(family)],
            [] => self.router.iter().copied().filter(|own| own.family() == family).collect(),
            locals => locals.to_vec(),
        }
    }

    /// Peers that only an interface or a VRF tells apart look the same on the wire, and become one
    /// session that cuts none of them off.
    fn merge_twins(&mut self) {
        // A merged session has more addresses, and so may have new twins.
        let mut count = usize::MAX;
        while self.proposals.len() < count {
            count = self.proposals.len();
            self.merge_into_first_twins();
        }
    }

    fn merge_into_first_twins(&mut self) {
        let mut owners: HashMap<(Prefix, Prefix, Option<Vlans>, Protocol), usize> = HashMap::new();
        let mut kept: Vec<Proposal> = Vec::new();
        for proposal in std::mem::take(&mut self.proposals) {
            let locals = if proposal.is_live() { self.locals_of(&proposal) } else { Vec::new() };
            let key = |local: &Prefix, service: &Protocol| (proposal.peer, *local, proposal.vlans, *service);
            let claims: Vec<_> = locals
                .iter()
                .flat_map(|local| proposal.services.iter().map(move |service| key(local, service)))
                .collect();
            let twin = claims.iter().find_map(|claim| owners.get(claim).copied());
            for claim in claims {
                owners.entry(claim).or_insert(twin.unwrap_or(kept.len()));
            }
            let Some(twin) = twin.map(|index| &mut kept[index]) else {
                kept.push(proposal);
                continue;
            };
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
            if self.locals_of(twin) != locals {
                twin.locals = union(self.locals_of(twin), locals);
            }
            twin.services = union(std::mem::take(&mut twin.services), proposal.services);
        }
        self.proposals = kept;
    }

    /// A session for a prefix, or for an address that is used twice, would also catch a peer that has no
    /// GTSM. Such a peer gets a monitored session of its own, or else the other is only monitored.
    fn spare_the_unprotected(&mut self) {
        let mut by_peer: HashMap<Prefix, Vec<usize>> = HashMap::new();
        for (index, proposal) in
            self.proposals.iter().enumerate().filter(|(_, proposal)| proposal.standing == Standing::Enforced)
        {
            by_peer.entry(proposal.peer).or_default().push(index);
        }
        let lengths: HashSet<u8> = by_peer.keys().map(|peer| peer.length()).collect();
        let mut spared = HashSet::new();
        for index in 0..self.proposals.len() {
            let bare = self.proposals[index].clone();
            if bare.is_live() {
                continue;
            }
            let locals = self.locals_of(&bare);
            let meets = |local: &Prefix| {
                locals.is_empty()
                    || locals.iter().any(|own| own.contains(local.network()) || local.contains(own.network()))
            };
            let around = lengths.iter().filter(|length| **length <= bare.peer.length());
            let mut catchers: Vec<usize> = around
                .filter_map(|length| by_peer.get(&Prefix::around(bare.peer.network(), *length)))
                .flatten()
                .copied()
                .collect();
            catchers.retain(|&other| {
                let other = &self.proposals[other];
                let is_here = other.vlans.is_none() || other.vlans == bare.vlans;
                is_here
                    && other.services.iter().any(|service| bare.services.contains(service))
                    && self.locals_of(other).iter().any(meets)
            });
            catchers.sort_by_key(|&other| (std::cmp::Reverse(self.proposals[other].peer.length()), other));
            let Some(catcher) = catchers
                .first()
                .map(|&other| &self.proposals[other])
                .filter(|other| other.standing == Standing::Enforced)
            else {
                continue;
            };
            let (changed, why) = if catcher.peer == bare.peer {
                (
                    catchers[0],
                    format!(
                        "{} has the same addresses and no known TTL security; bind this session with `link` or `vlan` before enforcing it",
                        bare.name
                    ),
                )
            } else if can_be_peer(bare.peer, &self.locals_of(catcher))
                && spared.insert((bare.peer, bare.services.clone(), self.locals_of(catcher)))
            {
                let why = format!(
                    "it has no known TTL security, and without a session of its own {} would cut it off",
                    catcher.name
                );
                self.proposals[index].locals = catcher.locals.clone();
                (index, why)
            } else {
                continue;
            };
            self.warnings.push(format!("{}: {} is only monitored: {why}", bare.source, self.proposals[changed].name));
            self.proposals[changed].standing = Standing::Monitored(why);
        }
    }

    fn warn_of_the_unresolved(&mut self) {
        for Proposal { source, name, standing, .. } in &self.proposals {
            if let Standing::Unresolved(why) = standing {
                self.warnings.push(format!("{source}: {name} is left as a comment: {why}"));
            }
        }
    }

    fn name_uniquely(&mut self) {
        let mut taken: HashSet<String> = HashSet::from([SessionId::ND_NAME.to_owned()]);
        let mut next: HashMap<String, usize> = HashMap::new();
        for proposal in &mut self.proposals {
            let plain =
                proposal.name.trim().chars().map(|letter| {
                    if is_control(letter) || letter == char::REPLACEMENT_CHARACTER { '_' } else { letter }
                });
            let stem: String = plain
                .take(limits::NAME_BYTES / 2)
                .scan(0, |bytes, letter| {
                    *bytes += letter.len_utf8();
                    (*bytes < limits::NAME_BYTES - 8).then_some(letter)
                })
                .collect();
            proposal.name = stem.clone();
            while proposal.name.is_empty() || !taken.insert(proposal.name.clone()) {
                let number = next.entry(stem.clone()).or_insert(1);
                *number += 1;
                proposal.name = format!("{stem}-{number}");
            }
        }
    }
}

fn can_be_peer(peer: Prefix, locals: &[Prefix]) -> bool {
    let is_own_or_unspecified = peer.is_host() && (locals.contains(&peer) || peer.network().bits() == 0);
    !peer.network().is_group() && !is_own_or_unspecified
}

fn union<T: PartialEq>(mut first: Vec<T>, second: Vec<T>) -> Vec<T> {
    for item in second {
        first.extend(Some(item).filter(|item| !first.contains(item)));
    }
    first.truncate(limits::LIST_ITEMS);
    first
}
