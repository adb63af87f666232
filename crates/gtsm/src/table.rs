//! The session table: built once from [`Rules`], then only read.

pub(crate) mod addresses;
pub(crate) mod builtin;
pub(crate) mod checks;
mod delegates;
pub(crate) mod index;
mod member;
mod numbers;
pub(crate) mod peers;
pub(crate) mod perfect;
pub(crate) mod profile;
pub(crate) mod services;
mod vlans;

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use hashbrown::{DefaultHashBuilder, HashMap, HashSet, HashTable};
use hopguard_packet::{Address, Prefix, Ttl, protocol};

use self::addresses::AddressSet;
use self::checks::KnownPorts;
use self::peers::Peers;
use self::services::Services;
use crate::packet::Heading;
use crate::rules::suspects::Suspects;
use crate::{BuiltinService, DangerousPolicy, FragmentMode, Rules, ServiceId, Session, SessionId};

/// Sessions, indexed for lookup. Immutable, so any number of workers read one without locks, and a
/// reload replaces it whole.
pub struct Table {
    rules: Arc<Rules>,
    pub(crate) peers: Peers,
    pub(crate) known_ports: KnownPorts,
    /// `router.addresses`, every session's `local`, and their [`subnet_router`] addresses.
    pub(crate) own: AddressSet,
    /// `router.tunnels` and every session's `tunnel`.
    pub(crate) tunnels: AddressSet,
    /// Those, and the peers whose honest packets can come below TTL 255.
    pub(crate) expected: AddressSet,
    pub(crate) services: Services,
    numbers: Box<[u32]>,
    pub(crate) lowest_min_ttl: Ttl,
    pub(crate) has_transit: bool,
    /// Some session's protocol is itself a tunnel.
    pub(crate) has_tunnel_sessions: bool,
    /// The peers of those sessions.
    pub(crate) tunnel_peers: AddressSet,
    /// There is transit, and a tunnel that may carry it.
    pub(crate) has_tunnel_transit: bool,
    pub(crate) fragments: FragmentMode,
    pub(crate) suspects: Suspects,
    /// Differs between tables, so that a session id is not read in the wrong one.
    pub(crate) serial: u32,
    names: HashTable<SessionId>,
    hasher: DefaultHashBuilder,
}

impl Table {
    pub fn new(rules: Arc<Rules>) -> Self {
        Self::build(rules, None)
    }

    /// A table to take this one's place. Sessions and services that keep their names keep their shares.
    #[must_use]
    pub fn successor(&self, rules: Arc<Rules>) -> Self {
        Self::build(rules, Some(self))
    }

    fn build(rules: Arc<Rules>, previous: Option<&Self>) -> Self {
        static BUILT: AtomicU32 = AtomicU32::new(0);
        let peers = Peers::new(&rules.sessions);
        let policies = || rules.sessions.iter().map(|session| &session.policy);
        let tunnels = policies().filter_map(|policy| policy.binding.tunnel).map(Prefix::from);
        let tunnels = tunnels.chain(rules.router_tunnels.iter().copied());
        let comes_low = |session: &&Session| {
            session.policy.min_ttl < Ttl::MAX || session.policy.dangerous == DangerousPolicy::Monitor
        };
        let is_a_tunnel =
            |session: &&Session| session.policy.services.iter().any(|named| protocol::is_tunnel(named.protocol()));
        let low_peers = rules.sessions.iter().filter(comes_low).map(|session| session.peer);
        let hasher = DefaultHashBuilder::default();
        let hash = |id: &SessionId| hasher.hash_one(name_in(&rules, *id));
        let mut names = HashTable::with_capacity(rules.sessions.len() + 1);
        for id in (0..=rules.sessions.len()).map(SessionId::at) {
            names.insert_unique(hash(&id), id, hash);
        }
        Self {
            known_ports: KnownPorts::new(&rules.sessions),
            own: own_addresses(&rules),
            has_tunnel_transit: !rules.router_addresses.is_empty() && tunnels.clone().next().is_some(),
            tunnels: AddressSet::new(tunnels.clone()),
            expected: AddressSet::new(tunnels.chain(low_peers)),
            services: Services::new(&rules.services, previous.map(|old| (&old.services, &*old.rules.services))),
            numbers: previous.map(|old| old.numbers_for(&rules)).unwrap_or_default(),
            lowest_min_ttl: rules.lowest_min_ttl(),
            has_transit: !rules.router_addresses.is_empty(),
            has_tunnel_sessions: rules.sessions.iter().any(|session| is_a_tunnel(&session)),
            tunnel_peers: AddressSet::new(rules.sessions.iter().filter(is_a_tunnel).map(|session| session.peer)),
            fragments: rules.fragments,
            suspects: Suspects::new(&rules),
            serial: BUILT.fetch_add(1, Ordering::Relaxed),
            peers,
            names,
            hasher,
            rules,
        }
    }

