//! The main table: the verdict on one IP packet. The first row that applies decides.

use hopguard_packet::Ttl;

use super::case::{Case, Relation};
use super::origin::Origin;
use super::session::Subject;
use crate::packet::Message;
use crate::{Lane, Reason, SessionId, Verdict};

impl Case<'_> {
    #[inline(always)]
    pub(crate) fn verdict(&self) -> Verdict {
        (self.hiding())
            .or_else(|| self.in_session())
            .or_else(|| self.related_message())
            .or_else(|| self.own_side())
            .or_else(|| self.neighbour_discovery())
            .unwrap_or_else(|| self.sessionless.rows().first().at(self.ttl()))
    }

    /// RFC 5082 §3: a session's packet is Trusted or Dangerous, as that session says.
    #[inline(always)]
    fn in_session(&self) -> Option<Verdict> {
        let Relation::InSession(session) = self.relation else { return None };
        Some(self.before(session, Subject::own(self.packet.message)).verdict().of(session.id))
    }

    /// RFC 5082 §3, §6.1: a session judges an ICMP error about it by the error's own TTL, never the quoted one.
    #[inline(always)]
    fn related_message(&self) -> Option<Verdict> {
        let Relation::Related(session) = self.relation else { return None };
        Some(self.before(session, Subject::hidden_or_error(self.packet.message)).verdict().of(session.id))
    }

    /// RFC 5082 §3 has the router's side sent at 255. A router that forwarded a forgery of it would get that raised.
    #[inline(always)]
    fn own_side(&self) -> Option<Verdict> {
        let Relation::OwnSide(session) = self.relation else { return None };
        Some(self.dangerous(Reason::OwnSide, session.policy.dangerous).of(session.id))
    }

    /// RFC 4861 §6.1, §7.1, §8.1: neighbour discovery has its own check for 255. A label's 255 proves nothing.
    #[inline(always)]
    fn neighbour_discovery(&self) -> Option<Verdict> {
        if self.packet.message != Message::NeighbourDiscovery
            || self.path.is_tunnelled()
            || self.sessionless.is_addressed_beyond()
        {
            return None;
        }
        let verdict = match self.ttl() {
            ttl if Origin::of(self.path, ttl).is_adjacent() => {
                Verdict::new(Reason::NeighbourDiscovery, Lane::OnLink, ttl)
            }
            Ttl::MAX => return None,
            _ => self.dangerous(Reason::LowTtl, self.suspects.default_policy),
        };
        Some(verdict.of(SessionId::ND))
    }
}
