//! What the receiving rules say of a frame.

use hopguard_packet::Ttl;

use crate::{DangerousPolicy, SessionId, named_enum};

named_enum! {
    /// The judgement of RFC 5082 §3, or transit: not for the control plane.
    pub enum Class {
        Trusted = "trusted",
        Unknown = "unknown",
        Dangerous = "dangerous",
        Transit = "transit",
    }
}

named_enum! {
    /// A pool of resources on the way to the router.
    pub enum Lane {
        Trusted = "trusted",
        /// Frames that no remote sender can produce.
        OnLink = "on_link",
        Unknown = "unknown",
        Dangerous = "dangerous",
        Transit = "transit",
    }
}

named_enum! {
    /// Why a frame has its class.
    #[non_exhaustive]
    pub enum Reason {
        TtlOk = "ttl_ok",
        RelatedTtlOk = "related_ttl_ok",
        NeighbourDiscovery = "neighbour_discovery",
        Transit = "transit",
        NotIp = "not_ip",
        Malformed = "malformed",
        /// A capture's snap length cut the frame.
        Snapped = "snapped",
        OnLink = "on_link",
        NoSession = "no_session",
        Expiring = "expiring",
        Fragment = "fragment",
        AllowedReset = "allowed_reset",
        AllowedIcmpError = "allowed_icmp_error",
        LowTtl = "low_ttl",
        LowTtlReset = "low_ttl_reset",
        LowTtlIcmpError = "low_ttl_icmp_error",
        HiddenPorts = "hidden_ports",
        HiddenHeaders = "hidden_headers",
        WrongLink = "wrong_link",
        WrongVlan = "wrong_vlan",
        Tunnelled = "tunnelled",
        OutsideTunnel = "outside_tunnel",
        TunnelTooDeep = "tunnel_too_deep",
        MplsDenied = "mpls_denied",
        OwnSide = "own_side",
        FragmentOverlap = "fragment_overlap",
        FragmentInvalid = "fragment_invalid",
        FragmentTimeout = "fragment_timeout",
        FragmentEvicted = "fragment_evicted",
        /// The frame is unread. [`Table::classify`](crate::Table::classify) never says so, since it reads every frame.
        Overload = "overload",
        UndeclaredTunnel = "undeclared_tunnel",
        Punted = "punted",
        Unresolved = "unresolved",
    }
}

impl Reason {
    #[inline]
    pub const fn class(self) -> Class {
        match self {
            Self::TtlOk | Self::RelatedTtlOk | Self::NeighbourDiscovery => Class::Trusted,
            Self::Transit => Class::Transit,
            Self::NotIp
            | Self::Malformed
            | Self::Snapped
            | Self::OnLink
            | Self::NoSession
            | Self::Expiring
            | Self::Fragment
            | Self::UndeclaredTunnel
            | Self::Punted
            | Self::Unresolved
            | Self::AllowedReset
            | Self::AllowedIcmpError => Class::Unknown,
            _ => Class::Dangerous,
        }
    }

    /// False if no verdict with this reason names a session.
    #[inline]
    pub const fn can_have_session(self) -> bool {
        !matches!(
            self,
            Self::Transit
                | Self::NotIp
                | Self::Malformed
                | Self::OnLink
                | Self::NoSession
                | Self::Expiring
                | Self::Fragment
                | Self::Overload
                | Self::UndeclaredTunnel
                | Self::Punted
                | Self::Unresolved
        )
    }

    /// The reason in a few plain words.
    pub const fn meaning(self) -> &'static str {
        match self {
            Self::TtlOk => "a session's packet with a good TTL",
            Self::RelatedTtlOk => "an ICMP error about a session, with a good TTL",
            Self::NeighbourDiscovery => "IPv6 neighbour discovery at hop limit 255",
            Self::Transit => "not for the router itself",
            Self::NotIp => "not IP: ARP, LACP, LLDP, IS-IS and the like",
            Self::Malformed => "a header is cut short or contradicts itself",
            Self::Snapped => "the capture's snap length ends within its headers",
            Self::OnLink => "in no session, but can only have come from the link",
            Self::NoSession => "in no session",
            Self::Expiring => "transit whose TTL runs out at the router",
            Self::Fragment => "part of a datagram whose other parts are unchecked",
            Self::AllowedReset => "a low-TTL reset that tcp_resets allows",
            Self::AllowedIcmpError => "a low-TTL ICMP error that icmp_errors allows",
            Self::LowTtl => "a session's packet below its min_ttl",
            Self::LowTtlReset => "a TCP reset below the session's min_ttl",
            Self::LowTtlIcmpError => "an ICMP error about a session, below its min_ttl",
            Self::HiddenPorts => "a session's addresses, a low TTL, and no readable ports",
            Self::HiddenHeaders => "may hide a session's packet or an error about one",
            Self::WrongLink => "a session's packet on another link than its own",
            Self::WrongVlan => "a session's packet on another VLAN than its own",
            Self::Tunnelled => "a session's packet in a tunnel that is not its own",
            Self::OutsideTunnel => "a session's packet outside its tunnel",
            Self::TunnelTooDeep => "tunnels nested more than four deep",
            Self::MplsDenied => "a labelled packet of a session with mpls = \"deny\"",
            Self::OwnSide => "the router's own side of a session, from the wire",
            Self::FragmentOverlap => "a datagram that overlaps itself",
            Self::FragmentInvalid => "a datagram that is too large or cannot be verified",
            Self::FragmentTimeout => "a datagram that was never completed",
            Self::FragmentEvicted => "a datagram that the fragment buffer had no room for",
            Self::Overload => "remote, costly to read, and left unread so as to keep up",
            Self::UndeclaredTunnel => "would be transit, but router.tunnels does not list its tunnel",
            Self::Punted => "for someone else, but its options or labels call on the router's CPU",
            Self::Unresolved => "for a host in router.subnets that has not been heard from",
        }
    }
}

