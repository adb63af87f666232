//! Hiding is not a way through: packets that cannot be read as far as the router will read them.

use hopguard_packet::{Transport, Ttl};

use super::case::{Case, Relation};
use super::session::Subject;
use crate::packet::{Heading, Message};
use crate::{Reason, Verdict};

impl Case<'_> {
    #[inline(always)]
    pub(super) fn hiding(&self) -> Option<Verdict> {
        self.hidden_ports().or_else(|| self.hidden_headers())
    }

    /// RFC 1858 §3: a packet with a session's two addresses meets that session's objections, whatever its ports
    /// turn out to be. It is never Trusted.
    #[inline(always)]
    fn hidden_ports(&self) -> Option<Verdict> {
        let Relation::PortsHidden(session) = self.relation else { return None };
        Some(self.before(session, Subject::unread_or_error(self.packet.message)).objection()?.of(session.id))
    }

    /// RFC 7112 §5: what the router will read on may be a tunnel or an ICMP error, and either reaches a session
    /// from any source address.
    #[inline(always)]
    fn hidden_headers(&self) -> Option<Verdict> {
        if !matches!(self.relation, Relation::None | Relation::PortsHidden(_)) {
            return None;
        }
        ((self.is_too_long() || self.is_cut()) && !self.is_adjacent())
            .then(|| self.dangerous(Reason::HiddenHeaders, self.default_policy))
    }

    #[inline(always)]
    fn is_too_long(&self) -> bool {
        self.packet.heading == Heading::ToRouter && self.packet.budget == 0
    }

    #[inline(always)]
    fn is_cut(&self) -> bool {
        let transport = self.packet.flow.transport;
        self.path.continues
            && (transport == Transport::Hidden
                || (transport.is_hidden() && self.path.is_tunnelled())
                || (self.packet.heading == Heading::ToRouter && self.packet.message == Message::CutIcmp))
    }

    #[inline(always)]
    fn is_adjacent(&self) -> bool {
        self.path.is_direct() && self.packet.ttl == Ttl::MAX
    }
}
