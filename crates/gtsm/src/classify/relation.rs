//! The lookups that the rules need: what a packet has to do with any session.

use crate::packet::{Flow, Heading, Message, Packet};
use crate::path::Path;
use crate::rules::case::{Match, Relation};
use crate::rules::session::{SessionCase, Subject};
use crate::table::peers::Direction;
use crate::{Policy, SendPolicy, Table, Verdict};

impl Table {
    /// The first relation that holds.
    #[inline(always)]
    pub(super) fn relation(&self, packet: &Packet, path: &Path) -> Relation<'_> {
        let Packet { flow, quote, message, heading, .. } = packet;
        let harshness = |policy: &Policy, subject| {
            SessionCase::new(policy, subject, packet, path).objection().map(Verdict::harshness)
        };
        if *heading == Heading::ToRouter {
            let subject = if flow.transport.is_hidden() { Subject::Unread } else { Subject::own(*message) };
            match self.peers.find(flow, Direction::FromPeer, path, &|policy| harshness(policy, subject)) {
                Some(session) if flow.transport.is_hidden() => return Relation::PortsHidden(session),
                Some(session) => return Relation::InSession(session),
                None => {}
            }
            if let Message::IcmpError { .. } = message {
                let subject = Subject::unread_or_error(*message);
                match self.peers.find(quote, Direction::ToPeer, path, &|policy| harshness(policy, subject)) {
                    Some(session) if quote.transport.is_hidden() => return Relation::PortsHidden(session),
                    Some(session) => return Relation::Related(session),
                    None => {}
                }
            }
        }
        if !self.is_routers(flow.source) {
            return Relation::None;
        }
        self.sent_in(packet, path).map_or(Relation::None, |(session, _)| Relation::OwnSide(session))
    }

    /// The session that the router would send `packet` in, given that its source is the router's, and the flow
    /// that tells so: the packet's own, or the one that it quotes.
    pub(crate) fn sent_in<'p>(&self, packet: &'p Packet, path: &Path) -> Option<(Match<'_>, &'p Flow)> {
        let raises = |policy: &Policy| policy.send == SendPolicy::Set;
        let find = |flow, direction| Some((self.peers.find(flow, direction, path, &raises)?, flow));
        let is_to_quoted =
            matches!(packet.message, Message::IcmpError { .. }) && packet.quote.source == packet.flow.destination;
        find(&packet.flow, Direction::ToPeer)
            .or_else(|| is_to_quoted.then(|| find(&packet.quote, Direction::FromPeer))?)
    }
}
