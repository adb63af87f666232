//! The verdict table for one IP packet. The first row that applies decides.

use hopguard_packet::{Transport, Ttl};

use super::{MALFORMED, Message, Packet, Path, dangerous};
use crate::table::{Direction, Match};
use crate::{Class, IcmpErrors, Lane, Policy, Reason, SessionId, Table, TcpResets, Verdict};

impl Table {
    #[inline(never)]
    pub(super) fn packet(&self, packet: &Packet, path: &Path) -> Verdict {
        let verdict = self.rows(packet, path);
        // Inside a first fragment, a packet's length is bound to run past the frame.
        let malformed = packet.overlong && !(path.continues && path.depth > 0);
        if malformed && verdict.class() != Class::Dangerous { MALFORMED } else { verdict }
    }

    #[inline(always)]
    fn rows(&self, packet: &Packet, path: &Path) -> Verdict {
        let Packet { flow, message, quote, ttl, ends_here, .. } = packet;
        let mut found = None;
        if *ends_here {
            // An ICMP error that is itself a session's packet is judged as any other.
            let own = if *message == Message::Reset { Message::Reset } else { Message::Ordinary };
            let find = |flow, direction, message| {
                let severity = |policy: &Policy| severity(policy, message, packet, path);
                self.peers.find(flow, direction, path, &severity).map(|found| (found, message))
            };
            found = find(flow, Direction::FromPeer, own);
            if found.is_none() && matches!(message, Message::IcmpError { .. }) {
                found = find(quote, Direction::ToPeer, *message);
            }
        }
        if let Some(verdict) = found.and_then(|(found, message)| in_session(found, message, packet, path)) {
            return verdict;
        }
        let unknown = |reason| Verdict::new(reason, packet.unknown_lane(path), path.lowest(*ttl));
        if found.is_none()
            && self.is_routers(flow.source)
            && let Some(own) = self.sent_in(packet, path)
        {
            return dangerous(Verdict { session: Some(own.id), ..unknown(Reason::OwnSide) }, own.policy.dangerous);
        }
        // What the router will read on and we could not may be a tunnel or an ICMP error, and either
        // reaches a session from any source address.
        let hides_more = flow.transport == Transport::Hidden
            || (flow.transport.is_hidden() && path.depth > 0)
            || (*ends_here && *message == Message::CutIcmp);
        let chain_too_long = *ends_here && packet.budget == 0;
        let may_be_remote = !path.is_direct() || *ttl < Ttl::MAX;
        if (chain_too_long || (hides_more && path.continues)) && may_be_remote {
            return dangerous(unknown(Reason::HiddenHeaders), self.dangerous);
        }
        if *message == Message::NeighbourDiscovery && path.depth == 0 && (*ends_here || path.lowest(*ttl) <= Ttl(1)) {
            if path.lowest(*ttl) < Ttl::MAX {
                return dangerous(Verdict { session: Some(SessionId::ND), ..unknown(Reason::LowTtl) }, self.dangerous);
            }
            if path.is_direct() {
                let verdict = Verdict::new(Reason::NeighbourDiscovery, Lane::OnLink, *ttl);
                return Verdict { session: Some(SessionId::ND), ..verdict };
            }
        }
        match sessionless(*ends_here, path.lowest(*ttl), packet.unknown_lane(path)) {
            // A router forwards nothing out of a tunnel that it does not have: the frame goes to its CPU.
            Verdict { lane: Lane::Transit, .. } if path.in_strangers_tunnel => unknown(Reason::UndeclaredTunnel),
            verdict => verdict,
        }
    }
}

/// The last rows of the table: transit, or Unknown in `lane`.
#[inline]
pub(crate) const fn sessionless(ends_here: bool, ttl: Ttl, lane: Lane) -> Verdict {
    match (ends_here, lane) {
        (false, _) if ttl.0 > 1 => Verdict::new(Reason::Transit, Lane::Transit, ttl),
        (false, _) => Verdict::new(Reason::Expiring, lane, ttl),
        (true, Lane::OnLink) => Verdict::new(Reason::OnLink, lane, ttl),
        (true, _) => Verdict::new(Reason::NoSession, lane, ttl),
    }
}

/// How harshly a session would treat a packet that hides whether it is that session's.
fn severity(policy: &Policy, message: Message, packet: &Packet, path: &Path) -> u8 {
    match in_session(Match { policy, id: SessionId::ND, certain: false }, message, packet, path) {
        None => 0,
        Some(verdict) if verdict.class() != Class::Dangerous => 1,
        Some(verdict) => 2 + u8::from(verdict.lane == Lane::Dangerous) + u8::from(!verdict.action.delivers()),
    }
}

/// `None` if the session has no objection but cannot vouch for a packet that was not read in full.
#[inline(always)]
fn in_session(found: Match<'_>, message: Message, packet: &Packet, path: &Path) -> Option<Verdict> {
    let policy = found.policy;
    let (ttl, objection) = path.judge(policy, packet.ttl);
    let reason = match (objection, message) {
        (None, _) if !found.certain => return None,
        (None, Message::IcmpError { .. }) => Reason::RelatedTtlOk,
        (None, _) => Reason::TtlOk,
        (Some(Reason::LowTtl), Message::IcmpError { too_big }) => match policy.icmp_errors {
            IcmpErrors::Unknown => Reason::AllowedIcmpError,
            IcmpErrors::AllowPmtu if too_big => Reason::AllowedIcmpError,
            _ => Reason::LowTtlIcmpError,
        },
        (Some(Reason::LowTtl), Message::Reset) => match policy.tcp_resets {
            TcpResets::Unknown => Reason::AllowedReset,
            TcpResets::Check => Reason::LowTtlReset,
        },
        (Some(Reason::LowTtl), Message::Ordinary) if !found.certain => Reason::HiddenPorts,
        (Some(objection), _) => objection,
    };
    let verdict = Verdict { session: Some(found.id), ..Verdict::new(reason, packet.unknown_lane(path), ttl) };
    Some(match reason.class() {
        Class::Trusted => Verdict { lane: Lane::Trusted, ..verdict },
        Class::Dangerous => dangerous(verdict, policy.dangerous),
        Class::Unknown | Class::Transit => verdict,
    })
}
