//! The router's addresses. They are apart from the sessions, so that they can change alone.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use hopguard_packet::{Address, Family, Prefix};

use super::addresses::AddressSet;
use crate::Rules;

pub(crate) struct Router {
    /// The addresses that stand for `router.addresses`. Without any, nothing is transit.
    pub(crate) addresses: Vec<Prefix>,
    /// The set of `addresses`, which are the locals of each session that names none.
    pub(crate) listed: AddressSet,
    /// The set of [`own_addresses`].
    pub(crate) own: AddressSet,
}

impl Router {
    pub(super) fn new(rules: &Rules, addresses: Vec<Prefix>) -> Self {
        let own = AddressSet::new(own_addresses(rules, &addresses).into_iter());
        Self { listed: AddressSet::new(addresses.iter().copied()), own, addresses }
    }

    #[inline(always)]
    pub(crate) fn has_transit(&self) -> bool {
        !self.addresses.is_empty()
    }

    /// Whether the configuration names an address. The whole link-local range, which is a default `local`, names none.
    #[inline]
    pub(crate) fn names(&self, address: Address) -> bool {
        let is_default = |length| address.is_link_local() && length <= Prefix::link_local(address.family()).length();
        self.own.longest(address).is_some_and(|length| !is_default(length))
    }
}

/// The router's `addresses`, every `local` that a session names, the [`subnet_router`] address of each, and
/// the [`shared_address`] of each of its subnets.
pub(super) fn own_addresses(rules: &Rules, addresses: &[Prefix]) -> Vec<Prefix> {
    let has_routers_locals = rules.has_routers_locals();
    let named = rules.sessions.iter().filter(|session| !has_routers_locals(session));
    let lists: HashMap<_, _> = named.map(|session| (Arc::as_ptr(&session.locals), &*session.locals)).collect();
    let written = lists.values().copied().flatten().chain(addresses).copied();
    // On a /127 the anycast address is not in use, and can be the peer's.
    let mut unlisted: HashSet<Prefix> = written.clone().filter_map(subnet_router).collect();
    rules.sessions.iter().for_each(|session| _ = unlisted.remove(&session.peer));
    written.chain(unlisted).chain(rules.router_subnets.iter().copied().filter_map(shared_address)).collect()
}

/// A subnet's broadcast or subnet-router anycast address. One of two addresses or fewer has none (RFC 3021, 6164).
fn shared_address(subnet: Prefix) -> Option<Prefix> {
    let address = match subnet.family() {
        Family::V4 => Address::v4(((subnet.network().bits() | !subnet.mask()) >> 96) as u32),
        Family::V6 => subnet.network(),
    };
    (subnet.length() < subnet.family().width() - 1).then(|| address.into())
}

/// The anycast address that a router has, unlisted, beside each of its IPv6 addresses (RFC 4291 §2.6.1). An ICMP
/// error sent there reaches its sessions.
fn subnet_router(own: Prefix) -> Option<Prefix> {
    const SUBNET: u8 = 64;
    let is_in_a_subnet = own.length() > SUBNET && !own.is_link_local() && !own.network().is_group();
    is_in_a_subnet.then(|| Prefix::around(own.network(), SUBNET).network().into())
}
