//! The dearest floods that a remote sender can aim at the [`adverse`](crate::adverse) configuration.

use std::net::IpAddr;

use fastrand::Rng;
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{HEADER_BUDGET, protocol};

use crate::adverse::{Cast, ORDINARY, VLANS};
use crate::setting::{self, ROUTER_V4, v4_peer};

/// Below an adjacent session's floor, and above the multi-hop one's.
const TTL: u8 = 240;

type Make = fn(Cast, &mut Rng) -> Frame;

#[derive(Clone, Copy)]
enum Families {
    V4,
    V6,
    /// Either, at random.
    Both,
}

pub struct Flood {
    pub name: &'static str,
    families: Families,
    make: Make,
    /// The classes that its frames may get.
    pub classes: &'static [&'static str],
}

const DANGEROUS: &[&str] = &["dangerous"];
const TRUSTED: &[&str] = &["trusted"];
const EITHER: &[&str] = &["trusted", "dangerous"];
const NOT_TRANSIT: &[&str] = &["trusted", "unknown", "dangerous"];

const fn flood(name: &'static str, families: Families, make: Make, classes: &'static [&'static str]) -> Flood {
    Flood { name, families, make, classes }
}

pub const FLOODS: &[Flood] = {
    use Families::{Both, V4, V6};
    &[
        flood("the multi-hop peer, within its floor", V4, multi_hop, TRUSTED),
        flood("IPv4 fragments, multi-hop peer", V4, multi_hop_fragment, DANGEROUS),
        flood("IPv6 fragments, multi-hop peer", V6, multi_hop_fragment, DANGEROUS),
        flood("fragments that complete or overlap", Both, colliding_fragment, EITHER),
        flood("IPv4 fragments, adjacent peers", V4, adjacent_fragment, DANGEROUS),
        flood("a peer address on 1,000 VLANs", V4, shared_address, DANGEROUS),
        flood("IPv4 ICMP errors", V4, icmp_error, DANGEROUS),
        flood("ICMP errors about the address on 1,000 VLANs", Both, shared_address_error, DANGEROUS),
        flood("tunnels from a session's `tunnel`", V4, in_sessions_tunnel, DANGEROUS),
        flood("four nested IPv6 tunnels", V6, nested_tunnels, DANGEROUS),
        flood("labelled frames", V4, labelled, DANGEROUS),
        flood("longest header chains, multi-hop peer", V6, header_chain, TRUSTED),
        flood("plain frames of every verdict, at random", Both, any_plain, NOT_TRANSIT),
        flood("costly frames in random wrappings", Both, any_costly, NOT_TRANSIT),
        flood("plain and costly at random", Both, plain_or_costly, NOT_TRANSIT),
    ]
};

impl Flood {
    pub fn frames(&self) -> Vec<Vec<u8>> {
        let (v4, v6) = (Cast::v4(), Cast::v6());
        setting::loop_of(|random| match self.families {
            Families::V4 => (self.make)(v4, random),
            Families::V6 => (self.make)(v6, random),
            Families::Both => (self.make)(if random.bool() { v4 } else { v6 }, random),
        })
    }
}

/// The control: spoofed IPv4 in adjacent peers' names, padded frame by frame to these lengths, so that a
/// driver has the same copying to do.
pub fn plain(lengths: impl IntoIterator<Item = usize>) -> Vec<Vec<u8>> {
    let mut random = Rng::with_seed(2);
    let mut peers: Vec<IpAddr> = (0..ORDINARY).map(|index| v4_peer(2 * index).into()).collect();
    random.shuffle(&mut peers);
    let frame = |(length, peer): (usize, &IpAddr)| {
        let mut bytes = bgp(*peer, ROUTER_V4, &mut random).frame().bytes();
        bytes.resize(length, 0);
        bytes
    };
    lengths.into_iter().zip(peers.iter().cycle()).map(frame).collect()
}

fn bgp(from: IpAddr, to: IpAddr, random: &mut Rng) -> Packet {
    Packet::tcp(from, to, random.u16(49_152..), 179).ttl(TTL)
}

fn spoofed(cast: Cast, random: &mut Rng) -> Packet {
    bgp(cast.adjacent(random), cast.router, random)
}

fn multi_hop(cast: Cast, random: &mut Rng) -> Frame {
    bgp(cast.multi_hop, cast.router, random).frame()
}

/// Each begins a datagram that never ends, and so evicts another.
fn fragment(packet: &Packet, random: &mut Rng) -> Packet {
    packet.fragment(random.u32(..), 8 * random.usize(3..200), 8, true)
}

fn multi_hop_fragment(cast: Cast, random: &mut Rng) -> Frame {
    fragment(&bgp(cast.multi_hop, cast.router, random), random).frame()
}

fn adjacent_fragment(cast: Cast, random: &mut Rng) -> Frame {
    fragment(&spoofed(cast, random), random).frame()
}

/// Either half of one of a few datagrams.
fn colliding_fragment(cast: Cast, random: &mut Rng) -> Frame {
    let (packet, id) = (bgp(cast.multi_hop, cast.router, random), random.u32(..256));
    if random.bool() { packet.fragment(id, 0, 24, true) } else { packet.fragment(id, 24, 8, false) }.frame()
}

fn shared_address(cast: Cast, random: &mut Rng) -> Frame {
    bgp(cast.shared, cast.router, random).frame().vlan(random.u16(1..=VLANS))
}

fn error_about(peer: IpAddr, cast: Cast, random: &mut Rng) -> Packet {
    bgp(cast.router, peer, random).cut(8).unreachable(cast.stranger(random)).ttl(TTL)
}

fn icmp_error(cast: Cast, random: &mut Rng) -> Frame {
    error_about(cast.adjacent(random), cast, random).frame()
}

/// Half arrive on a VLAN that has no such session.
fn shared_address_error(cast: Cast, random: &mut Rng) -> Frame {
    error_about(cast.shared, cast, random).frame().vlan(random.u16(1..=2 * VLANS))
}

fn in_sessions_tunnel(cast: Cast, random: &mut Rng) -> Frame {
    spoofed(cast, random).ttl(255).inside(cast.tunnel, cast.router).ttl(TTL).frame()
}

fn nested_tunnels(cast: Cast, random: &mut Rng) -> Frame {
    (0..4).fold(spoofed(cast, random), |packet, _| packet.inside(cast.tunnel, cast.router).ttl(TTL)).frame()
}

fn labelled(cast: Cast, random: &mut Rng) -> Frame {
    spoofed(cast, random).frame().label(random.u32(16..100_000), TTL)
}

fn header_chain(cast: Cast, random: &mut Rng) -> Frame {
    let packet = bgp(cast.multi_hop, cast.router, random);
    (1..HEADER_BUDGET).fold(packet, |packet, _| packet.extension(protocol::DESTINATION_OPTIONS)).frame()
}

/// Nothing here is hard to read, but neighbours seldom share a lane, a service or a reason.
fn any_plain(cast: Cast, random: &mut Rng) -> Frame {
    let (stranger, port) = (cast.stranger(random), random.u16(1..1024));
    let packet = match random.u8(..8) {
        0 => bgp(cast.multi_hop, cast.router, random),
        1 => bgp(cast.tunnelled, cast.router, random),
        2 => bgp(cast.shared, cast.router, random),
        3 => bgp(cast.router, cast.adjacent(random), random),
        4 => Packet::tcp(stranger, cast.router, 40_000, port).ttl(TTL),
        5 => Packet::udp(stranger, cast.router, 40_000, port, &[]).ttl(TTL),
        6 => Packet::udp(stranger, cast.stranger(random), 40_000, port, &[]).ttl(1),
        _ => spoofed(cast, random),
    };
    if random.bool() { packet.frame() } else { packet.frame().vlan(random.u16(1..=2 * VLANS)) }
}

/// Any peer's packet, error or fragment, in headers, tunnels and labels whose order no branch predictor can learn.
fn any_costly(cast: Cast, random: &mut Rng) -> Frame {
    let peer = [cast.adjacent(random), cast.multi_hop, cast.tunnelled, cast.shared][random.usize(..4)];
    let mut packet = match random.u8(..3) {
        0 => error_about(peer, cast, random),
        1 => fragment(&bgp(peer, cast.router, random), random),
        _ => bgp(peer, cast.router, random).with_options(),
    };
    for _ in 0..random.u8(..5) {
        let head = if random.bool() { cast.tunnel } else { cast.stranger(random) };
        packet = match random.u8(..4) {
            0 => packet.inside(head, cast.router).ttl(TTL),
            1 => Packet::gre(head, cast.router, 0, &packet.frame().label(16, TTL)).ttl(TTL),
            2 => packet.extension(protocol::AH),
            _ => packet.with_options(),
        };
    }
    (0..random.u8(..6).saturating_sub(2)).fold(packet.frame(), |frame, _| frame.label(16, TTL))
}

fn plain_or_costly(cast: Cast, random: &mut Rng) -> Frame {
    if random.bool() { any_plain(cast, random) } else { any_costly(cast, random) }
}
