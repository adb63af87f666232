//! Which session a packet matches, when several do.

use std::cmp::Reverse;

use hopguard_packet::Transport;

use crate::path::Path;
use crate::protocol::Fit;
use crate::{Elsewhere, Policy, Protocol, SessionId};

/// A session between two addresses, with the lengths of the prefixes that hold them.
#[derive(Clone, Copy)]
pub(crate) struct Candidate<'a> {
    pub(crate) policy: &'a Policy,
    pub(crate) id: SessionId,
    pub(crate) peer_length: u8,
    pub(crate) local_length: u8,
}

impl Path {
    /// Whether a session's addresses are other hosts' when they come this way. A tenant can have any address that the
    /// configuration does not name, as it need not name a link-local one.
    #[inline(always)]
    pub(crate) fn is_foreign_to(&self, policy: &Policy, local_is_named: impl FnOnce() -> bool) -> bool {
        let binding = &policy.binding;
        if self.is_tunnelled() {
            let is_its_tunnel = binding.tunnel.is_some() && binding.tunnel == self.tunnel;
            return self.is_tenants && !is_its_tunnel && !local_is_named();
        }
        policy.elsewhere == Elsewhere::Ignore
            && (self.labels.ends_switched
                || !self.is_on(binding.link)
                || binding.vlans.is_some_and(|on| on != self.vlans))
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Direction {
    FromPeer,
    ToPeer,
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

pub(crate) type Visitor<'v, 'a> = &'v mut dyn FnMut(Candidate<'a>);

/// The sessions that compete for one packet.
pub(crate) struct Rivals<'r, 'a, S> {
    /// Visits each session between the packet's two addresses.
    pub(crate) each: &'r dyn Fn(Visitor<'_, 'a>),
    pub(crate) path: &'r Path,
    /// How harshly a session would treat the packet.
    pub(crate) severity: &'r dyn Fn(&Policy) -> S,
}

impl<'a, S: Ord + Copy> Rivals<'_, 'a, S> {
    #[inline(never)]
    pub(crate) fn winner(&self, transport: Transport, direction: Direction) -> Option<Candidate<'a>> {
        if transport.is_hidden() { self.strictest(transport) } else { self.best(transport, direction) }
    }

    fn best(&self, transport: Transport, direction: Direction) -> Option<Candidate<'a>> {
        let mut best_by_fit: [Option<(Rank<S>, Candidate<'a>)>; 3] = [None; 3];
        (self.each)(&mut |session| {
            for fit in session.policy.services.iter().filter_map(|protocol| protocol.fit(transport)) {
                let (rank, best) = (self.rank(session, fit), &mut best_by_fit[fit as usize]);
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

    /// Tries each protocol that a packet with hidden ports might be, as if it were.
    fn strictest(&self, transport: Transport) -> Option<Candidate<'a>> {
        let mut tried: [Option<Protocol>; 16] = [None; 16];
        let mut worst: Option<(S, Candidate<'a>)> = None;
        (self.each)(&mut |session| {
            for &protocol in session.policy.services.iter().filter(|protocol| protocol.may_fit(transport)) {
                if tried.contains(&Some(protocol)) {
                    continue;
                }
                if let Some(free) = tried.iter_mut().find(|slot| slot.is_none()) {
                    *free = Some(protocol);
                }
                let winner = self.best(protocol.specimen(), Direction::FromPeer);
                let winner = winner.map(|won| ((self.severity)(won.policy), won));
                worst = winner.filter(|(new, _)| worst.is_none_or(|(held, _)| *new > held)).or(worst);
            }
        });
        worst.map(|(_, session)| session)
    }

    fn rank(&self, session: Candidate<'_>, fit: Fit) -> Rank<S> {
        let binding = &session.policy.binding;
        let bindings = u8::from(binding.link.is_some()) + u8::from(binding.vlans.is_some());
        Rank {
            peer_length: session.peer_length,
            bindings_kept: self.path.breach(binding).is_none().then_some(bindings),
            severity: (self.severity)(session.policy),
            bindings,
            local_length: session.local_length,
            fit,
            earlier: Reverse(session.id),
        }
    }
}
