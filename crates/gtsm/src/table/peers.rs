//! Which session a packet matches.

use std::cmp::Reverse;

use hopguard_packet::{Address, Transport};

use super::index::Index;
use super::member::Member;
use super::profile::{self, Entry, Profile};
use super::vlans::{self, on_vlan};
use crate::packet::{Flow, Message, Packet};
use crate::path::Path;
use crate::protocol::Fit;
use crate::rules::case::Match;
use crate::vector::Block;
use crate::{Policy, Protocol, Session, SessionId};

/// A session between two addresses, with the lengths of the prefixes that hold them.
#[derive(Clone, Copy)]
pub(crate) struct Candidate<'a> {
    pub(crate) policy: &'a Policy,
    pub(crate) id: SessionId,
    peer_length: u8,
    local_length: u8,
}

#[derive(Clone, Copy)]
pub(crate) enum Direction {
    FromPeer,
    ToPeer,
}

pub(crate) struct Peers {
    /// An [`Entry`] for each peer.
    pub(crate) index: Index,
    pub(crate) profiles: Vec<Profile>,
    /// See [`vlans::split`].
    pub(crate) by_vlan: Index,
    /// Some check is found by VLAN, or has so many local addresses that they are hashed.
    pub(crate) is_intricate: bool,
    /// See [`profile::models`].
    pub(crate) models: Box<[Block]>,
}

impl Peers {
    pub(super) fn new(sessions: &[Session]) -> Self {
        let numbered = || (1..).map(SessionId::at).zip(sessions);
        let in_groups: Vec<_> =
            numbered().flat_map(|(id, session)| in_groups(session).map(move |part| (id, part))).collect();
        let all = numbered().chain(in_groups.iter().map(|(id, part)| (*id, part)));
        let (mut profiles, entries) = profile::build(all.collect());
        let by_vlan = vlans::split(&mut profiles);
        let mut locals = profiles.iter().flat_map(|profile| &profile.checks).filter_map(|check| check.locals.as_ref());
        let is_intricate = !by_vlan.is_empty() || locals.any(|locals| !locals.0.hashed.levels.is_empty());
        Self {
            is_intricate,
            index: Index::new(entries),
            by_vlan: Index::new(by_vlan),
            models: profile::models(&profiles),
            profiles,
        }
    }

    /// Starts loading what judging `packet` will first look up.
    #[inline(always)]
    pub(crate) fn prefetch(&self, packet: &Packet) {
        if let Some(level) = self.index.levels.first() {
            level.prefetch(packet.flow.source);
            if matches!(packet.message, Message::IcmpError { .. }) {
                level.prefetch(packet.quote.destination);
            }
        }
    }

