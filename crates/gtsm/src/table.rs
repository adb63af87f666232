//! The session table: built once from [`Rules`], then only read.

pub(crate) mod addresses;
pub(crate) mod builtin;
pub(crate) mod checks;
mod delegates;
mod flat;
pub(crate) mod hosts;
pub(crate) mod index;
pub(crate) mod listing;
mod numbers;
pub(crate) mod peers;
pub(crate) mod profile;
mod router;
pub(crate) mod services;
mod vlans;

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use hashbrown::{DefaultHashBuilder, HashTable};
use hopguard_packet::wrapping::udp::UdpTunnel;
use hopguard_packet::{Address, Prefix, Ttl, protocol};

use self::addresses::AddressSet;
pub use self::flat::{FlatRow, FlatTable};
use self::hosts::Hosts;
use self::peers::Peers;
use self::router::Router;
use self::services::Services;
use crate::packet::Heading;
use crate::rules::suspects::Suspects;
use crate::{
    BuiltinService, DangerousPolicy, FragmentMode, Protocol, Rules, ServiceId, Session, SessionId, Unresolved,
};

/// Sessions, indexed for lookup. Immutable, so any number of workers read one without locks, and a
/// reload replaces it whole.
pub struct Table {
    pub(crate) router: Router,
    rules: Arc<Rules>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) tunnels: Arc<Tunnels>,
    /// The tunnels' sources, and the peers whose honest packets can come below TTL 255.
    pub(crate) expected: Arc<AddressSet>,
    pub(crate) services: Arc<Services>,
    pub(crate) suspects: Arc<Suspects>,
    /// Only under `unresolved = "share"`. It alone changes, and does so without locks.
    pub(crate) hosts: Option<Arc<Hosts>>,
    numbers: Arc<[u32]>,
    names: Arc<(HashTable<SessionId>, DefaultHashBuilder)>,
    pub(crate) lowest_min_ttl: Ttl,
    pub(crate) fragments: FragmentMode,
    /// Differs between tables whose sessions differ, so that a session id is not read in the wrong one.
    pub(crate) serial: u32,
}

pub(crate) struct Tunnels {
    /// The far ends that are declared, in `router.tunnels` or as a session's `tunnel`.
    pub(crate) sources: AddressSet,
    pub(crate) has_sources: bool,
    /// The peers of the sessions whose protocol is itself a tunnel.
    pub(crate) peers: AddressSet,
    /// Some session can cover a tunnel's own packet, if only by its source port.
    pub(crate) has_peers: bool,
    pub(crate) opens: Box<[UdpTunnel]>,
}

impl Table {
    pub fn new(rules: Arc<Rules>) -> Self {
        Self::build(rules, None)
    }

    /// A table to replace this one. Sessions and services that keep their names keep their shares.
    #[must_use]
    pub fn successor(&self, rules: Arc<Rules>) -> Self {
        Self::build(rules, Some(self))
    }

    /// This table as it would be had its file listed these `router.addresses`. The two share their sessions' index,
    /// ids and [`Self::rules`], in which the addresses stay as they were read.
    #[doc(hidden)]
    #[must_use]
    pub fn with_router_addresses(&self, addresses: Vec<Prefix>) -> Self {
        Self {
            router: Router::new(&self.rules, addresses),
            rules: Arc::clone(&self.rules),
            peers: Arc::clone(&self.peers),
            tunnels: Arc::clone(&self.tunnels),
            expected: Arc::clone(&self.expected),
            services: Arc::clone(&self.services),
            suspects: Arc::clone(&self.suspects),
            hosts: self.hosts.clone(),
            numbers: Arc::clone(&self.numbers),
            names: Arc::clone(&self.names),
            ..*self
        }
    }

