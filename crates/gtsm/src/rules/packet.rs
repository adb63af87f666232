//! The main table: the verdict on one IP packet. The first row that applies decides.

use hopguard_packet::Ttl;

use super::case::{Case, Relation};
use super::session::Subject;
use super::wrapping;
use crate::packet::{Heading, Message};
use crate::{Lane, Reason, SessionId, Verdict};

/// The verdicts of the rows that the vector stages settle too, but for their TTL.
pub(crate) const TRANSIT: Verdict = Verdict::new(Reason::Transit, Lane::Transit, Ttl(0));
pub(crate) const EXPIRING: Verdict = Verdict::new(Reason::Expiring, Lane::Unknown, Ttl(0));
pub(crate) const ON_LINK: Verdict = Verdict::new(Reason::OnLink, Lane::OnLink, Ttl(0));
pub(crate) const NO_SESSION: Verdict = Verdict::new(Reason::NoSession, Lane::Unknown, Ttl(0));

/// A router does not forward a packet that comes with this TTL or less, but hands it to its CPU (RFC 1812 §5.3.1).
pub(crate) const LAST_HOP: Ttl = Ttl(1);

impl Case<'_> {
    #[inline(always)]
    pub(crate) fn verdict(&self) -> Verdict {
        let verdict = (self.hiding())
            .or_else(|| self.in_session())
            .or_else(|| self.related_message())
            .or_else(|| self.own_side())
            .or_else(|| self.undeclared_tunnel())
            .or_else(|| self.transit())
            .or_else(|| self.neighbour_discovery())
            .or_else(|| self.expiring())
            .or_else(|| self.on_link())
            .unwrap_or_else(|| self.no_session());
        wrapping::unless_overlong(verdict, self.packet, self.path)
    }

    /// RFC 5082 §3: a session's packet is Trusted or Dangerous, as that session says.
    #[inline(always)]
    fn in_session(&self) -> Option<Verdict> {
        let Relation::InSession(session) = self.relation else { return None };
        Some(self.before(session, Subject::own(self.packet.message)).verdict().of(session.id))
    }

    /// RFC 5082 §3, §6.1: so is an ICMP error about it, by the error's own TTL and never the quoted one.
    #[inline(always)]
    fn related_message(&self) -> Option<Verdict> {
        let Relation::Related(session) = self.relation else { return None };
        Some(self.before(session, Subject::unread_or_error(self.packet.message)).verdict().of(session.id))
    }

    /// RFC 5082 §3 has the router's side sent at 255. A router that forwarded a forgery of it would get that raised.
    #[inline(always)]
    fn own_side(&self) -> Option<Verdict> {
        let Relation::OwnSide(session) = self.relation else { return None };
        Some(self.dangerous(Reason::OwnSide, session.policy.dangerous).of(session.id))
    }

    /// RFC 5082 §5.2.1: a router forwards nothing out of a tunnel that it does not have, so this goes to its CPU.
    #[inline(always)]
    fn undeclared_tunnel(&self) -> Option<Verdict> {
        self.transit().filter(|_| self.path.in_strangers_tunnel)?;
        Some(Verdict::new(Reason::UndeclaredTunnel, Lane::Unknown, self.ttl()))
    }

    /// RFC 5082 §1: GTSM guards the control plane, which this never reaches.
    #[inline(always)]
    fn transit(&self) -> Option<Verdict> {
        transit(self.packet.heading, self.ttl())
    }

    /// RFC 4861 §6.1, §7.1, §8.1: neighbour discovery has its own check for 255. A label's 255 proves nothing.
    #[inline(always)]
    fn neighbour_discovery(&self) -> Option<Verdict> {
        if self.packet.message != Message::NeighbourDiscovery || self.path.is_tunnelled() {
            return None;
        }
        let verdict = match self.ttl() {
            Ttl::MAX if self.path.is_direct() => Verdict::new(Reason::NeighbourDiscovery, Lane::OnLink, Ttl::MAX),
            Ttl::MAX => return None,
            _ => self.dangerous(Reason::LowTtl, self.suspects.default_policy),
        };
        Some(verdict.of(SessionId::ND))
    }

    /// RFC 1812 §5.3.1: what is not for the router and is not transit has run out of TTL.
    #[inline(always)]
    fn expiring(&self) -> Option<Verdict> {
        (self.packet.heading == Heading::Beyond).then(|| EXPIRING.at(self.ttl()))
    }

    /// RFC 5082 §3: Unknown, but no remote sender can have made it.
    #[inline(always)]
    fn on_link(&self) -> Option<Verdict> {
        (self.unknown_lane() == Lane::OnLink).then(|| ON_LINK.at(self.ttl()))
    }

    /// RFC 5082 §3: Unknown.
    #[inline(always)]
    fn no_session(&self) -> Verdict {
        NO_SESSION.at(self.ttl())
    }
}

/// The transit row, for the fast paths that can rule out the rows above it.
#[inline(always)]
pub(crate) fn transit(heading: Heading, ttl: Ttl) -> Option<Verdict> {
    (heading == Heading::Beyond && ttl > LAST_HOP).then_some(TRANSIT.at(ttl))
}