    /// Visits every session between the two addresses, whatever its protocol, or one that speaks for it.
    /// Longer peer prefixes come first, and a session may be visited twice.
    #[inline(always)]
    pub(crate) fn each_between<'a>(
        &'a self,
        peer: Address,
        local: Address,
        path: &Path,
        mut visit: impl FnMut(Candidate<'a>),
    ) {
        for level in self.index.levels(peer.family()) {
            let Some((value, network)) = level.find(peer) else { continue };
            let entry = Entry::of(value);
            let profile = &self.profiles[entry.profile as usize];
            let mut try_member = |member: &'a Member| {
                let local_length = match &member.locals {
                    None => profile.is_own_local(entry, network, local).then_some(local.family().width()),
                    Some(locals) => locals.0.longest(local),
                };
                if let Some(local_length) = local_length
                    && let Some(id) = SessionId::from_bits(entry.session.wrapping_add(member.offset))
                    && (!profile.is_link_local || path.is_on(member.policy.binding.link))
                {
                    let peer_length = level.length(peer.family());
                    visit(Candidate { policy: &member.policy, id, peer_length, local_length });
                }
            };
            if profile.is_link_local || profile.delegates.is_some() {
                each_of_many(profile, local, path, &mut try_member);
            } else {
                profile.members.iter().for_each(try_member);
            }
        }
    }

    /// The session of a flow. Of sessions that overlap it is the one of the greatest `severity`, and so it is of
    /// those that a flow with hidden ports might be in.
    #[inline(always)]
    pub(crate) fn find<S: Ord + Copy>(
        &self,
        flow: &Flow,
        direction: Direction,
        path: &Path,
        severity: &impl Fn(&Policy) -> S,
    ) -> Option<Match<'_>> {
        let (peer, local) = match direction {
            Direction::FromPeer => (&flow.source, &flow.destination),
            Direction::ToPeer => (&flow.destination, &flow.source),
        };
        let (transport, certain) = (flow.transport, !flow.transport.is_hidden());
        let fits =
            |protocol: &Protocol| if certain { protocol.fit(transport).is_some() } else { protocol.may_fit(transport) };
        let (mut count, mut found) = (0, None);
        self.each_between(*peer, *local, path, |session| {
            if session.policy.services.iter().any(fits) {
                (count, found) = (count + 1, Some(session));
            }
        });
        if count > 1 {
            found = match certain {
                true => self.best([*peer, *local], transport, direction, path, severity),
                false => self.strictest(*peer, *local, transport, path, severity),
            };
        }
        found.map(|Candidate { policy, id, .. }| Match { id, policy })
    }

    #[inline(never)]
    fn best<S: Ord + Copy>(
        &self,
        [peer, local]: [Address; 2],
        transport: Transport,
        direction: Direction,
        path: &Path,
        severity: &impl Fn(&Policy) -> S,
    ) -> Option<Candidate<'_>> {
        let mut best_by_fit: [Option<(Rank<S>, Candidate<'_>)>; 3] = [None; 3];
        self.each_between(peer, local, path, |session| {
            for fit in session.policy.services.iter().filter_map(|protocol| protocol.fit(transport)) {
                let (rank, best) =
                    (Rank::of(session, fit, path, severity(session.policy)), &mut best_by_fit[fit as usize]);
                if best.is_none_or(|(held, _)| rank > held) {
                    *best = Some((rank, session));
                }
            }
        });
        let [by_protocol, by_source, by_destination] = best_by_fit;
        let or_by_protocol = |by_port| Option::into_iter(by_port).chain(by_protocol).max_by_key(|(rank, _)| *rank);
        let best = match (direction, by_source, by_destination) {
            // The router's socket has the source port, but BFD's is known only by its destination.
            (Direction::ToPeer, Some(_), Some(_)) => {
                [by_source, by_destination].into_iter().filter_map(or_by_protocol).max_by_key(|(rank, _)| rank.severity)
            }
            // The receiver goes by the destination port. Were the source port to decide, a sender could
            // reach a strict session's daemon under the floor of a lenient one.
            _ => or_by_protocol(by_destination.or(by_source)),
        };
        best.map(|(_, session)| session)
    }

    /// Tries each protocol that the packet might be, as if it were.
    #[inline(never)]
    fn strictest<S: Ord + Copy>(
        &self,
        peer: Address,
        local: Address,
        transport: Transport,
        path: &Path,
        severity: &impl Fn(&Policy) -> S,
    ) -> Option<Candidate<'_>> {
        let mut tried: [Option<Protocol>; 16] = [None; 16];
        let mut worst: Option<(S, Candidate<'_>)> = None;
        self.each_between(peer, local, path, |session| {
            for &protocol in session.policy.services.iter().filter(|protocol| protocol.may_fit(transport)) {
                if tried.contains(&Some(protocol)) {
                    continue;
                }
                if let Some(free) = tried.iter_mut().find(|slot| slot.is_none()) {
                    *free = Some(protocol);
                }
                let winner = self
                    .best([peer, local], protocol.specimen(), Direction::FromPeer, path, severity)
                    .map(|won| (severity(won.policy), won));
                worst = winner.filter(|(new, _)| worst.is_none_or(|(held, _)| *new > held)).or(worst);
            }
        });
        worst.map(|(_, session)| session)
    }

    pub(super) fn bytes(&self) -> usize {
        self.index.bytes() + self.by_vlan.bytes() + profile::bytes(&self.profiles) + size_of_val(&*self.models)
    }
}

/// A session again, for each of its protocols that has a multicast group, with that group as its `local`.
fn in_groups(session: &Session) -> impl Iterator<Item = Session> {
    session.policy.services.iter().filter_map(|&protocol| {
        let locals = [protocol.group(session.peer.family())?.into()].into();
        let policy = Policy { services: vec![protocol], ..(*session.policy).clone() }.into();
        Some(Session { name: String::new(), peer: session.peer, locals, policy })
    })
}

/// A link-local address on another VLAN is another host, so that has no delegates.
#[inline(never)]
fn each_of_many<'a>(profile: &'a Profile, local: Address, path: &Path, visit: &mut dyn FnMut(&'a Member)) {
    let delegates = profile.delegates.iter().flat_map(|delegates| delegates.with(local));
    on_vlan(&profile.members, path.vlans).into_iter().flatten().chain(delegates).for_each(visit);
}

/// Among matching sessions the greatest decides. The fields are in order of weight.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank<S> {
    peer_length: u8,
    /// `None` if the packet did not come as the session is bound.
    bindings_kept: Option<u8>,
    /// From here on the sessions overlap, and a loose one must not shadow a strict one.
    severity: S,
    bindings: u8,
    local_length: u8,
    fit: Fit,
    earlier: Reverse<SessionId>,
}

impl<S> Rank<S> {
    #[inline]
    fn of(session: Candidate<'_>, fit: Fit, path: &Path, severity: S) -> Self {
        let binding = &session.policy.binding;
        let bindings = u8::from(binding.link.is_some()) + u8::from(binding.vlans.is_some());
        Self {
            peer_length: session.peer_length,
            bindings_kept: path.breach(binding).is_none().then_some(bindings),
            severity,
            bindings,
            local_length: session.local_length,
            fit,
            earlier: Reverse(session.id),
        }
    }
}
