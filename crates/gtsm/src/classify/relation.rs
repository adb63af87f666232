//! The lookups that the rules need: what a packet has to do with any session.

use std::cmp::max_by_key;

use crate::packet::{Flow, Heading, Message, Packet};
use crate::path::Path;
use crate::rules::case::{Match, Relation};
use crate::rules::precedence::Direction;
use crate::rules::session::{SessionCase, Subject};
use crate::{Policy, SendPolicy, Table, Verdict};

impl Table {
    #[inline(always)]
    pub(super) fn relation(&self, packet: &Packet, path: &Path) -> Relation<'_> {
        if packet.heading == Heading::ToRouter
            && let Some(relation) = self.received_in(packet, path)
        {
            return relation;
        }
        if !self.is_routers(packet.flow.source) {
            return Relation::None;
        }
        let strictness = |policy: &Policy| policy.dangerous.strictness();
        let find = |packet: &Packet| Some(self.routers_side(packet, path, &strictness)?.0);
        // The router would readdress it to its last stop, and the sending rule would then raise it.
        let at_last = packet
            .route
            .and_then(|route| find(&Packet { flow: Flow { destination: route.last_stop, ..packet.flow }, ..*packet }));
        let found = at_last.into_iter().chain(find(packet)).max_by_key(|session| strictness(session.policy));
        found.map_or(Relation::None, Relation::OwnSide)
    }

    /// The session that a packet is in or about. If it is both, that is the one with the harsher objection.
    #[inline(always)]
    fn received_in(&self, packet: &Packet, path: &Path) -> Option<Relation<'_>> {
        let Packet { flow, quote, message, .. } = packet;
        let objection = |policy: &Policy, subject| {
            SessionCase::new(policy, subject, packet, path).objection().map(Verdict::harshness)
        };
        let as_own = if flow.transport.is_hidden() { Subject::Hidden } else { Subject::own(*message) };
        let find = |flow: &Flow| self.session_of(flow, Direction::FromPeer, path, &|policy| objection(policy, as_own));
        let mut own = find(flow);
        if let Some(route) = packet.route {
            // A router that is also the last stop takes the packet there (RFC 8754 §4.3.1.1).
            let at_last = find(&Flow { destination: route.last_stop, ..*flow });
            own = at_last.into_iter().chain(own).max_by_key(|session| objection(session.policy, as_own));
        }
        if let Message::IcmpError { .. } = message
            && let as_error = Subject::hidden_or_error(*message)
            && let Some(quoted) = self.quoted(packet, path, &|policy| objection(policy, as_error))
            && own.is_none_or(|own| objection(quoted.policy, as_error) > objection(own.policy, as_own))
        {
            return Some(if quote.transport.is_hidden() {
                Relation::PortsHidden(quoted)
            } else {
                Relation::Related(quoted)
            });
        }
        own.map(if flow.transport.is_hidden() { Relation::PortsHidden } else { Relation::InSession })
    }

    /// The session of an ICMP error's quote. A stack may go by either of its destinations, so the severer decides.
    #[inline(always)]
    fn quoted<S: Ord + Copy>(
        &self,
        packet: &Packet,
        path: &Path,
        severity: &impl Fn(&Policy) -> S,
    ) -> Option<Match<'_>> {
        let destinations = packet.last_stop.into_iter().chain([packet.quote.destination]);
        let find =
            |destination| self.session_of(&Flow { destination, ..packet.quote }, Direction::ToPeer, path, severity);
        destinations.filter_map(find).reduce(|one, other| max_by_key(one, other, |session| severity(session.policy)))
    }

    /// The session that the router sends `packet` in, given that its source is the router's, and the flow that tells
    /// so: the packet's own, or the one that it quotes. Of several, it is one that has the TTL raised.
    pub(crate) fn sent_in<'p>(&self, packet: &'p Packet, path: &Path) -> Option<(Match<'_>, &'p Flow)> {
        self.routers_side(packet, path, &|policy| u8::from(policy.send == SendPolicy::Set))
    }

    /// The session in which the router would send `packet`, and the flow that tells so. The greatest `weight` wins.
    fn routers_side<'p>(
        &self,
        packet: &'p Packet,
        path: &Path,
        weight: &dyn Fn(&Policy) -> u8,
    ) -> Option<(Match<'_>, &'p Flow)> {
        let find = |flow, direction| Some((self.session_of(flow, direction, path, &weight)?, flow));
        let is_to_quoted =
            matches!(packet.message, Message::IcmpError { .. }) && packet.quote.source == packet.flow.destination;
        find(&packet.flow, Direction::ToPeer)
            .or_else(|| is_to_quoted.then(|| find(&packet.quote, Direction::FromPeer))?)
    }
}
