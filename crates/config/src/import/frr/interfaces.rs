//! The addresses of the router's interfaces.

use std::collections::BTreeSet;
use std::path::Path;

use hashbrown::{HashMap, HashSet};
use hopguard_packet::{Address, Family, Prefix};

use super::line::network;
use crate::import::Found;
use crate::prefixes::Prefixes;
use crate::{limits, parse_address};

/// As many as a warning names.
const MAX_UNLISTED: usize = 8;

pub(super) struct Interfaces<'a> {
    /// `--router`.
    listed: Prefixes,
    unlisted: Vec<Address>,
    subnets: Prefixes,
    /// The VRF is `None` if the file does not say, as when the kernel assigns it.
    by_subnet: HashMap<(Prefix, Option<&'a str>), Vec<Prefix>>,
    by_name: HashMap<(&'a str, Scope), Vec<Prefix>>,
    /// The interfaces with an IPv4 /30 or /31.
    pairs: HashSet<&'a str>,
}

/// Only addresses of one scope can speak to each other.
#[derive(PartialEq, Eq, Hash)]
enum Scope {
    Global(Family),
    LinkLocal(Family),
}

impl Scope {
    fn of(prefix: Prefix) -> Self {
        if prefix.is_link_local() { Self::LinkLocal(prefix.family()) } else { Self::Global(prefix.family()) }
    }
}

impl<'a> Interfaces<'a> {
    pub(super) fn new(router: &[Prefix]) -> Self {
        Self {
            listed: router.iter().copied().collect(),
            unlisted: Vec::new(),
            subnets: Prefixes::default(),
            by_subnet: HashMap::new(),
            by_name: HashMap::new(),
            pairs: HashSet::new(),
        }
    }

    /// `ADDRESS/LENGTH`, or `ADDRESS peer PREFIX`.
    pub(super) fn add(&mut self, name: &'a str, vrf: Option<&'a str>, words: &[&str]) -> Option<()> {
        let (own, far) = match words {
            [own, "peer", far, ..] => (*own, *far),
            [own, ..] => (*own, *own),
            [] => return None,
        };
        let (address, subnet) = (parse_address(own.split('/').next()?).ok()?, network(far)?);
        let own = Prefix::from(address);
        self.subnets.insert(subnet);
        for list in
            [self.by_subnet.entry((subnet, vrf)).or_default(), self.by_name.entry((name, Scope::of(own))).or_default()]
        {
            list.extend((list.len() < limits::LIST_ITEMS).then_some(own));
        }
        if subnet.family() == Family::V4 && matches!(subnet.length(), 30 | 31) {
            self.pairs.insert(name);
        }
        let is_new = self.unlisted.len() < MAX_UNLISTED && !self.unlisted.contains(&address);
        if is_new && !address.is_link_local() && !self.is_listed(own) {
            self.unlisted.push(address);
        }
        Some(())
    }

    fn is_listed(&self, own: Prefix) -> bool {
        self.listed.around(own).next().is_some()
    }

    /// The router's addresses on the subnets that hold `peer`.
    pub(super) fn facing(&self, peer: Prefix, vrf: Option<&'a str>) -> Vec<Prefix> {
        let subnets = self.subnets.around(peer).filter(|_| !peer.is_link_local());
        let keys = subnets.flat_map(|subnet| [Some((subnet, None)), vrf.map(|_| (subnet, vrf))]).flatten();
        keys.filter_map(|key| self.by_subnet.get(&key)).flatten().copied().take(limits::LIST_ITEMS).collect()
    }

    /// The addresses of an interface that can speak to `peer`.
    pub(super) fn of(&self, name: &'a str, peer: Prefix) -> Vec<Prefix> {
        self.by_name.get(&(name, Scope::of(peer))).cloned().unwrap_or_default()
    }

    /// The connected subnets that a remote sender can reach, in order.
    pub(super) fn subnets(&self) -> Vec<Prefix> {
        let all = self.by_subnet.keys().map(|(subnet, _)| *subnet);
        all.filter(|subnet| !(subnet.is_host() || subnet.is_link_local()))
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    pub(super) fn has_ipv4_pair(&self, name: &str) -> bool {
        self.pairs.contains(name)
    }

    /// Where the router's address comes from when a peer names none: its subnet, unless `--router` covers that.
    pub(super) fn default_locals(&self, peer: Prefix, vrf: Option<&'a str>) -> Vec<Prefix> {
        let facing = self.facing(peer, vrf);
        if facing.iter().all(|own| self.is_listed(*own)) { Vec::new() } else { facing }
    }

    pub(super) fn warn_of_unlisted(&self, path: &Path, found: &mut Found) {
        if !found.router().is_empty() && !self.unlisted.is_empty() {
            let list = self.unlisted.iter().map(Address::to_string).collect::<Vec<_>>().join(", ");
            let advice = "add them, or packets to them will count as transit";
            found.warn(path.display(), format!("--router leaves out the router's own {list}; {advice}"));
        }
    }
}

pub(super) fn vrf_comment(vrf: Option<&str>) -> Option<String> {
    vrf.map(|vrf| format!("In VRF {vrf:.64}. If other VRFs use these addresses, bind it with `link` or `vlan`."))
}