    fn numbers_for(&self, successor: &Rules) -> Box<[u32]> {
        let names = [SessionId::ND_NAME].into_iter().chain(successor.sessions.iter().map(|session| &*session.name));
        numbers::assign(names.map(|name| self.id(name).map(|id| self.number(id))).collect())
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    /// Every id in index order, the built-in session's first.
    pub fn ids(&self) -> impl ExactSizeIterator<Item = SessionId> + use<> {
        (0..self.rules.sessions.len() + 1).map(SessionId::at)
    }

    /// `None` for the built-in session.
    #[inline]
    pub fn session(&self, id: SessionId) -> Option<&Session> {
        session_in(&self.rules, id)
    }

    pub fn name(&self, id: SessionId) -> &str {
        name_in(&self.rules, id)
    }

    pub fn id(&self, name: &str) -> Option<SessionId> {
        self.names.find(self.hasher.hash_one(name), |id| self.name(*id) == name).copied()
    }

    /// The session's account in a [`Claim`](crate::Claim). A [`Self::successor`] keeps it.
    #[inline]
    pub fn number(&self, id: SessionId) -> u32 {
        self.numbers.get(id.index()).copied().unwrap_or(id.index() as u32)
    }

    /// Every service with its name, in the order in which they are tried.
    pub fn services(&self) -> impl Iterator<Item = (ServiceId, &str)> {
        let (monitor, rest) = BuiltinService::ALL.split_at(1);
        let builtin =
            |services: &'static [BuiltinService]| services.iter().map(|&service| (service.into(), service.name()));
        let custom = self.services.ids.iter().zip(&self.rules.services).map(|(id, service)| (*id, &*service.name));
        builtin(monitor).chain(custom).chain(builtin(rest))
    }

    /// `None` for a service of another table.
    pub fn service_name(&self, id: ServiceId) -> Option<&str> {
        let builtin = BuiltinService::ALL.get(id.index()).map(|service| service.name());
        builtin.or_else(|| self.services().find(|(known, _)| *known == id).map(|(_, name)| name))
    }

    /// The size of everything that classifying can read.
    pub fn lookup_bytes(&self) -> usize {
        self.peers.bytes() + self.own.bytes() + self.tunnels.bytes() + KnownPorts::BYTES
    }

    /// One of the router's addresses: configured, link-local, multicast or broadcast.
    #[inline(always)]
    pub(crate) fn is_routers(&self, address: Address) -> bool {
        self.own.contains(address) || address.is_group() || address.is_link_local()
    }

    /// Without `router.addresses`, any packet may be for the router.
    #[inline(always)]
    pub(crate) fn heading(&self, destination: Address) -> Heading {
        if !self.has_transit || self.is_routers(destination) { Heading::ToRouter } else { Heading::Beyond }
    }
}

fn own_addresses(rules: &Rules) -> AddressSet {
    let lists: HashMap<_, _> =
        rules.sessions.iter().map(|session| (Arc::as_ptr(&session.locals), &*session.locals)).collect();
    let written = lists.values().copied().flatten().chain(&rules.router_addresses).copied();
    // On a /127 the anycast address is not in use, and can be the peer's.
    let peers = rules.sessions.iter().map(|session| session.peer);
    let taken: HashSet<Prefix> = peers.filter(|peer| subnet_router(*peer) == Some(*peer)).collect();
    AddressSet::new(written.clone().chain(written.filter_map(subnet_router).filter(|anycast| !taken.contains(anycast))))
}

/// The anycast address that a router has, unlisted, beside each of its IPv6 addresses (RFC 4291 §2.6.1). An ICMP
/// error sent there reaches its sessions.
fn subnet_router(own: Prefix) -> Option<Prefix> {
    const SUBNET: u8 = 64;
    let is_in_a_subnet = own.length() > SUBNET && !own.is_link_local() && !own.network().is_group();
    is_in_a_subnet.then(|| Prefix::around(own.network(), SUBNET).network().into())
}

#[inline]
fn session_in(rules: &Rules, id: SessionId) -> Option<&Session> {
    rules.sessions.get(id.index().checked_sub(1)?)
}

fn name_in(rules: &Rules, id: SessionId) -> &str {
    session_in(rules, id).map_or(SessionId::ND_NAME, |session| &session.name)
}
