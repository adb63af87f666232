//! The protocols that a session or a service can name.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

use hopguard_packet::{Address, Family, Transport, protocol};

use crate::bfd;

/// The packets of one protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Protocol {
    /// This port at either end.
    Tcp(u16),
    /// This port at either end.
    Udp(u16),
    /// This destination port, whichever side sends.
    UdpTo(u16),
    /// A whole IP protocol.
    Ip(u8),
}

/// How a packet fits a protocol, from the weakest claim to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fit {
    Protocol,
    SourcePort,
    DestinationPort,
}

impl Protocol {
    pub const BGP: Self = Self::Tcp(179);
    /// RFC 5881.
    pub const BFD: Self = Self::UdpTo(bfd::PORTS[0]);
    /// RFC 5883.
    pub const BFD_MULTIHOP: Self = Self::UdpTo(bfd::PORTS[1]);
    /// BFD on each member of a link aggregation (RFC 7130).
    pub const MICRO_BFD: Self = Self::UdpTo(bfd::PORTS[2]);
    /// RFC 5881 §4. It comes back below 255, so it has no name among the [`Self::PRESETS`].
    pub const BFD_ECHO: Self = Self::UdpTo(bfd::ECHO_PORT);
    /// RFC 9568. A session for it also covers the peer's advertisements to VRRP's multicast group.
    pub const VRRP: Self = Self::Ip(protocol::VRRP);

    /// The protocols that have a name in configuration files.
    pub const PRESETS: &'static [(&'static str, Self)] = &[
        ("bgp", Self::BGP),
        ("ldp", Self::Tcp(646)),
        ("msdp", Self::Tcp(639)),
        ("bfd", Self::BFD),
        ("bfd-multihop", Self::BFD_MULTIHOP),
        ("micro-bfd", Self::MICRO_BFD),
        ("vrrp", Self::VRRP),
    ];

    /// The multicast group that a session for it listens in, besides its `local`.
    pub(crate) fn group(self, family: Family) -> Option<Address> {
        match (self, family) {
            (Self::VRRP, Family::V4) => Some(Address::v4(Ipv4Addr::new(224, 0, 0, 18).to_bits())),
            (Self::VRRP, Family::V6) => Some(Address::v6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x12).to_bits())),
            _ => None,
        }
    }

    #[inline]
    pub fn protocol(self) -> u8 {
        match self {
            Self::Tcp(_) => protocol::TCP,
            Self::Udp(_) | Self::UdpTo(_) => protocol::UDP,
            Self::Ip(number) => number,
        }
    }

    #[inline]
    pub fn port(self) -> Option<u16> {
        match self {
            Self::Tcp(port) | Self::Udp(port) | Self::UdpTo(port) => Some(port),
            Self::Ip(_) => None,
        }
    }

    /// Whether a packet to one protocol's port fits the other too.
    pub fn overlaps(self, other: Self) -> bool {
        self.protocol() == other.protocol() && self.port().zip(other.port()).is_none_or(|(ours, theirs)| ours == theirs)
    }

    #[inline]
    pub(crate) fn fit(self, transport: Transport) -> Option<Fit> {
        match (self, transport) {
            (_, Transport::Hidden) => None,
            _ if !self.may_fit(transport) => None,
            (Self::Ip(_), _) => Some(Fit::Protocol),
            (_, Transport::Ports { destination, .. }) if self.port() == Some(destination) => Some(Fit::DestinationPort),
            (Self::Tcp(port) | Self::Udp(port), Transport::Ports { source, .. }) if port == source => {
                Some(Fit::SourcePort)
            }
            _ => None,
        }
    }

    /// Whether the packet could fit, whatever its ports.
    #[inline]
    pub(crate) fn may_fit(self, transport: Transport) -> bool {
        match transport {
            Transport::Ports { protocol, .. }
            | Transport::Portless { protocol }
            | Transport::PortsHidden { protocol } => protocol == self.protocol(),
            Transport::Hidden => true,
        }
    }

    /// A packet that fits this protocol, and as little else as can be.
    pub(crate) fn specimen(self) -> Transport {
        let protocol = self.protocol();
        self.port().map_or(Transport::Portless { protocol }, |destination| Transport::Ports {
            protocol,
            source: 0,
            destination,
        })
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (Self::PRESETS.iter().find(|(_, preset)| preset == self), self) {
            (Some((name, _)), _) => f.write_str(name),
            (None, Self::Tcp(port)) => write!(f, "tcp/{port}"),
            (None, Self::Udp(port) | Self::UdpTo(port)) => write!(f, "udp/{port}"),
            (None, Self::Ip(number)) => write!(f, "ip/{number}"),
        }
    }
}
