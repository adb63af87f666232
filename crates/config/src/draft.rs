//! Writes a configuration from what was found in a router's own, or in a capture.

mod coverage;
mod monitor;
mod overlaps;
mod render;

use hashbrown::{HashMap, HashSet};
use hopguard_gtsm::{IcmpErrors, MplsModel, Protocol, SessionId, TcpResets};
use hopguard_packet::wrapping::udp::UdpTunnel;
use hopguard_packet::{Address, Family, Prefix, Ttl, Vlans};

use self::coverage::Cover;
use crate::limits;
use crate::shown::is_control;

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
    /// The kind of its `tunnel`, if that is in UDP.
    #[doc(hidden)]
    pub opens: Option<UdpTunnel>,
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
            opens: None,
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

    /// Where its packets must arrive.
    fn binding(&self) -> (Option<Vlans>, Option<Address>) {
        (self.vlans, self.tunnel)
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
    /// The subnets that the router is connected to.
    pub(crate) subnets: Vec<Prefix>,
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
        // Warnings repeat names, so a name of any length would multiply.
        self.proposals.iter_mut().for_each(|proposal| proposal.name = stem(&proposal.name));
        let router = Router::new(&self.router);
        self.require_locals(&router);
        self.merge_twins(&router);
        if self.monitor_all {
            self.forget_unenforced_floors();
        }
        self.spare_the_unprotected(&router);
        self.merge_twins(&router);
        if self.monitor_all {
            self.monitor_the_rest(&router);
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

    fn require_locals(&mut self, router: &Router) {
        for proposal in &mut self.proposals {
            let family = proposal.peer.family();
            let had_locals = !proposal.locals.is_empty();
            proposal.locals.retain(|local| local.family() == family);
            proposal.locals.sort_unstable();
            proposal.locals.dedup();
            proposal.locals.truncate(limits::LIST_ITEMS);
            let doubt = if proposal.locals.is_empty() && had_locals {
                format!("its local address is not {family}")
            } else if router.locals_of(proposal).is_empty() {
                format!("the router's own {family} address is not known; give it with --router")
            } else if !can_be_peer(proposal.peer, &proposal.locals)
                || router.lists(proposal.peer) && proposal.peer.is_host()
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
            let stem = stem(&proposal.name);
            proposal.name = stem.clone();
            while proposal.name.is_empty() || !taken.insert(proposal.name.clone()) {
                let number = next.entry(stem.clone()).or_insert(1);
                *number += 1;
                proposal.name = format!("{stem}-{number}");
            }
        }
    }
}

/// As much of `name` as is valid, with room for a number.
fn stem(name: &str) -> String {
    let plain = |letter| if is_control(letter) || letter == char::REPLACEMENT_CHARACTER { '_' } else { letter };
    let stem: String = name.trim().chars().take(limits::NAME_BYTES / 2).map(plain).collect();
    stem[..stem.floor_char_boundary(limits::NAME_BYTES - 9)].trim_end().to_owned()
}

/// The router's addresses.
struct Router {
    all: HashSet<Prefix>,
    by_family: [Vec<Prefix>; 2],
    link_local: [Prefix; 2],
}

impl Router {
    fn new(addresses: &[Prefix]) -> Self {
        let families = [Family::V4, Family::V6];
        let of = |family| addresses.iter().copied().filter(|own| own.family() == family).collect();
        let all = addresses.iter().copied().collect();
        Self { all, by_family: families.map(of), link_local: families.map(Prefix::link_local) }
    }

    fn lists(&self, prefix: Prefix) -> bool {
        self.all.contains(&prefix)
    }

    /// The local prefixes that a proposal's session would have.
    fn locals_of<'a>(&'a self, proposal: &'a Proposal) -> &'a [Prefix] {
        let family = proposal.peer.family() as usize;
        match &proposal.locals[..] {
            [] if proposal.peer.is_link_local() => &self.link_local[family..=family],
            [] => &self.by_family[family],
            locals => locals,
        }
    }

    fn covers_of(&self, proposal: &Proposal) -> Vec<Cover> {
        Cover::all_of(proposal, self.locals_of(proposal))
    }
}

fn can_be_peer(peer: Prefix, locals: &[Prefix]) -> bool {
    let is_own_or_unspecified = peer.is_host() && (locals.contains(&peer) || peer.network().bits() == 0);
    !peer.network().is_group() && !is_own_or_unspecified
}
