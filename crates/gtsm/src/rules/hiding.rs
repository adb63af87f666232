//! Hiding is not a way through: packets that cannot be read as far as the router will read them. Where both rows
//! apply, the harsher decides.

use hopguard_packet::{Family, Transport};

use super::case::{Case, Relation};
use super::origin::Origin;
use super::session::Subject;
use super::suspects::Summary;
use crate::packet::{Heading, Message};
use crate::{DangerousPolicy, Reason, Verdict};

/// What is hidden in a packet to the router.
#[derive(Clone, Copy)]
enum Hidden {
    /// It may be a tunnel, an ICMP error or neighbour discovery.
    Protocol,
    /// It is ICMP, and may be an error about any session of its family.
    Quote,
    /// A tunnel's first fragment ends before the inner packet's ports.
    InnerPorts,
}

impl Case<'_> {
    #[inline(always)]
    pub(super) fn hiding(&self) -> Option<Verdict> {
        match (self.hidden_ports(), self.hidden_headers()) {
            (Some(ports), Some(headers)) => Some(ports.or_harsher(headers)),
            (ports, headers) => ports.or(headers),
        }
    }

    /// RFC 1858 §3: a packet with a session's two addresses meets that session's objections, whatever its ports
    /// turn out to be. It is never Trusted.
    #[inline(always)]
    fn hidden_ports(&self) -> Option<Verdict> {
        let Relation::PortsHidden(session) = self.relation else { return None };
        Some(self.before(session, Subject::hidden_or_error(self.packet.message)).objection()?.of(session.id))
    }

    /// RFC 7112 §5: a tunnel or an ICMP error reaches a session from any source address, so a packet that hides
    /// whether it is one gets the strictest policy of the sessions that it might be for.
    #[inline(always)]
    fn hidden_headers(&self) -> Option<Verdict> {
        let hidden = self.hidden()?;
        (!self.is_above_suspicion(hidden)).then(|| self.dangerous(Reason::HiddenHeaders, self.policy_for(hidden)))
    }

    #[inline(always)]
    fn hidden(&self) -> Option<Hidden> {
        match (self.packet.flow.transport, self.packet.message) {
            _ if self.packet.heading == Heading::Beyond => None,
            (_, Message::IcmpError { .. }) if self.packet.budget == 0 => Some(Hidden::Quote),
            _ if self.packet.budget == 0 => Some(Hidden::Protocol),
            // The router gets no more of it than there is here.
            _ if !self.path.continues => None,
            (Transport::Hidden, _) => Some(Hidden::Protocol),
            (_, Message::CutIcmp) => Some(Hidden::Quote),
            (_, Message::IcmpError { .. }) if self.may_hide_last_stop() => Some(Hidden::Quote),
            (Transport::PortsHidden { .. }, _) if self.path.is_tunnelled() => Some(Hidden::InnerPorts),
            _ => None,
        }
    }

    /// RFC 8754 §5.4: a routing header in the rest of a quote's chain could name any peer.
    fn may_hide_last_stop(&self) -> bool {
        self.family() == Family::V6 && self.packet.quote.transport == Transport::Hidden
    }

    /// RFC 5082 §5.3: TTL 255 shows a neighbour, but not that it came the way that a session is bound to.
    fn is_above_suspicion(&self, hidden: Hidden) -> bool {
        Origin::of(self.path, self.packet.ttl).is_adjacent() && !self.might_be_for(hidden).is_bound_elsewhere(self.path)
    }

    fn policy_for(&self, hidden: Hidden) -> DangerousPolicy {
        let (strictest, default) = (self.might_be_for(hidden).strictest, self.suspects.default_policy);
        match (hidden, self.relation) {
            (Hidden::InnerPorts, Relation::PortsHidden(session) | Relation::OwnSide(session)) => {
                session.policy.dangerous
            }
            (Hidden::InnerPorts, _) => default,
            (Hidden::Protocol, _) if self.family() == Family::V6 && !self.path.is_tunnelled() => {
                strictest.stricter(default)
            }
            (Hidden::Protocol | Hidden::Quote, _) => strictest,
        }
    }

    fn might_be_for(&self, hidden: Hidden) -> &Summary {
        match hidden {
            Hidden::Protocol => &self.suspects.all,
            Hidden::Quote | Hidden::InnerPorts => &self.suspects.of_family[self.family() as usize],
        }
    }

    fn family(&self) -> Family {
        self.packet.flow.source.family()
    }
}
