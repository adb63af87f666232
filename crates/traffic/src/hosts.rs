//! Addresses for generated traffic.

use std::collections::{BTreeSet, HashSet};
use std::net::IpAddr;

use fastrand::Rng;
use hopguard_gtsm::Rules;
use hopguard_packet::{Address, Family, Prefix};

use crate::Lack;

pub(crate) struct Hosts<'a> {
    rules: &'a Rules,
    /// Every peer and every address of the router.
    taken: HashSet<Prefix>,
    lengths: BTreeSet<u8>,
}

impl<'a> Hosts<'a> {
    pub(crate) fn new(rules: &'a Rules) -> Self {
        let of_sessions = rules.sessions.iter().flat_map(|session| session.locals.iter().chain([&session.peer]));
        let taken: HashSet<Prefix> = of_sessions.chain(&rules.router_addresses).copied().collect();
        Self { rules, lengths: taken.iter().map(|prefix| prefix.length()).collect(), taken }
    }

    /// An address from the ranges for benchmarks (RFC 2544, RFC 5180) that the configuration does not name.
    pub(crate) fn stranger(&self, family: Family, random: &mut Rng) -> Result<IpAddr, Lack> {
        let range = match family {
            Family::V4 => Prefix::around(Address::v4(0xc612 << 16), 15),
            Family::V6 => Prefix::around(Address::v6(0x2001_0002 << 96), 48),
        };
        let is_free = |address: &IpAddr| {
            self.lengths.iter().all(|length| !self.taken.contains(&Prefix::around((*address).into(), *length)))
        };
        (0..1000).map(|_| within(range, random)).find(is_free).ok_or("free addresses in 198.18.0.0/15 and 2001:2::/48")
    }

    /// One of the router's addresses in the same family as `other`.
    pub(crate) fn router_like(&self, other: IpAddr) -> Option<IpAddr> {
        let locals = self.rules.sessions.iter().flat_map(|session| session.locals.iter());
        let mut own = self.rules.router_addresses.iter().chain(locals).map(|prefix| IpAddr::from(prefix.network()));
        own.find(|address| address.is_ipv4() == other.is_ipv4())
    }
}

pub(crate) fn within(prefix: Prefix, random: &mut Rng) -> IpAddr {
    let bits = prefix.network().bits() | random.u128(..) & !prefix.mask();
    match prefix.family() {
        Family::V4 => Address::v4((bits >> 96) as u32).into(),
        Family::V6 => Address::v6(bits).into(),
    }
}
