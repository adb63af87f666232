//! Finds the sessions between a packet's addresses. If several fit, [`Rivals`] decides.

use hopguard_packet::Address;

use super::Table;
use super::addresses::Locals;
use super::checks::{Check, KnownPorts};
use super::index::Index;
use super::profile::{self, Entry, Member, Profile};
use super::vlans::{self, on_vlan};
use crate::packet::{Flow, Message, Packet};
use crate::path::Path;
use crate::rules::case::Match;
use crate::rules::precedence::{Candidate, Direction, Rivals};
use crate::vector::Block;
use crate::{Policy, Protocol, Rules, Session, SessionId};

pub(crate) struct Peers {
    /// An [`Entry`] for each peer.
    pub(crate) index: Index,
    pub(crate) profiles: Vec<Profile>,
    /// See [`vlans::split`].
    pub(crate) by_vlan: Index,
    pub(crate) known_ports: KnownPorts,
    has_intricate_checks: bool,
    /// See [`profile::models`].
    pub(crate) models: Box<[Block]>,
}

impl Peers {
    pub(super) fn new(rules: &Rules) -> Self {
        let sessions = &rules.sessions;
        let numbered = || (1..).map(SessionId::at).zip(sessions);
        let in_groups: Vec<_> =
            numbered().flat_map(|(id, session)| in_groups(session).map(move |part| (id, part))).collect();
        let all = numbered().chain(in_groups.iter().map(|(id, part)| (*id, part)));
        let (mut profiles, entries) = profile::build(all.collect(), rules.has_routers_locals());
        let by_vlan = vlans::split(&mut profiles);
        let is_intricate = |check: &Check| {
            check.link_scoped.is_some() || matches!(&check.locals, Locals::Listed(list) if list.0.is_hashed())
        };
        Self {
            has_intricate_checks: !by_vlan.is_empty() || profiles.iter().flat_map(|one| &one.checks).any(is_intricate),
            known_ports: KnownPorts::new(sessions),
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

    pub(super) fn bytes(&self) -> usize {
        let indexes = self.index.bytes() + self.by_vlan.bytes() + KnownPorts::BYTES;
        indexes + profile::bytes(&self.profiles) + size_of_val(&*self.models)
    }
}

impl Table {
    /// Whether some check is found by VLAN, has link-scoped verdicts, or may have so many locals that they are hashed;
    /// or whether transit depends on a tunnel in UDP, on a service or on the hosts that have been heard from.
    #[inline]
    pub(crate) fn is_intricate(&self) -> bool {
        self.peers.has_intricate_checks
            || self.router.listed.is_hashed()
            || !self.tunnels.opens.is_empty()
            || self.services.has_transit()
            || self.hosts.is_some()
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
        for level in self.peers.index.levels(peer.family()) {
            let Some((value, network)) = level.find(peer) else { continue };
            let entry = Entry::of(value);
            let profile = &self.peers.profiles[entry.profile as usize];
            let mut try_member = |member: &'a Member| {
                let local_length = match &member.locals {
                    Locals::Own => profile.is_own_local(entry, network, local).then_some(local.family().width()),
                    Locals::Routers => self.router.listed.longest(local),
                    Locals::Listed(list) => list.0.longest(local),
                };
                if let Some(local_length) = local_length
                    && let Some(id) = SessionId::from_bits(entry.session.wrapping_add(member.offset))
                    && (!profile.is_link_local || path.is_on(member.policy.binding.link))
                    && !path.is_foreign_to(&member.policy, || self.router.names(local))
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
    pub(crate) fn session_of<S: Ord + Copy>(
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
            let each = &|visit: &mut dyn FnMut(_)| self.each_between(*peer, *local, path, visit);
            found = Rivals { each, path, severity }.winner(transport, direction);
        }
        found.map(|Candidate { policy, id, .. }| Match { id, policy })
    }
}

/// A copy of the session for each of its protocols that has a multicast group, with that group as its `local`.
fn in_groups(session: &Session) -> impl Iterator<Item = Session> {
    session.policy.services.iter().filter_map(|&protocol| {
        let locals = [protocol.group(session.peer.family())?.into()].into();
        let policy = Policy { services: vec![protocol], ..(*session.policy).clone() }.into();
        Some(Session { name: String::new(), peer: session.peer, locals, policy })
    })
}

/// Visits the members that can match on this VLAN, and the delegates of the others. A link-local peer has no
/// delegates, since its address on another VLAN is another host.
#[inline(never)]
fn each_of_many<'a>(profile: &'a Profile, local: Address, path: &Path, visit: &mut dyn FnMut(&'a Member)) {
    let delegates = profile.delegates.iter().flat_map(|delegates| delegates.with(local));
    on_vlan(&profile.members, path.vlans).into_iter().flatten().chain(delegates).for_each(visit);
}
