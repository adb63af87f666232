//! Every flood at once, aimed at the edge's router.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::tcp_flag::{ACK, RST, SYN};

use super::{Addresses, FAMILIES};
use crate::ip;

/// Enough of each flood that its random senders reach most of a service's buckets.
const ROUNDS: u32 = 1024;
/// Within a multi-hop session's floor of 192.
const REMOTE_TTL: u8 = 240;
const MEMBER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 0x82];
const BFD: u16 = 3784;
const BFD_MULTIHOP: u16 = 4784;

/// One turn of the loop, with the floods interleaved.
pub fn frames() -> Vec<Vec<u8>> {
    let round = |index: u32| {
        let round = Round { index, noise: (index + 1).wrapping_mul(0x9e37_79b9) };
        // The builder's source MAC is the upstream's.
        let remote = FAMILIES.iter().flat_map(|family| round.remote(family)).map(|packet| packet.frame().padded());
        remote.chain(round.on_link()).collect::<Vec<_>>()
    };
    (0..ROUNDS).flat_map(round).collect()
}

/// One frame of each flood.
struct Round {
    index: u32,
    noise: u32,
}

impl Round {
    fn remote(&self, family: &Addresses) -> impl Iterator<Item = Packet> {
        let [router, second] = family.router.map(ip);
        let stranger = self.stranger(router);
        let behind = ip(family.behind);
        let inner = Packet::udp(stranger, behind, self.port(), 443, &[]).ttl(64).frame();
        let packets = [
            self.spoofed_bgp(ip(family.upstream[0]), router),
            self.spoofed_bfd(ip(family.upstream[0]), router, BFD),
            self.spoofed_bgp(ip(family.upstream[1]), second),
            self.spoofed_bgp(ip(family.multihop), router),
            self.spoofed_bfd(ip(family.multihop), router, BFD_MULTIHOP),
            Packet::udp(stranger, router, self.port(), 10_000 + self.port(), &[]),
            Packet::segment(stranger, router, [self.port(), 179], SYN, &[]),
            Packet::segment(stranger, router, [self.port(), 22], SYN, &[]),
            Packet::gre(stranger, router, 0, &inner),
        ];
        let expiring = Packet::udp(stranger, behind, self.port(), 33_434, &[]).ttl(1);
        packets.into_iter().map(|packet| packet.ttl(REMOTE_TTL)).chain([expiring])
    }

    fn on_link(&self) -> impl Iterator<Item = Vec<u8>> {
        let [a, b, c, d] = self.noise.to_be_bytes();
        let discover = Packet::udp(Ipv4Addr::UNSPECIFIED.into(), Ipv4Addr::BROADCAST.into(), 68, 67, &[1, 1, 6, 0]);
        let dhcp = sent_by([6, 0, a, b, c, d], &discover.ttl(64).frame().to([0xff; 6]));
        let [member, router] = [FAMILIES[0].member, FAMILIES[0].router[0]].map(|text| text.parse().expect("IPv4"));
        let mut arp = sent_by(MEMBER_MAC, &Frame::arp_request(member, router));
        // ARP names its sender's MAC a second time.
        arp[22..28].copy_from_slice(&MEMBER_MAC);
        let bgp = FAMILIES.iter().map(|family| {
            sent_by(MEMBER_MAC, &Packet::tcp(ip(family.member), ip(family.router[0]), self.port(), 179).frame())
        });
        [dhcp, arp].into_iter().chain(bgp)
    }

    /// Segments of connections that either end might have opened.
    fn spoofed_bgp(&self, peer: IpAddr, router: IpAddr) -> Packet {
        let (to_router, to_peer) = ([self.port(), 179], [179, self.port()]);
        let (ports, flags) = match self.index % 5 {
            0 | 1 => (to_router, SYN),
            2 => (to_router, ACK),
            3 => (to_peer, SYN | ACK),
            _ => (to_peer, RST),
        };
        Packet::segment(peer, router, ports, flags, &[])
    }

    /// A well-formed "Down" that guesses both discriminators (RFC 5880 §4.1).
    fn spoofed_bfd(&self, peer: IpAddr, router: IpAddr, port: u16) -> Packet {
        let words = [0x2040_0318, !self.noise, self.noise, 1_000_000, 1_000_000, 0];
        Packet::udp(peer, router, 61_000 + self.index as u16, port, &words.map(u32::to_be_bytes).concat())
    }

    /// Below Linux's ephemeral ports, so never a real connection's.
    fn port(&self) -> u16 {
        10_000 + (self.noise % 10_000) as u16
    }

    /// From the ranges for benchmarks (RFC 2544, RFC 5180), and in IPv6 from a /64 of its own.
    fn stranger(&self, like: IpAddr) -> IpAddr {
        let random = (self.noise >> 16) as u16;
        match like {
            IpAddr::V4(_) => Ipv4Addr::from_bits(0xc612_0000 | u32::from(random)).into(),
            IpAddr::V6(_) => Ipv6Addr::new(0x2001, 2, 0, random, 0, 0, 0, 1).into(),
        }
    }
}

fn sent_by(mac: [u8; 6], frame: &Frame) -> Vec<u8> {
    let mut bytes = frame.padded();
    bytes[6..12].copy_from_slice(&mac);
    bytes
}
