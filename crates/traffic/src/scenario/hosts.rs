//! Who is who. All addresses are for documentation or benchmarks.

use std::net::{IpAddr, Ipv6Addr};

use hopguard_packet::Family;
use hopguard_packet::build::{PEER_MAC, ROUTER_MAC};

pub(super) const BGP: u16 = 179;
pub(super) const SSH: u16 = 22;
/// The far end's port in every established connection: what a blind spoofer does not know.
pub(super) const CLIENT_PORT: u16 = 40_000;
/// How many multi-hop peers there are, and how many without GTSM.
pub(super) const PEERS_OF_A_KIND: u8 = 32;
/// How many adjacent peers send whole tables, and how many multi-hop ones.
pub(super) const FEEDERS: u8 = 11;
/// Of a crowd of peers or of servers, the first so many are honest, and the rest are a flood's.
pub(super) const QUIET: u16 = 100;
pub(super) const SPOOFED: u16 = 2500;

pub(super) const HONEST_MEMBER: Host = Host::Member(1);
pub(super) const GREEDY_MEMBER: Host = Host::Member(2);

/// Who is connected to which port of the router. The greedy member is, so only its MAC sets it apart.
pub(super) const CONNECTIONS: [(Host, u16); 6] = [
    (Host::Upstream, BGP),
    (HONEST_MEMBER, BGP),
    (GREEDY_MEMBER, BGP),
    (Host::MultiHop(0), BGP),
    (Host::Monitored(0), BGP),
    (Host::Operator, SSH),
];

#[derive(Clone, Copy)]
pub(super) enum Host {
    Router,
    /// The adjacent peer, through which everything remote arrives.
    Upstream,
    /// Speaks OSPF and VRRP, and has no session.
    Neighbour,
    Switch,
    /// On the link, and storming it.
    Faulty,
    /// A plain eBGP peer on the link, which sends TTL 1.
    Monitored(u8),
    Member(u8),
    MultiHop(u8),
    /// An adjacent peer with BFD, and a whole table to send.
    Feeder(u8),
    /// A multi-hop peer with BFD, and a whole table to send.
    FarFeeder(u8),
    /// One of a crowd of multi-hop peers, to which the router has sent nothing yet.
    Far(u16),
    Operator,
    /// Anyone on the Internet who pings the router.
    Pinger,
    /// One of 65,536 remote addresses, each in a /64 of its own.
    Stranger(u16),
    /// An address in a connected subnet that no host has.
    Absent(u16),
}

impl Host {
    pub(super) fn address(self, family: Family) -> IpAddr {
        let (v4, v6) = match self {
            Self::MultiHop(index) => ([198, 51, 100, 1 + index], [0x2001, 0xdb8, 0x100, index.into(), 0, 0, 0, 1]),
            Self::FarFeeder(index) => ([198, 19, 255, index], [0x2001, 0xdb8, 0x400, 0xffff, 0, 0, 0, index.into()]),
            Self::Far(index) => ([198, 19, (index >> 8) as u8, index as u8], [0x2001, 0xdb8, 0x400, index, 0, 0, 0, 1]),
            Self::Operator => ([203, 0, 113, 10], [0x2001, 0xdb8, 0x200, 0, 0, 0, 0, 10]),
            Self::Pinger => ([203, 0, 113, 200], [0x2001, 0xdb8, 0x300, 0, 0, 0, 0, 200]),
            Self::Stranger(index) => ([198, 18, (index >> 8) as u8, index as u8], [0x2001, 2, 0, index, 0, 0, 0, 1]),
            Self::Absent(index) => ([203, 0, 113, 129 + (index % 62) as u8], [0x2001, 0xdb8, 0x600, 0, 0, 0, 1, index]),
            _ => ([192, 0, 2, self.station()], [0x2001, 0xdb8, 0, 0, 0, 0, 0, self.station().into()]),
        };
        if family == Family::V4 { v4.into() } else { v6.into() }
    }

    /// The source of its messages to the whole link.
    pub(super) fn link_address(self, family: Family) -> IpAddr {
        match family {
            Family::V4 => self.address(family),
            Family::V6 => Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, self.station().into()).into(),
        }
    }

    /// The source MAC that its frames have on the link.
    pub(super) fn mac(self) -> [u8; 6] {
        match self.station() {
            1 => ROUTER_MAC,
            2 => PEER_MAC,
            station => [2, 0, 0, 0, 0, station],
        }
    }

    /// The TTL that its own TCP and pings arrive with.
    pub(super) fn ttl(self) -> u8 {
        match self {
            Self::Monitored(_) => 1,
            Self::MultiHop(_) | Self::FarFeeder(_) | Self::Far(_) => 250,
            Self::Operator | Self::Pinger | Self::Stranger(_) => 57,
            _ => 255,
        }
    }

    /// The last byte of the addresses of whoever puts its frames on the link.
    fn station(self) -> u8 {
        match self {
            Self::Router => 1,
            Self::Upstream | Self::MultiHop(_) | Self::Operator | Self::Pinger | Self::Stranger(_) => 2,
            Self::FarFeeder(_) | Self::Far(_) | Self::Absent(_) => 2,
            Self::Neighbour => 3,
            Self::Switch => 4,
            Self::Faulty => 5,
            Self::Monitored(index) => 32 + index,
            Self::Feeder(index) => 64 + index,
            Self::Member(index) => 128 + index,
        }
    }
}
