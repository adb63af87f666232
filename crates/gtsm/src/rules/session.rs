//! What a session says of a packet that is its own, or about it. The first row that applies decides.

use hopguard_packet::Ttl;

use crate::packet::{Message, Packet};
use crate::path::Path;
use crate::{Binding, IcmpErrors, Lane, MplsModel, Policy, Reason, TcpResets, Verdict};

/// What the packet is to the session.
#[derive(Clone, Copy)]
pub(crate) enum Subject {
    Packet,
    Reset,
    IcmpError,
    /// "Fragmentation needed" or "packet too big".
    TooBig,
    /// It may be the session's, but its ports cannot be read.
    Hidden,
}

impl Subject {
    /// The subject of a packet that is itself the session's. An ICMP error is then a packet like any other.
    #[inline(always)]
    pub(crate) fn own(message: Message) -> Self {
        if message == Message::Reset { Self::Reset } else { Self::Packet }
    }

    /// The subject of a packet that is not known to be the session's own.
    #[inline(always)]
    pub(crate) fn hidden_or_error(message: Message) -> Self {
        match message {
            Message::IcmpError { too_big: true } => Self::TooBig,
            Message::IcmpError { too_big: false } => Self::IcmpError,
            _ => Self::Hidden,
        }
    }
}

/// One packet before one session.
pub(crate) struct SessionCase<'a> {
    pub(crate) policy: &'a Policy,
    pub(crate) subject: Subject,
    pub(crate) path: &'a Path,
    /// The TTL in the IP header.
    pub(crate) ttl: Ttl,
    /// The lane that the packet has if it is handled as Unknown.
    pub(crate) unknown_lane: Lane,
}

impl<'a> SessionCase<'a> {
    #[inline(always)]
    pub(crate) fn new(policy: &'a Policy, subject: Subject, packet: &Packet, path: &'a Path) -> Self {
        Self { policy, subject, path, ttl: packet.ttl, unknown_lane: packet.unknown_lane(path) }
    }

    /// The caller fills in the verdict's session.
    #[inline(always)]
    pub(crate) fn verdict(&self) -> Verdict {
        self.objection().unwrap_or_else(|| self.trusted())
    }

    /// The verdict, unless it is Trusted.
    #[inline(always)]
    pub(crate) fn objection(&self) -> Option<Verdict> {
        self.wrong_way().or_else(|| self.allowed_low()).or_else(|| self.low_ttl())
    }

    /// RFC 5082 §5.2, §5.3: on another link, in a tunnel or under a label, a TTL of 255 may be anyone's.
    #[inline(always)]
    fn wrong_way(&self) -> Option<Verdict> {
        let is_denied = self.policy.mpls == MplsModel::Deny && self.path.label.is_some();
        let reason = self.path.breach(&self.policy.binding).or(is_denied.then_some(Reason::MplsDenied))?;
        Some(self.unknown(reason).under(self.policy.dangerous))
    }

    /// RFC 5082 §6.1: an RFC 3682 peer, or a router on the path, sends related messages below the floor.
    #[inline(always)]
    fn allowed_low(&self) -> Option<Verdict> {
        let reason = match (self.subject, self.policy.tcp_resets, self.policy.icmp_errors) {
            _ if !self.is_low() => return None,
            (Subject::Reset, TcpResets::Unknown, _) => Reason::AllowedReset,
            (Subject::IcmpError | Subject::TooBig, _, IcmpErrors::Unknown) => Reason::AllowedIcmpError,
            (Subject::TooBig, _, IcmpErrors::AllowPmtu) => Reason::AllowedIcmpError,
            _ => return None,
        };
        Some(self.unknown(reason))
    }

    /// RFC 5082 §3: below the floor is Dangerous.
    #[inline(always)]
    fn low_ttl(&self) -> Option<Verdict> {
        let reason = match self.subject {
            Subject::Packet => Reason::LowTtl,
            Subject::Reset => Reason::LowTtlReset,
            Subject::IcmpError | Subject::TooBig => Reason::LowTtlIcmpError,
            Subject::Hidden => Reason::HiddenPorts,
        };
        self.is_low().then(|| self.unknown(reason).under(self.policy.dangerous))
    }

    /// RFC 5082 §3: the rest is Trusted.
    #[inline(always)]
    fn trusted(&self) -> Verdict {
        let reason = match self.subject {
            Subject::IcmpError | Subject::TooBig => Reason::RelatedTtlOk,
            _ => Reason::TtlOk,
        };
        Verdict::new(reason, Lane::Trusted, self.judged_ttl())
    }

    /// RFC 5082 §5.2.2: under labels, the session's model says which TTL counts.
    #[inline(always)]
    fn judged_ttl(&self) -> Ttl {
        match self.policy.mpls {
            MplsModel::Pipe => self.ttl,
            MplsModel::Uniform => self.path.label.unwrap_or(self.ttl),
            MplsModel::Both | MplsModel::Deny => self.path.lowest(self.ttl),
        }
    }

    #[inline(always)]
    fn is_low(&self) -> bool {
        self.judged_ttl() < self.policy.min_ttl
    }

    #[inline(always)]
    fn unknown(&self, reason: Reason) -> Verdict {
        Verdict::new(reason, self.unknown_lane, self.judged_ttl())
    }
}

impl Path {
    /// How this path breaks a session's binding (RFC 5082 §5.2, §5.3).
    #[inline(always)]
    pub(super) fn breach(&self, binding: &Binding) -> Option<Reason> {
        if !self.is_on(binding.link) {
            Some(Reason::WrongLink)
        } else if binding.vlans.is_some_and(|vlans| vlans != self.vlans) {
            Some(Reason::WrongVlan)
        } else if !self.is_tunnelled() {
            binding.tunnel.map(|_| Reason::OutsideTunnel)
        } else {
            (self.tunnel.is_none() || self.tunnel != binding.tunnel).then_some(Reason::Tunnelled)
        }
    }
}