    fn build(rules: Arc<Rules>, previous: Option<&Self>) -> Self {
        static BUILT: AtomicU32 = AtomicU32::new(0);
        let policies = || rules.sessions.iter().map(|session| &session.policy);
        let tunnels = policies().filter_map(|policy| policy.binding.tunnel).map(Prefix::from);
        let tunnels = tunnels.chain(rules.router_tunnels.iter().copied());
        let comes_low = |session: &&Session| {
            session.policy.min_ttl < Ttl::MAX || session.policy.dangerous == DangerousPolicy::Monitor
        };
        let opens = &rules.router_opens;
        let is_a_tunnel = |named: &Protocol| {
            protocol::is_tunnel(named.protocol()) || opens.iter().any(|open| named.overlaps(Protocol::UdpTo(open.port)))
        };
        let has_udp = policies().flat_map(|policy| &policy.services).any(|named| matches!(named, Protocol::Udp(_)));
        let hosts = (rules.unresolved == Unresolved::Share).then(|| {
            let subnets = AddressSet::new(rules.router_subnets.iter().copied());
            Arc::new(Hosts::new(subnets, previous.and_then(|old| old.hosts.as_deref())))
        });
        let low_peers = rules.sessions.iter().filter(comes_low).map(|session| session.peer);
        let tunnel_peers = rules.sessions.iter().filter(|session| session.policy.services.iter().any(is_a_tunnel));
        let tunnel_peers = tunnel_peers.map(|session| session.peer);
        let hasher = DefaultHashBuilder::default();
        let hash = |id: &SessionId| hasher.hash_one(name_in(&rules, *id));
        let mut names = HashTable::with_capacity(rules.sessions.len() + 1);
        for id in (0..=rules.sessions.len()).map(SessionId::at) {
            names.insert_unique(hash(&id), id, hash);
        }
        Self {
            router: Router::new(&rules, rules.router_addresses.clone()),
            peers: Arc::new(Peers::new(&rules)),
            tunnels: Arc::new(Tunnels {
                sources: AddressSet::new(tunnels.clone()),
                has_sources: tunnels.clone().next().is_some(),
                peers: AddressSet::new(tunnel_peers.clone()),
                has_peers: tunnel_peers.clone().next().is_some() || (has_udp && !opens.is_empty()),
                opens: opens[..].into(),
            }),
            expected: Arc::new(AddressSet::new(tunnels.chain(low_peers))),
            services: Services::new(&rules, previous.map(|old| (&*old.services, &*old.rules.services))).into(),
            suspects: Arc::new(Suspects::new(&rules)),
            hosts,
            numbers: previous.map(|old| old.numbers_for(&rules)).unwrap_or_default().into(),
            names: Arc::new((names, hasher)),
            lowest_min_ttl: rules.lowest_min_ttl(),
            fragments: rules.fragments,
            serial: BUILT.fetch_add(1, Ordering::Relaxed),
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
        let (ids, hasher) = &*self.names;
        ids.find(hasher.hash_one(name), |id| self.name(*id) == name).copied()
    }

    /// The session's account in a [`Claim`](crate::Claim). A [`Self::successor`] keeps it.
    #[inline]
    pub fn number(&self, id: SessionId) -> u32 {
        self.numbers.get(id.index()).copied().unwrap_or(id.index() as u32)
    }

    /// Every service that has a share, with its name: `monitor`, the custom ones in order, and then the other built-in ones.
    pub fn services(&self) -> impl Iterator<Item = (ServiceId, &str)> {
        let (monitor, rest) = BuiltinService::ALL.split_at(1);
        let builtin = |services: &'static [BuiltinService]| {
            let in_use = services.iter().filter(|service| self.services.builtins.is_in_use(**service));
            in_use.map(|&service| (service.into(), service.name()))
        };
        let custom = self.services.ids.iter().zip(&self.rules.services).map(|(id, service)| (*id, service));
        let custom = custom.filter(|(_, service)| !service.is_transit).map(|(id, service)| (id, &*service.name));
        builtin(monitor).chain(custom).chain(builtin(rest))
    }

    /// `None` for a service of another table.
    pub fn service_name(&self, id: ServiceId) -> Option<&str> {
        let builtin = BuiltinService::ALL.get(id.index()).map(|service| service.name());
        builtin.or_else(|| self.services().find(|(known, _)| *known == id).map(|(_, name)| name))
    }

    /// The size of everything that classifying can read.
    pub fn lookup_bytes(&self) -> usize {
        self.peers.bytes() + self.router.listed.bytes() + self.router.own.bytes() + self.tunnels.sources.bytes()
    }

    /// Sets the clock by which `unresolved = "share"` forgets a host.
    #[doc(hidden)]
    #[inline]
    pub fn set_clock(&self, second: u32) {
        self.hosts.iter().for_each(|hosts| hosts.set_clock(second));
    }

    /// Whether [`Established::learn`](crate::Established::learn) must see what the router only forwards, too.
    #[doc(hidden)]
    #[inline]
    pub fn learns_hosts(&self) -> bool {
        self.hosts.is_some()
    }

    /// One of the router's addresses: configured, link-local, multicast or broadcast.
    #[inline(always)]
    pub(crate) fn is_routers(&self, address: Address) -> bool {
        self.router.own.contains(address) || address.is_group() || address.is_link_local()
    }

    /// Without `router.addresses`, any packet may be for the router.
    #[inline(always)]
    pub(crate) fn heading(&self, destination: Address) -> Heading {
        if !self.router.has_transit() || self.is_routers(destination) { Heading::ToRouter } else { Heading::Beyond }
    }
}

#[inline]
fn session_in(rules: &Rules, id: SessionId) -> Option<&Session> {
    rules.sessions.get(id.index().checked_sub(1)?)
}

fn name_in(rules: &Rules, id: SessionId) -> &str {
    session_in(rules, id).map_or(SessionId::ND_NAME, |session| &session.name)
}
