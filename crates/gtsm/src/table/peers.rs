//! Which session a packet matches.

use std::cmp::Reverse;
use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::Arc;

use hashbrown::{DefaultHashBuilder, HashMap, HashTable};
use hopguard_packet::{Address, Family, Prefix, Transport};

use crate::classify::Path;
use crate::session::Fit;
use crate::{Policy, Service, Session, SessionId};

/// A session as the lookup needs it.
pub(crate) struct Rule {
    pub(crate) peer: Prefix,
    pub(crate) policy: Arc<Policy>,
    pub(crate) locals: Range<u32>,
    pub(crate) id: SessionId,
}

/// A session that a packet matches, or may match for all that can be read of it.
#[derive(Clone, Copy)]
pub(crate) struct Match<'a> {
    pub(crate) rule: &'a Rule,
    pub(crate) certain: bool,
}

pub(crate) struct Peers {
    /// Sorted by peer, then by VLAN binding.
    rules: Vec<Rule>,
    locals: Vec<Prefix>,
    /// The rules of each peer.
    index: HashTable<Range<u32>>,
    hasher: DefaultHashBuilder,
    /// The prefix lengths in use for each family, longest first.
    lengths: [Vec<u8>; 2],
}

impl Peers {
    pub(super) fn new(sessions: &[Session]) -> Self {
        let mut locals = Vec::new();
        let mut lists: HashMap<&[Prefix], Range<u32>> = HashMap::new();
        let mut rules = Vec::with_capacity(sessions.len());
        for (index, session) in sessions.iter().enumerate() {
            let list = lists.entry(&session.locals).or_insert_with(|| {
                let start = locals.len() as u32;
                locals.extend(session.locals.iter());
                start..locals.len() as u32
            });
            let (peer, policy) = (session.peer, Arc::clone(&session.policy));
            rules.push(Rule { peer, policy, locals: list.clone(), id: SessionId::at(index + 1) });
        }
        rules.sort_by_key(|rule| (rule.peer, rule.policy.binding.vlans));

        let hasher = DefaultHashBuilder::default();
        let hash = |range: &Range<u32>| hash_of(&hasher, rules[range.start as usize].peer);
        let mut index = HashTable::new();
        let mut lengths = [Vec::new(), Vec::new()];
        let mut start = 0;
        for group in rules.chunk_by(|a, b| a.peer == b.peer) {
            let range = start..start + group.len() as u32;
            start = range.end;
            index.insert_unique(hash(&range), range, hash);
            lengths[group[0].peer.family() as usize].push(group[0].peer.length());
        }
        for in_use in &mut lengths {
            in_use.sort_unstable_by_key(|length| Reverse(*length));
            in_use.dedup();
            in_use.shrink_to_fit();
        }
        Self { rules, locals, index, hasher, lengths }
    }

    /// The rules of each peer of `family`.
    pub(super) fn groups(&self, family: Family) -> impl Iterator<Item = &[Rule]> {
        self.rules.chunk_by(|a, b| a.peer == b.peer).filter(move |group| group[0].peer.family() == family)
    }

    #[inline]
    pub(crate) fn locals(&self, range: &Range<u32>) -> &[Prefix] {
        &self.locals[range.start as usize..range.end as usize]
    }

