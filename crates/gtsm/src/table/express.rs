//! An index that settles the common packet, plain TCP or UDP, with one small entry per peer.
//!
//! It holds only answers that cannot depend on any other session. Whatever it does not hold goes to
//! [`Peers`], so leaving something out costs time and never changes a verdict.

use std::ops::Range;

use hashbrown::HashMap;
use hopguard_packet::{Prefix, Ttl, Vlans};

use super::addresses::Levels;
use super::{Key, Peers, Rule};
use crate::classify::{MALFORMED, dangerous};
use crate::{Lane, LinkId, Policy, Reason, Service, Session, TcpResets, Verdict};

/// A peer with more sessions than this is left to [`Peers`].
const MAX_RULES: usize = 8;

#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Entry<K: Key> {
    pub(crate) peer: K,
    /// The local address, for the checks that have no list of their own.
    pub(crate) local: K,
    /// The peer's first session, as `SessionId::bits`.
    pub(crate) session: u32,
    /// The first of the peer's checks. Peers with like sessions share them, so they stay in cache.
    pub(crate) check: u32,
    _alignment: [K::Alignment; 0],
}

/// One service of one session.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Check {
    /// The protocol above the port. Zero matches nothing.
    pub(crate) service: u32,
    pub(crate) either_end: bool,
    pub(crate) last: bool,
    pub(crate) min_ttl: Ttl,
    /// The verdicts on a packet below `min_ttl`, and on such a reset, but for their session and TTL.
    pub(crate) low: [Verdict; 2],
    /// From the entry's session to this one.
    pub(crate) session_offset: u32,
    /// The bits of [`place`] that the session is bound by, and their value.
    pub(crate) place_mask: u32,
    pub(crate) place: u32,
    /// Empty when the entry's local address is the only one.
    pub(crate) locals: Range<u32>,
}

const VLAN_BITS: u32 = 25;
/// Sessions bound to later links than this are left to [`Peers`].
const LAST_LINK: u32 = 126;

/// Where a frame arrived, as one word. An unknown link equals no session's.
#[inline]
pub(crate) fn place(link: Option<LinkId>, vlans: Vlans) -> u32 {
    link.map_or(0, |link| (u32::from(link.0) + 1).min(LAST_LINK + 1)) << VLAN_BITS | vlans.bits()
}

pub(crate) struct Express<K: Key> {
    pub(crate) levels: Levels<K, Entry<K>>,
    pub(crate) checks: Vec<Check>,
}

impl<K: Key> Express<K> {
    pub(super) fn new(peers: &Peers) -> Self {
        let mut checks = Vec::new();
        let mut shared: HashMap<Vec<Check>, u32> = HashMap::new();
        let entries = peers.groups(K::FAMILY).map(|rules| {
            let first = &rules[0];
            let local = peers.locals(&first.locals).first().map_or(K::default(), |prefix| K::of(prefix.network()));
            let check = *shared.entry(checks_of(peers, rules, local)).or_insert_with_key(|list| {
                checks.extend_from_slice(list);
                (checks.len() - list.len()) as u32
            });
            (
                first.peer,
                Entry { peer: K::of(first.peer.network()), local, session: first.id.bits(), check, _alignment: [] },
            )
        });
        let levels = Levels::new(entries, |entry| entry.peer);
        Self { levels, checks }
    }

    /// The entry of the longest peer prefix that holds `source`.
    #[inline]
    pub(crate) fn lookup(&self, source: K) -> Option<&Entry<K>> {
        self.levels.0.iter().find_map(|(mask, table)| {
            let entry = table.candidate(source & *mask);
            (entry.peer == source & *mask).then_some(entry)
        })
    }

    pub(super) fn bytes(&self) -> usize {
        self.levels.bytes() + size_of_val(&*self.checks)
    }
}

