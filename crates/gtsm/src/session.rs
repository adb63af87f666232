//! What the operator asks for: sessions and their policies.

use std::num::NonZeroU32;
use std::sync::Arc;

use hopguard_packet::wrapping::udp::UdpTunnel;
use hopguard_packet::{Address, Family, Prefix, Ttl, Vlans};

use crate::{BuiltinService, CustomService, Protocol, named_enum};

/// A session's index in one [`Table`](crate::Table). It means nothing in another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(transparent)]
pub struct SessionId(NonZeroU32);

impl SessionId {
    /// The built-in session for IPv6 neighbour discovery.
    pub const ND: Self = Self(NonZeroU32::MIN);
    pub const ND_NAME: &'static str = "nd";

    /// Counts from zero, which is [`Self::ND`], for indexing per-session state.
    #[inline]
    pub fn index(self) -> usize {
        self.0.get() as usize - 1
    }

    pub(crate) fn at(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }

    #[inline]
    pub(crate) fn from_bits(bits: u32) -> Option<Self> {
        NonZeroU32::new(bits).map(Self)
    }

    pub(crate) fn bits(self) -> u32 {
        self.0.get()
    }
}

/// A link's index in the configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LinkId(pub u8);

named_enum! {
    /// What becomes of a Dangerous packet.
    #[derive(Default)]
    pub enum DangerousPolicy {
        /// The lowest lane.
        #[default]
        Deprioritize = "deprioritize",
        Drop = "drop",
        /// Classed and counted as Dangerous, handled as Unknown.
        Monitor = "monitor",
    }
}

impl DangerousPolicy {
    pub(crate) fn strictness(self) -> u8 {
        match self {
            Self::Monitor => 0,
            Self::Deprioritize => 1,
            Self::Drop => 2,
        }
    }

    pub(crate) fn stricter(self, other: Self) -> Self {
        std::cmp::max_by_key(self, other, |policy| policy.strictness())
    }
}

named_enum! {
    /// Which low-TTL ICMP errors are Unknown rather than Dangerous (RFC 5082 §6.1).
    #[derive(Default)]
    pub enum IcmpErrors {
        #[default]
        Check = "check",
        AllowPmtu = "allow-pmtu",
        Unknown = "unknown",
    }
}

named_enum! {
    /// Whether a low-TTL reset is Dangerous or Unknown.
    #[derive(Default)]
    pub enum TcpResets {
        #[default]
        Check = "check",
        Unknown = "unknown",
    }
}

named_enum! {
    /// Which TTL of a labelled packet is judged (RFC 5082 §5.2.2).
    #[derive(Default)]
    pub enum MplsModel {
        /// The lower of the top label's and the IP header's.
        #[default]
        Both = "both",
        /// The IP header's TTL.
        Pipe = "pipe",
        /// The top label's TTL.
        Uniform = "uniform",
        Deny = "deny",
    }
}

named_enum! {
    /// Whether the router's packets are raised to TTL 255.
    #[derive(Default)]
    pub enum SendPolicy {
        #[default]
        Set = "set",
        Keep = "keep",
    }
}

named_enum! {
    /// What becomes of fragments to the router (RFC 5082 §5.4).
    #[derive(Default)]
    pub enum FragmentMode {
        #[default]
        Pass = "pass",
        Verify = "verify",
        Drop = "drop",
    }
}

named_enum! {
    /// What a session's addresses are on another link or VLAN, or under a VPN's label.
    #[derive(Default)]
    #[doc(hidden)]
    pub enum Elsewhere {
        #[default]
        Dangerous = "dangerous",
        /// They are another VRF's.
        Ignore = "ignore",
    }
}

named_enum! {
    /// What becomes of a packet for an address in the router's subnets that has not been heard from (RFC 6583).
    #[derive(Default)]
    #[doc(hidden)]
    pub enum Unresolved {
        #[default]
        Transit = "transit",
        Share = "share",
    }
}

/// Where a session's packets must arrive (RFC 5082 §5.2, §5.3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Binding {
    /// `None` is any link.
    pub link: Option<LinkId>,
    /// `None` is any VLAN, or none.
    pub vlans: Option<Vlans>,
    /// The outer source. `None` is outside every tunnel.
    pub tunnel: Option<Address>,
}

/// Everything about a session but its name and addresses. Many sessions share one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Policy {
    pub services: Vec<Protocol>,
    pub min_ttl: Ttl,
    pub binding: Binding,
    pub dangerous: DangerousPolicy,
    pub icmp_errors: IcmpErrors,
    pub tcp_resets: TcpResets,
    pub mpls: MplsModel,
    pub send: SendPolicy,
    /// Trusted packets per second.
    pub rate: Option<u32>,
    #[doc(hidden)]
    pub elsewhere: Elsewhere,
}

impl Policy {
    /// An adjacent peer, with every other setting at its default.
    pub fn new(services: Vec<Protocol>) -> Self {
        Self {
            services,
            min_ttl: Ttl::MAX,
            binding: Binding::default(),
            dangerous: DangerousPolicy::default(),
            icmp_errors: IcmpErrors::default(),
            tcp_resets: TcpResets::default(),
            mpls: MplsModel::default(),
            send: SendPolicy::default(),
            rate: None,
            elsewhere: Elsewhere::default(),
        }
    }
}

/// A GTSM-enabled protocol session. A local of another family than the peer's never matches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Session {
    pub name: String,
    pub peer: Prefix,
    pub locals: Arc<[Prefix]>,
    pub policy: Arc<Policy>,
}

/// All that a [`Table`](crate::Table) is built from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rules {
    /// The router's addresses. Without any, nothing is transit.
    pub router_addresses: Vec<Prefix>,
    /// The far ends of the router's tunnels. Only these and the sessions' own can carry transit.
    pub router_tunnels: Vec<Prefix>,
    /// The subnets that the router is connected to.
    #[doc(hidden)]
    pub router_subnets: Vec<Prefix>,
    #[doc(hidden)]
    pub unresolved: Unresolved,
    /// The UDP ports on which the router ends tunnels.
    #[doc(hidden)]
    pub router_opens: Vec<UdpTunnel>,
    /// The built-in services that the file gives a rate, and the optional ones that it marks as `builtin`.
    #[doc(hidden)]
    pub capped_builtins: Vec<BuiltinService>,
    pub sessions: Vec<Session>,
    /// The custom services, of which the first that fits a frame takes it.
    pub services: Vec<CustomService>,
    pub fragments: FragmentMode,
    /// The policy for Dangerous packets of no configured session, such as low-TTL neighbour discovery.
    pub dangerous: DangerousPolicy,
    /// For each family, the list that the sessions with no `local` of their own share as their `locals`.
    #[doc(hidden)]
    pub default_locals: [Option<Arc<[Prefix]>>; 2],
}

impl Rules {
    /// Returns a test of whether a session's `locals` stand for the router's addresses, whatever those become.
    pub(crate) fn has_routers_locals(&self) -> impl Fn(&Session) -> bool {
        let lists = [Family::V4, Family::V6].map(|family| {
            let addresses = self.router_addresses.iter().filter(|address| address.family() == family);
            self.default_locals[family as usize].as_ref().filter(|list| list.iter().eq(addresses))
        });
        move |session| lists[session.peer.family() as usize].is_some_and(|list| Arc::ptr_eq(list, &session.locals))
    }
}