    /// Visits every session between the two addresses, whatever its protocol, with the length of
    /// the local prefix that fits. Longer peer prefixes come first.
    #[inline]
    pub(crate) fn each_between<'a>(
        &'a self,
        peer: Address,
        local: Address,
        path: &Path,
        mut visit: impl FnMut(&'a Rule, u8),
    ) {
        for &length in &self.lengths[peer.family() as usize] {
            let prefix = Prefix::around(peer, length);
            let same = |range: &Range<u32>| self.rules[range.start as usize].peer == prefix;
            let Some(range) = self.index.find(hash_of(&self.hasher, prefix), same) else {
                continue;
            };
            let rules = &self.rules[range.start as usize..range.end as usize];
            let mut offer = |rule: &'a Rule| {
                let fitting = self.locals(&rule.locals).iter().filter(|prefix| prefix.contains(local));
                if let Some(length) = fitting.map(|prefix| prefix.length()).max() {
                    visit(rule, length);
                }
            };
            if prefix.is_link_local() {
                // A link-local address elsewhere is another host. Unnumbered sessions may be thousands
                // with one peer prefix, so go straight to this VLAN's.
                for vlans in [None, Some(path.vlans)] {
                    let first = rules.partition_point(|rule| rule.policy.binding.vlans < vlans);
                    let here = rules[first..].iter().take_while(|rule| rule.policy.binding.vlans == vlans);
                    here.filter(|rule| path.is_on(rule.policy.binding.link)).for_each(&mut offer);
                }
            } else {
                rules.iter().for_each(offer);
            }
        }
    }

    /// The session of a packet between `peer` and `local`, in either direction. Where the ports are
    /// hidden it is one of those the packet might be in, and one that `objects` if there is any.
    #[inline]
    pub(crate) fn find(
        &self,
        peer: Address,
        local: Address,
        transport: Transport,
        path: &Path,
        objects: impl Fn(&Rule) -> bool,
    ) -> Option<Match<'_>> {
        if !transport.is_hidden() {
            return self.best(peer, local, transport, path).map(|rule| Match { rule, certain: true });
        }
        let (mut count, mut found) = (0, None);
        self.each_between(peer, local, path, |rule, _| {
            if rule.policy.services.iter().any(|service| service.may_fit(transport)) {
                count += 1;
                found = Some(rule);
            }
        });
        if count > 1 {
            found = self.strictest(peer, local, transport, path, objects);
        }
        found.map(|rule| Match { rule, certain: false })
    }

    #[inline]
    fn best(&self, peer: Address, local: Address, transport: Transport, path: &Path) -> Option<&Rule> {
        let mut best: Option<(Rank, &Rule)> = None;
        let mut best_by_destination = best;
        self.each_between(peer, local, path, |rule, local_length| {
            let Some(fit) = rule.policy.services.iter().filter_map(|service| service.fit(transport)).max() else {
                return;
            };
            let rank = Rank::of(rule, local_length, fit, path);
            if best.is_none_or(|(held, _)| rank > held) {
                best = Some((rank, rule));
            }
            if fit == Fit::DestinationPort && best_by_destination.is_none_or(|(held, _)| rank > held) {
                best_by_destination = Some((rank, rule));
            }
        });
        // The receiver goes by the destination port. Were the source port to decide, a sender could
        // reach a strict session's daemon under the floor of a lenient one.
        let (rank, rule) = best?;
        Some(best_by_destination.filter(|_| rank.fit == Fit::SourcePort).map_or(rule, |(_, rule)| rule))
    }

    /// Tries each service that the packet might be, as if it were.
    fn strictest(
        &self,
        peer: Address,
        local: Address,
        transport: Transport,
        path: &Path,
        objects: impl Fn(&Rule) -> bool,
    ) -> Option<&Rule> {
        let mut tried: [Option<Service>; 16] = [None; 16];
        let (mut first, mut objecting) = (None, None);
        self.each_between(peer, local, path, |rule, _| {
            for &service in rule.policy.services.iter().filter(|service| service.may_fit(transport)) {
                if objecting.is_some() || tried.contains(&Some(service)) {
                    continue;
                }
                if let Some(free) = tried.iter_mut().find(|slot| slot.is_none()) {
                    *free = Some(service);
                }
                let winner = self.best(peer, local, service.specimen(), path);
                first = first.or(winner);
                objecting = winner.filter(|rule| objects(rule));
            }
        });
        objecting.or(first)
    }

    pub(super) fn bytes(&self) -> usize {
        let policies: hashbrown::HashSet<_> = self.rules.iter().map(|rule| Arc::as_ptr(&rule.policy)).collect();
        size_of_val(&*self.rules)
            + size_of_val(&*self.locals)
            + self.index.allocation_size()
            + policies.len() * (size_of::<Policy>() + 32)
    }
}

#[inline]
fn hash_of(hasher: &DefaultHashBuilder, prefix: Prefix) -> u64 {
    hasher.hash_one(prefix.network().bits() ^ u128::from(prefix.length()))
}

/// Among matching sessions the greatest decides. The fields are in order of weight.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    peer_length: u8,
    arrived_as_bound: bool,
    bindings: u8,
    local_length: u8,
    fit: Fit,
    earlier: Reverse<SessionId>,
}

impl Rank {
    #[inline]
    fn of(rule: &Rule, local_length: u8, fit: Fit, path: &Path) -> Self {
        let binding = &rule.policy.binding;
        Self {
            peer_length: rule.peer.length(),
            arrived_as_bound: path.breach(binding).is_none(),
            bindings: u8::from(binding.link.is_some()) + u8::from(binding.vlans.is_some()),
            local_length,
            fit,
            earlier: Reverse(rule.id),
        }
    }
}
