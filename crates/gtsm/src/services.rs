//! The kinds of Unknown and on-link traffic that get a share each.

use hopguard_packet::wrapping::WRAPPINGS;
use hopguard_packet::{Prefix, ethertype, protocol};

use crate::{Protocol, named_enum};

/// The most `[[service]]` tables with names of their own.
pub const MAX_CUSTOM_SERVICES: usize = 64;

named_enum! {
    /// A service that needs no configuration.
    #[non_exhaustive]
    pub enum BuiltinService {
        /// What a session under `dangerous = "monitor"` only counts.
        Monitor = "monitor",
        Expiring = "expiring",
        Malformed = "malformed",
        Fragments = "fragments",
        Tunnel = "tunnel",
        Arp = "arp",
        Nd = "nd",
        Lacp = "lacp",
        Lldp = "lldp",
        Isis = "isis",
        Ospf = "ospf",
        Vrrp = "vrrp",
        Pim = "pim",
        Igmp = "igmp",
        Dhcp = "dhcp",
        Icmp = "icmp",
        Bgp = "bgp",
        Ldp = "ldp",
        Bfd = "bfd",
        BfdEcho = "bfd-echo",
        Ssh = "ssh",
        Snmp = "snmp",
        Ntp = "ntp",
        Dns = "dns",
        Tcp = "tcp",
        Udp = "udp",
        Other = "other",
        Stp = "stp",
        Eapol = "eapol",
        Cfm = "cfm",
        Ptp = "ptp",
        Ppp = "ppp",
        Rsvp = "rsvp",
        Rip = "rip",
        Babel = "babel",
        Punted = "punted",
        Unresolved = "unresolved",
        /// ARP and neighbour discovery that ask for an address that is not the router's.
        Sweep = "sweep",
    }
}

impl BuiltinService {
    /// The services that a frame's ethertype gives.
    pub(crate) const ETHERTYPES: [(u16, Self); 8] = [
        (ethertype::ARP, Self::Arp),
        (ethertype::SLOW_PROTOCOLS, Self::Lacp),
        (ethertype::LLDP, Self::Lldp),
        (ethertype::JUMBO_LLC, Self::Isis),
        (ethertype::EAPOL, Self::Eapol),
        (ethertype::CFM, Self::Cfm),
        (ethertype::PTP, Self::Ptp),
        (ethertype::PPPOE_DISCOVERY, Self::Ppp),
    ];

    /// Whether a `[[service]]` may have its name and be the operator's own, as files of release 0.2 can.
    #[doc(hidden)]
    #[inline]
    pub fn is_optional(self) -> bool {
        self > Self::Other
    }

    const TUNNELS: [Protocol; WRAPPINGS.tunnels.len()] = {
        let (mut protocols, mut at) = ([Protocol::Ip(0); _], 0);
        while at < protocols.len() {
            protocols[at] = Protocol::Ip(WRAPPINGS.tunnels[at].protocol);
            at += 1;
        }
        protocols
    };

    /// The packets that are this service by their protocol and ports alone.
    pub(crate) const fn protocols(self) -> &'static [Protocol] {
        use Protocol::{Ip, Tcp, Udp};
        match self {
            Self::Tunnel => &Self::TUNNELS,
            Self::Ospf => &[Ip(protocol::OSPF)],
            Self::Vrrp => &[Ip(protocol::VRRP)],
            Self::Pim => &[Ip(protocol::PIM)],
            Self::Igmp => &[Ip(protocol::IGMP)],
            Self::Dhcp => &[Udp(67), Udp(68), Udp(546), Udp(547)],
            Self::Icmp => &[Ip(protocol::ICMP), Ip(protocol::ICMPV6)],
            Self::Bgp => &[Protocol::BGP],
            Self::Ldp => &[Tcp(646), Udp(646)],
            Self::Bfd => &[Protocol::BFD, Protocol::BFD_MULTIHOP, Protocol::MICRO_BFD],
            Self::BfdEcho => &[Protocol::BFD_ECHO],
            Self::Ssh => &[Tcp(22)],
            Self::Snmp => &[Udp(161), Udp(162)],
            Self::Ntp => &[Udp(123)],
            Self::Dns => &[Udp(53), Tcp(53)],
            Self::Ptp => &[Udp(319), Udp(320)],
            Self::Rsvp => &[Ip(protocol::RSVP)],
            Self::Rip => &[Udp(520), Udp(521)],
            Self::Babel => &[Udp(6696)],
            Self::Tcp => &[Ip(protocol::TCP)],
            Self::Udp => &[Ip(protocol::UDP)],
            _ => &[],
        }
    }
}

/// One `[[service]]` table with a name of its own.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CustomService {
    pub name: String,
    /// With none of these, of `ranges` or of `ethertypes`, any protocol fits.
    pub protocols: Vec<Protocol>,
    #[doc(hidden)]
    pub ranges: Vec<PortRange>,
    #[doc(hidden)]
    pub ethertypes: Vec<u16>,
    /// With none, any source fits.
    pub from: Vec<Prefix>,
    /// With none, any destination fits.
    #[doc(hidden)]
    pub to: Vec<Prefix>,
    /// The router's forwarding path takes its frames, though they are addressed to the router.
    #[doc(hidden)]
    pub is_transit: bool,
}

impl CustomService {
    #[doc(hidden)]
    pub fn has_any_protocol(&self) -> bool {
        self.protocols.is_empty() && self.ranges.is_empty() && self.ethertypes.is_empty()
    }

    /// Whether its `protocol` has this destination port, by itself or in a range.
    #[doc(hidden)]
    pub fn names_port(&self, protocol: u8, port: u16) -> bool {
        self.protocols.iter().any(|named| (named.protocol(), named.port()) == (protocol, Some(port)))
            || self.ranges.iter().any(|range| range.protocol == protocol && (range.first..=range.last).contains(&port))
    }
}

/// Destination ports of TCP or of UDP.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PortRange {
    pub protocol: u8,
    pub first: u16,
    pub last: u16,
}

impl std::fmt::Display for PortRange {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}-{}", if self.protocol == protocol::TCP { "tcp" } else { "udp" }, self.first, self.last)
    }
}

/// A built-in or custom service. It keeps its id from one [`Table`](crate::Table) to that table's successor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ServiceId(pub(crate) u8);

impl ServiceId {
    /// Every [`Self::index`] is below this.
    pub const COUNT: usize = 256;

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl From<BuiltinService> for ServiceId {
    #[inline]
    fn from(service: BuiltinService) -> Self {
        Self(service as u8)
    }
}
