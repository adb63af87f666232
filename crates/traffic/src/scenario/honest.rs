//! The traffic that must get through.

use hopguard_gtsm::named_enum;
use hopguard_packet::Family;

use super::hosts::{BGP, HONEST_MEMBER, Host, QUIET, SSH};
use super::messages::{
    arp, bfd, bpdu, lacp, lcp_echo, ntp, ospf_hello, ospf_update, ping, rsvp, segment, solicitation, vrrp,
};

named_enum! {
    #[non_exhaustive]
    pub enum Honest {
        AdjacentBgp = "adjacent BGP",
        MemberBgp = "a prefix member's BGP",
        MultiHopBgp = "multi-hop BGP",
        MonitoredBgp = "BGP without GTSM",
        Ssh = "SSH",
        UnicastOspf = "unicast OSPF",
        Ping = "ping",
        /// From the adjacent peer, so it is established.
        Arp = "ARP",
        /// From a neighbour with no session, so it is not.
        Nd = "ND",
        Lacp = "LACP",
        Vrrp = "VRRP",
        OspfHello = "OSPF hellos",
        /// From a peer that may be sending its table too.
        AdjacentBfd = "adjacent BFD",
        MultiHopBfd = "multi-hop BFD",
        /// From a hundred peers in turn, so that each wants less than its share of a crowd. It is not established.
        QuietBgp = "quiet multi-hop peers' BGP",
        /// From a hundred servers in turn.
        QuietNtp = "quiet servers' NTP",
        #[doc(hidden)]
        LcpEcho = "LCP echo",
        #[doc(hidden)]
        Bpdu = "BPDUs",
        /// It has a router alert, and is addressed beyond the router.
        #[doc(hidden)]
        Rsvp = "RSVP",
    }
}

impl Honest {
    /// The twelve that any router has. The others are a large router's.
    #[doc(hidden)]
    pub const COMMON: &[Self] = Self::ALL.split_at(12).0;

    /// An honest frame's last eight bytes are these, its kind, and three of sequence number.
    pub const MARK: [u8; 4] = *b"true";

    /// ARP, ND, LACP, LCP and BPDUs are the same in both families. Only the low 24 bits of `sequence` are sent.
    pub fn frame(self, family: Family, sequence: u32) -> Vec<u8> {
        let tail = &[&Self::MARK[..], &[self as u8], &sequence.to_be_bytes()[1..]].concat();
        let quiet = (sequence % u32::from(QUIET)) as u16;
        let frame = match self {
            Self::AdjacentBgp => segment(Host::Upstream, family, BGP, tail),
            Self::MemberBgp => segment(HONEST_MEMBER, family, BGP, tail),
            Self::MultiHopBgp => segment(Host::MultiHop(0), family, BGP, tail),
            Self::MonitoredBgp => segment(Host::Monitored(0), family, BGP, tail),
            Self::Ssh => segment(Host::Operator, family, SSH, tail),
            Self::UnicastOspf => ospf_update(Host::Neighbour, family, tail),
            Self::Ping => ping(Host::Pinger, family, tail),
            Self::Arp => arp(Host::Upstream, Host::Upstream.mac(), tail),
            Self::Nd => solicitation(Host::Neighbour, tail),
            Self::Lacp => lacp(Host::Switch, tail),
            Self::Vrrp => vrrp(Host::Neighbour, family, tail),
            Self::OspfHello => ospf_hello(Host::Neighbour, family, tail),
            Self::AdjacentBfd => bfd(Host::Feeder(0), family, tail),
            Self::MultiHopBfd => bfd(Host::FarFeeder(0), family, tail),
            Self::QuietBgp => segment(Host::Far(quiet), family, BGP, tail),
            Self::QuietNtp => ntp(Host::Stranger(quiet), family, tail),
            Self::LcpEcho => lcp_echo(Host::Neighbour, tail),
            Self::Bpdu => bpdu(Host::Switch, tail),
            Self::Rsvp => rsvp(Host::Upstream, family, tail),
        };
        frame.bytes()
    }

    /// The kind and sequence number of an honest frame.
    pub(super) fn of(frame: &[u8]) -> Option<(Self, u32)> {
        let (rest, &[kind, high, middle, low]) = frame.split_last_chunk()?;
        let kind = Self::ALL.get(usize::from(kind)).filter(|_| rest.ends_with(&Self::MARK))?;
        Some((*kind, u32::from_be_bytes([0, high, middle, low])))
    }
}