/// What to do with a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Action {
    Deliver,
    /// Deliver, within the rate for fragments.
    DeliverFragment,
    /// `dangerous = "drop"`, or left unread under overload.
    DropDangerous,
    /// `fragments.mode = "drop"`, or a datagram that `verify` discards.
    DropFragment,
}

impl Action {
    #[inline]
    pub fn delivers(self) -> bool {
        matches!(self, Self::Deliver | Self::DeliverFragment)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C, align(8))]
pub struct Verdict {
    pub session: Option<SessionId>,
    pub reason: Reason,
    /// For a dropped frame, the lane it would have had.
    pub lane: Lane,
    pub action: Action,
    pub(crate) ttl: Ttl,
}

impl Verdict {
    #[inline]
    pub(crate) const fn new(reason: Reason, lane: Lane, ttl: Ttl) -> Self {
        Self { session: None, reason, lane, action: Action::Deliver, ttl }
    }

    /// A verdict whose TTL is still to be filled in, or that has none.
    #[inline(always)]
    pub(crate) const fn row(reason: Reason, lane: Lane) -> Self {
        Self::new(reason, lane, Ttl(0))
    }

    #[inline(always)]
    pub(crate) const fn at(self, ttl: Ttl) -> Self {
        Self { ttl, ..self }
    }

    #[inline(always)]
    pub(crate) const fn of(self, session: SessionId) -> Self {
        Self { session: Some(session), ..self }
    }

    /// Applies a policy to a Dangerous verdict that is in the lane it would have as Unknown.
    #[inline(always)]
    pub(crate) const fn under(self, policy: DangerousPolicy) -> Self {
        match policy {
            DangerousPolicy::Deprioritize => Self { lane: Lane::Dangerous, ..self },
            DangerousPolicy::Drop => Self { lane: Lane::Dangerous, action: Action::DropDangerous, ..self },
            DangerousPolicy::Monitor => self,
        }
    }

    /// Takes the verdict out of the `on_link` lane, since a remote sender can have had a hand in its frame.
    pub(crate) fn off_link(self) -> Self {
        if self.lane == Lane::OnLink { Self { lane: Lane::Unknown, ..self } } else { self }
    }

    /// Orders verdicts from the kindest to the harshest.
    pub(crate) fn harshness(self) -> impl Ord + Copy {
        let class: u8 = match self.class() {
            Class::Trusted => 0,
            Class::Transit => 1,
            Class::Unknown => 2,
            Class::Dangerous => 3,
        };
        (class, !self.action.delivers(), self.lane)
    }

    pub(crate) fn or_harsher(self, other: Self) -> Self {
        if other.harshness() > self.harshness() { other } else { self }
    }

    /// A fragment that `verify` throws away, whatever the policy for Dangerous packets.
    pub(crate) const fn discard(reason: Reason, session: Option<SessionId>, ttl: Ttl) -> Self {
        Self { session, reason, lane: Lane::Dangerous, action: Action::DropFragment, ttl }
    }

    #[inline]
    pub const fn class(self) -> Class {
        self.reason.class()
    }

    /// The four bytes after `session`, as a little-endian machine lays them out.
    #[inline]
    pub(crate) const fn code(self) -> u32 {
        u32::from_le_bytes([self.reason as u8, self.lane as u8, self.action as u8, self.ttl.0])
    }

    /// The verdict with this [`Self::code`].
    #[inline]
    pub(crate) fn from_code(session: Option<SessionId>, code: u32) -> Self {
        const ACTIONS: [Action; 4] =
            [Action::Deliver, Action::DeliverFragment, Action::DropDangerous, Action::DropFragment];
        let [reason, lane, action, ttl] = code.to_le_bytes();
        let (reason, lane) = (Reason::ALL[usize::from(reason)], Lane::ALL[usize::from(lane)]);
        Self { session, reason, lane, action: ACTIONS[usize::from(action)], ttl: Ttl(ttl) }
    }

    /// The TTL that was judged, or zero if the frame had none to read.
    #[inline]
    pub fn ttl_or_zero(self) -> Ttl {
        self.ttl
    }

    /// The TTL that was judged, if the frame had one to read.
    #[inline]
    pub fn ttl(self) -> Option<Ttl> {
        let is_unread = matches!(self.reason, Reason::Malformed | Reason::Snapped | Reason::HiddenHeaders);
        let may_be_opaque =
            matches!(self.reason, Reason::NotIp | Reason::Transit | Reason::Punted | Reason::UndeclaredTunnel);
        (self.ttl != Ttl(0) || !(is_unread || may_be_opaque)).then_some(self.ttl)
    }
}