/// The checks of one peer. Never empty.
fn checks_of<K: Key>(peers: &Peers, rules: &[Rule], local: K) -> Vec<Check> {
    let mut checks = Vec::new();
    for rule in rules.iter().filter(|rule| rules.len() <= MAX_RULES && rule.policy.binding.tunnel.is_none()) {
        let policy = &rule.policy;
        let rivals = rules.iter().filter(|other| other.id != rule.id).flat_map(|other| &other.policy.services);
        let locals = peers.locals(&rule.locals);
        let is_far_link = policy.binding.link.is_some_and(|link| u32::from(link.0) >= LAST_LINK);
        let Some(low) = low_verdicts(policy, locals).filter(|_| !is_far_link) else { continue };
        let only_the_entrys = locals == [local.address().into()];
        for &service in &policy.services {
            let Some(port) = service.port() else { continue };
            if rivals.clone().any(|rival| rival.overlaps(service)) {
                continue;
            }
            checks.push(Check {
                service: u32::from(service.protocol()) << 16 | u32::from(port),
                either_end: !matches!(service, Service::UdpTo(_)),
                last: false,
                min_ttl: policy.min_ttl,
                low,
                session_offset: rule.id.bits().wrapping_sub(rules[0].id.bits()),
                place_mask: policy.binding.link.map_or(0, |_| !0 << VLAN_BITS)
                    | policy.binding.vlans.map_or(0, |_| !(!0 << VLAN_BITS)),
                place: place(policy.binding.link, policy.binding.vlans.unwrap_or_default()),
                locals: if only_the_entrys { 0..0 } else { rule.locals.clone() },
            });
        }
    }
    match checks.last_mut() {
        Some(check) => check.last = true,
        None => checks.push(Check::NOTHING),
    }
    checks
}

/// `None` if they depend on which of the local addresses a packet is for.
fn low_verdicts(policy: &Policy, locals: &[Prefix]) -> Option<[Verdict; 2]> {
    let in_lane = |lane| {
        let verdict = |reason| Verdict::new(reason, lane, Ttl(0));
        let reset = match policy.tcp_resets {
            TcpResets::Check => dangerous(verdict(Reason::LowTtlReset), policy.dangerous),
            TcpResets::Unknown => verdict(Reason::AllowedReset),
        };
        [dangerous(verdict(Reason::LowTtl), policy.dangerous), reset]
    };
    let (unknown, on_link) = (in_lane(Lane::Unknown), in_lane(Lane::OnLink));
    let of_local = |local: &Prefix| {
        let scopes = || Prefix::LINK_SCOPED.iter();
        if scopes().any(|scope| scope.contains(local.network()) && scope.length() <= local.length()) {
            Some(on_link)
        } else {
            Some(unknown).filter(|_| unknown == on_link || !scopes().any(|scope| local.contains(scope.network())))
        }
    };
    of_local(locals.first()?).filter(|first| locals.iter().all(|local| of_local(local) == Some(*first)))
}

impl Check {
    const NOTHING: Self = Self {
        service: 0,
        either_end: false,
        last: true,
        min_ttl: Ttl::MAX,
        low: [MALFORMED; 2],
        session_offset: 0,
        place_mask: 0,
        place: 0,
        locals: 0..0,
    };
}

/// The ports that any session names.
pub(crate) struct KnownPorts(pub(crate) Box<[u32; 2048]>);

impl KnownPorts {
    pub(super) const BYTES: usize = size_of::<[u32; 2048]>();

    pub(super) fn new(sessions: &[Session]) -> Self {
        let mut bits = Box::new([0; 2048]);
        for port in sessions.iter().flat_map(|session| &session.policy.services).filter_map(|service| service.port()) {
            bits[usize::from(port / 32)] |= 1 << (port % 32);
        }
        Self(bits)
    }

    #[inline]
    pub(crate) fn contains(&self, port: u16) -> bool {
        self.0[usize::from(port / 32)] >> (port % 32) & 1 != 0
    }
}
