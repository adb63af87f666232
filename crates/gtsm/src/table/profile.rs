//! What a peer's sessions are, apart from its address and their ids.
//!
//! Peers with like sessions share one profile, which then stays in the cache, so a lookup misses only in the index.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use hopguard_packet::{Address, Family, Prefix};

use super::addresses::{AddressSet, List, Locals};
use super::checks::{self, Check};
use super::delegates::Delegates;
use super::index::{Value, block};
use crate::perfect::{Words, words};
use crate::vector::Block;
use crate::{Policy, Session, SessionId};

/// A peer with more sessions than this on one VLAN gets no checks, and its sessions are not tried one by one.
pub(super) const MAX_MEMBERS: usize = 8;

/// A peer's value in the index. The stages have a vector for each word.
#[derive(Clone, Copy)]
pub(crate) struct Entry<W = u32> {
    /// The last word of the peer's own local address, which is the first that any of its sessions names.
    pub(crate) local: W,
    /// Its first session, as `SessionId::bits`.
    pub(crate) session: W,
    pub(crate) profile: W,
}

impl<W> Entry<W> {
    #[inline(always)]
    pub(crate) fn of([local, session, profile]: Value<W>) -> Self {
        Self { local, session, profile }
    }
}

/// One session of each of a profile's peers.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Member {
    pub(super) policy: Arc<Policy>,
    pub(super) locals: Locals,
    /// How far its id is from that of the peer's first session.
    pub(super) offset: u32,
}

#[derive(Default, PartialEq, Eq, Hash)]
pub(crate) struct Profile {
    /// Sorted by VLAN binding.
    pub(super) members: Box<[Member]>,
    pub(crate) checks: Box<[Check]>,
    /// Every protocol has a check, so a packet that no check names is in none of the sessions.
    pub(crate) is_fully_checked: bool,
    /// The first three words of an IPv6 peer's own local address, unless they are the peer's.
    pub(crate) local_start: Option<[u32; 3]>,
    pub(crate) is_link_local: bool,
    /// Only a profile with too many members to try them all has these.
    pub(super) delegates: Option<Box<Delegates>>,
    /// Some of its VLANs have profiles of their own, whose checks come first.
    pub(crate) is_split: bool,
}

impl Profile {
    /// Whether `address` is the own local address of the peer with this entry and network.
    #[inline(always)]
    pub(super) fn is_own_local(&self, entry: Entry, peer: Words, address: Address) -> bool {
        let [a, b, c, d] = words(address.bits());
        if address.family() == Family::V4 {
            return a == entry.local;
        }
        let start = self.local_start.unwrap_or([peer[0], peer[1], peer[2]]);
        (a ^ start[0]) | (b ^ start[1]) | (c ^ start[2]) | (d ^ entry.local) == 0
    }
}

/// Each list of local addresses, built once. Most sessions share theirs, so it is first sought by where it lies.
#[derive(Default)]
struct Lists<'a> {
    by_pointer: HashMap<*const [Prefix], List>,
    by_content: HashMap<&'a [Prefix], List>,
}

impl<'a> Lists<'a> {
    fn of(&mut self, list: &'a [Prefix]) -> List {
        let build = || List(Arc::new(AddressSet::new(list.iter().copied())));
        self.by_pointer.entry(list).or_insert_with(|| self.by_content.entry(list).or_insert_with(build).clone()).clone()
    }
}

