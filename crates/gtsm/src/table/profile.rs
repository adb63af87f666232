//! What a peer's sessions are, apart from its address and their ids.
//!
//! Peers with like sessions share one profile, which then stays in the cache, so a lookup misses only in the index.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use hopguard_packet::{Address, Family, Prefix};

use super::addresses::{AddressSet, Locals};
use super::checks::{self, Check};
use super::delegates::Delegates;
use super::index::{Value, block};
use super::member::{Member, Scope};
use super::perfect::{Words, words};
use crate::vector::Block;
use crate::{Policy, Session, SessionId};

/// A peer's value in the index.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    /// The last word of the peer's own local address, which is its first session's first.
    pub(crate) local: u32,
    /// Its first session, as `SessionId::bits`.
    pub(crate) session: u32,
    pub(crate) profile: u32,
}

impl Entry {
    #[inline(always)]
    pub(super) fn of([local, session, profile]: Value) -> Self {
        Self { local, session, profile }
    }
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
    /// If it has too many members to try them all.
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
    by_place: HashMap<*const [Prefix], (Locals, Scope)>,
    by_content: HashMap<&'a [Prefix], (Locals, Scope)>,
}

impl<'a> Lists<'a> {
    fn of(&mut self, list: &'a [Prefix]) -> (Option<Locals>, Scope) {
        let build = || (Locals(Arc::new(AddressSet::new(list.iter().copied()))), Scope::of(list));
        let (locals, scope) =
            self.by_place.entry(list).or_insert_with(|| self.by_content.entry(list).or_insert_with(build).clone());
        (Some(locals.clone()), *scope)
    }
}

/// The profiles, and each peer's value in the index.
pub(super) fn build(mut sessions: Vec<(SessionId, &Session)>) -> (Vec<Profile>, Vec<(Prefix, Value)>) {
    sessions.sort_by_key(|(_, session)| (session.peer, session.policy.binding.vlans));
    let (mut lists, mut shared) = (Lists::default(), HashMap::new());
    let (mut entries, mut starts) = (Vec::new(), HashMap::new());
    // IPv6 goes first.
    for of_peer in sessions.chunk_by(|a, b| a.1.peer == b.1.peer).rev() {
        let (first_id, Session { peer, locals, .. }) = of_peer[0];
        let own = locals.first().filter(|local| local.is_host() && local.family() == peer.family());
        let members: Box<[Member]> = (of_peer.iter())
            .map(|&(id, Session { policy, locals, .. })| {
                let is_own = own.is_some_and(|own| **locals == [*own]);
                let (locals, scope) = if is_own { (None, Scope::of(locals)) } else { lists.of(locals) };
                Member { policy: Arc::clone(policy), locals, scope, offset: id.bits().wrapping_sub(first_id.bits()) }
            })
            .collect();
        let own = own.filter(|_| members.iter().any(|member| member.locals.is_none()));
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
/// [`Check::place`] that differ. With a VLAN for each peer, the stages can then still check a batch at once.
/// Empty if it would save little.
pub(super) fn models(profiles: &[Profile]) -> Box<[Block]> {
    let mut first = HashMap::new();
    let model = |(number, profile): (usize, &Profile)| {
        let place = profile.checks.first().map_or(0, |check| check.place);
        let checks: Vec<_> =
            profile.checks.iter().map(|check| Check { place: check.place ^ place, ..check.clone() }).collect();
        let likeness = (checks, profile.local_start, profile.is_fully_checked, profile.is_split);
        let (model, models_place) = *first.entry(likeness).or_insert((number as u32, place));
        block([model, place ^ models_place, 0, 0])
    };
    let models = profiles.iter().enumerate().map(model).collect();
    if profiles.len() > first.len() + 2 { models } else { Box::default() }
}

pub(super) fn bytes(profiles: &[Profile]) -> usize {
    let members = || profiles.iter().flat_map(|profile| &profile.members);
    let policies: HashSet<_> = members().map(|member| Arc::as_ptr(&member.policy)).collect();
    let lists: HashMap<_, _> =
        members().filter_map(|member| member.locals.as_ref()).map(|list| (list, list.0.bytes())).collect();
    size_of_val(profiles)
        + profiles.iter().map(|profile| size_of_val(&*profile.members) + size_of_val(&*profile.checks)).sum::<usize>()
        + policies.len() * (size_of::<Policy>() + 32)
        + lists.values().sum::<usize>()
}
