//! The verdict table for one IP packet. The first row that applies decides.

use hopguard_packet::{Address, Icmp, Ip, Transport, Ttl, Upper, tcp_flag};

use super::{MALFORMED, Path, dangerous};
use crate::table::Match;
use crate::{Class, IcmpErrors, Lane, Policy, Reason, SessionId, Table, TcpResets, Verdict};

/// The two fields that decide where a packet of no session goes.
#[derive(Clone, Copy)]
pub(crate) struct Heading {
    pub(crate) destination: Address,
    pub(crate) ttl: Ttl,
}

impl Heading {
    #[inline]
    pub(crate) fn of(ip: &Ip<'_>) -> Self {
        Self { destination: ip.destination, ttl: ip.ttl }
    }

    /// Whether no remote sender can produce the packet, given that it is not labelled or tunnelled.
    #[inline]
    pub(crate) fn is_on_link(self) -> bool {
        self.ttl == Ttl::MAX || self.destination.is_link_scoped()
    }

    #[inline]
    pub(crate) fn unknown_lane(self, path: &Path) -> Lane {
        if path.is_direct() && self.is_on_link() { Lane::OnLink } else { Lane::Unknown }
    }
}

/// How a packet belongs to a session.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Message {
    Packet,
    Reset,
    IcmpError { too_big: bool },
}

impl Table {
    pub(super) fn packet(&self, ip: &Ip<'_>, path: &Path) -> Verdict {
        let verdict = self.rows(ip, path);
        // Inside a first fragment, a packet's length is bound to run past the frame.
        let malformed = ip.overlong && !(path.continues && path.depth > 0);
        if malformed && verdict.class() != Class::Dangerous { MALFORMED } else { verdict }
    }

    #[inline]
    fn rows(&self, ip: &Ip<'_>, path: &Path) -> Verdict {
        let heading = Heading::of(ip);
        let transport = Transport::of(ip.upper);
        let icmp = Icmp::of(ip);
        let ends_here = self.ends_here(ip.destination);
        let objects = |policy: &Policy| path.judge(policy, ip.ttl).1.is_some();
        let mut hides_more = transport == Transport::Hidden || (transport.is_hidden() && path.depth > 0);

        let mut found = None;
        if ends_here {
            let is_reset = ip.upper.and_then(Upper::tcp_flags).is_some_and(|flags| flags & tcp_flag::RST != 0);
            let message = if is_reset { Message::Reset } else { Message::Packet };
            found = self.peers.find(ip.source, ip.destination, transport, path, objects).map(|found| (found, message));
            match icmp {
                Some(Icmp::Error { too_big, quote }) if found.is_none() => {
                    match Ip::quoted(ip.source.family(), quote, ip.budget) {
                        Ok(quoted) => {
                            let quoted_transport = Transport::of(quoted.upper);
                            found =
                                (self.peers.find(quoted.destination, quoted.source, quoted_transport, path, objects))
                                    .map(|found| (found, Message::IcmpError { too_big }));
                        }
                        Err(_) => hides_more = true,
                    }
                }
                Some(Icmp::Cut) => hides_more = true,
                _ => {}
            }
        }
        if let Some(verdict) = found.and_then(|(found, message)| in_session(found, message, heading, path)) {
            return verdict;
        }
        if found.is_none()
            && self.is_routers(ip.source)
            && let Some(own) = self.sent_in(ip, path)
        {
            let verdict = Verdict::new(Reason::OwnSide, heading.unknown_lane(path), path.lowest(ip.ttl));
            return dangerous(Verdict { session: Some(own.id), ..verdict }, own.policy.dangerous);
        }
        // What the router will read on and we could not may be a tunnel or an ICMP error, and either
        // reaches a session from any source address.
        let chain_too_long = ends_here && ip.budget == 0;
        let may_be_remote = !path.is_direct() || ip.ttl < Ttl::MAX;
        if (chain_too_long || (hides_more && path.continues)) && may_be_remote {
            return self.suspect(Reason::HiddenHeaders, heading, path);
        }
        if matches!(icmp, Some(Icmp::NeighbourDiscovery))
            && path.depth == 0
            && (ends_here || path.lowest(ip.ttl) <= Ttl(1))
        {
            if path.lowest(ip.ttl) < Ttl::MAX {
                return Verdict { session: Some(SessionId::ND), ..self.suspect(Reason::LowTtl, heading, path) };
            }
            if path.is_direct() {
                let verdict = Verdict::new(Reason::NeighbourDiscovery, Lane::OnLink, ip.ttl);
                return Verdict { session: Some(SessionId::ND), ..verdict };
            }
        }
        sessionless(ends_here, path.lowest(ip.ttl), heading.unknown_lane(path))
    }

    /// Dangerous, though of no configured session.
    pub(super) fn suspect(&self, reason: Reason, heading: Heading, path: &Path) -> Verdict {
        dangerous(Verdict::new(reason, heading.unknown_lane(path), path.lowest(heading.ttl)), self.dangerous)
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

/// `None` if the session has no objection but cannot vouch for a packet that was not read in full.
#[inline]
fn in_session(found: Match<'_>, message: Message, heading: Heading, path: &Path) -> Option<Verdict> {
    let policy = found.policy;
    let (ttl, objection) = path.judge(policy, heading.ttl);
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
        (Some(Reason::LowTtl), Message::Packet) if !found.certain => Reason::HiddenPorts,
        (Some(objection), _) => objection,
    };
    let verdict = Verdict { session: Some(found.id), ..Verdict::new(reason, heading.unknown_lane(path), ttl) };
    Some(match reason.class() {
        Class::Trusted => Verdict { lane: Lane::Trusted, ..verdict },
        Class::Dangerous => dangerous(verdict, policy.dangerous),
        Class::Unknown | Class::Transit => verdict,
    })
}