/// The profiles, and each peer's value in the index.
pub(super) fn build<'a>(
    mut sessions: Vec<(SessionId, &'a Session)>,
    has_routers_locals: impl Fn(&Session) -> bool,
) -> (Vec<Profile>, Vec<(Prefix, Value)>) {
    sessions.sort_by_key(|(_, session)| (session.peer, session.policy.binding.vlans));
    let (mut lists, mut shared) = (Lists::default(), HashMap::new());
    let (mut entries, mut starts) = (Vec::new(), HashMap::new());
    // IPv6 goes first.
    for of_peer in sessions.chunk_by(|a, b| a.1.peer == b.1.peer).rev() {
        let (first_id, Session { peer, .. }) = of_peer[0];
        let named = of_peer.iter().find(|(_, session)| !has_routers_locals(session));
        let own = named.and_then(|(_, session)| session.locals.first());
        let own = own.filter(|local| local.is_host() && local.family() == peer.family());
        let member = |&(id, session): &(SessionId, &'a Session)| Member {
            policy: Arc::clone(&session.policy),
            locals: match &*session.locals {
                _ if has_routers_locals(session) => Locals::Routers,
                [only] if Some(only) == own => Locals::Own,
                list => Locals::Listed(lists.of(list)),
            },
            offset: id.bits().wrapping_sub(first_id.bits()),
        };
        let members: Box<[Member]> = of_peer.iter().map(member).collect();
        let own = own.filter(|_| members.iter().any(|member| member.locals == Locals::Own));
        let [a, b, c, d] = words(own.unwrap_or(peer).network().bits());
        let is_v4 = peer.family() == Family::V4;
        let checks = checks::of(&members);
        // IPv4 has no use for `local_start`, so it takes that of like IPv6 peers, and one round of checks serves both.
        let start = Some([a, b, c]).filter(|start| !is_v4 && !words(peer.network().bits()).starts_with(start));
        let usual_start = *starts.entry(Arc::clone(&members[0].policy)).or_insert(start);
        let profile = Profile {
            is_fully_checked: checks.len() == members.iter().map(|member| member.policy.services.len()).sum::<usize>(),
            checks,
            delegates: Delegates::of(&members, of_peer).filter(|_| !peer.is_link_local()).map(Box::new),
            is_split: false,
            members,
            local_start: if is_v4 { usual_start } else { start },
            is_link_local: peer.is_link_local(),
        };
        let next = shared.len() as u32;
        let profile = *shared.entry(profile).or_insert(next);
        entries.push((*peer, [if is_v4 { a } else { d }, first_id.bits(), profile]));
    }
    let mut profiles: Vec<_> = shared.into_iter().collect();
    profiles.sort_unstable_by_key(|(_, number)| *number);
    (profiles.into_iter().map(|(profile, _)| profile).collect(), entries)
}

/// For each profile, the first whose checks differ only in where they are bound, and the bits of
/// [`Check::arrival`] that differ. With a VLAN for each peer, the stages can then still check a batch at once.
/// Empty if it would save little.
pub(super) fn models(profiles: &[Profile]) -> Box<[Block]> {
    let mut first = HashMap::new();
    let model = |(number, profile): (usize, &Profile)| {
        let arrival = profile.checks.first().map_or(0, |check| check.arrival);
        let checks: Vec<_> =
            profile.checks.iter().map(|check| Check { arrival: check.arrival ^ arrival, ..check.clone() }).collect();
        let likeness = (checks, profile.local_start, profile.is_fully_checked, profile.is_split);
        let (model, models_arrival) = *first.entry(likeness).or_insert((number as u32, arrival));
        block([model, arrival ^ models_arrival, 0, 0])
    };
    let models = profiles.iter().enumerate().map(model).collect();
    if profiles.len() > first.len() + 2 { models } else { Box::default() }
}

pub(super) fn bytes(profiles: &[Profile]) -> usize {
    let members = || profiles.iter().flat_map(|profile| &profile.members);
    let policies: HashSet<_> = members().map(|member| Arc::as_ptr(&member.policy)).collect();
    let lists: HashSet<&Locals> = members().map(|member| &member.locals).collect();
    size_of_val(profiles)
        + profiles.iter().map(|profile| size_of_val(&*profile.members) + size_of_val(&*profile.checks)).sum::<usize>()
        + policies.len() * (size_of::<Policy>() + 32)
        + lists.iter().map(|locals| if let Locals::Listed(list) = locals { list.0.bytes() } else { 0 }).sum::<usize>()
}
