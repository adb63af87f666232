//! Each protocol's frame. Addresses, TTLs and types are the real ones; the rest of a routing protocol's
//! message is blank, since no filter reads it. A frame that takes a `tail` ends with it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use hopguard_packet::build::{Frame, Packet, ROUTER_MAC};
use hopguard_packet::wrapping::udp::Overlay;
use hopguard_packet::{Family, Ttl, ethertype, protocol, set_ttl, tcp_flag};

use super::hosts::{CLIENT_PORT, Host};

pub(super) const OSPF: u8 = 89;
const VRRP: u8 = 112;
pub(super) const RSVP: u8 = 46;
const NTP: u16 = 123;
const VXLAN: u16 = 4789;
/// The router's own in every BFD session.
const DISCRIMINATOR: [u8; 4] = *b"ours";
const SLOW_PROTOCOLS: u16 = 0x8809;
const BROADCAST: [u8; 6] = [0xff; 6];
/// What follows the header in the shortest Ethernet frame.
const LEAST_PAYLOAD: usize = 46;

/// Data from `host` in its established connection to `port`.
pub(super) fn segment(host: Host, family: Family, port: u16, tail: &[u8]) -> Frame {
    let (from, to) = (host.address(family), Host::Router.address(family));
    let packet = Packet::segment(from, to, [CLIENT_PORT, port], tcp_flag::ACK, &body(&[], 19, tail));
    packet.ttl(host.ttl()).frame().sent_by(host.mac())
}

/// Data from the router in the same connection.
pub(super) fn answer(host: Host, family: Family, port: u16) -> Frame {
    let (from, to) = (Host::Router.address(family), host.address(family));
    Packet::segment(from, to, [port, CLIENT_PORT], tcp_flag::ACK, &[0; 19]).frame().sent_by(ROUTER_MAC).to(host.mac())
}

/// A control packet from `host`, whose session is up.
pub(super) fn bfd(host: Host, family: Family, tail: &[u8]) -> Frame {
    let (from, to) = (host.address(family), Host::Router.address(family));
    bfd_control(host, [from, to], [*b"peer", DISCRIMINATOR], tail).ttl(host.ttl()).frame().sent_by(host.mac())
}

/// The router's control packet in the session of [`bfd`].
pub(super) fn bfd_answer(host: Host, family: Family) -> Frame {
    let (from, to) = (Host::Router.address(family), host.address(family));
    bfd_control(host, [from, to], [DISCRIMINATOR, *b"peer"], &[]).frame().sent_by(ROUTER_MAC).to(host.mac())
}

fn bfd_control(peer: Host, [from, to]: [IpAddr; 2], discriminators: [[u8; 4]; 2], tail: &[u8]) -> Packet {
    let port = if peer.ttl() == u8::MAX { 3784 } else { 4784 };
    let head = [&[0x20, 0xc0, 3, 24], discriminators.as_flattened()].concat();
    Packet::udp(from, to, 50_000, port, &body(&head, 24, tail))
}

/// A server's answer.
pub(super) fn ntp(host: Host, family: Family, tail: &[u8]) -> Frame {
    let packet = Packet::udp(host.address(family), Host::Router.address(family), NTP, NTP, &body(&[0x24], 48, tail));
    packet.ttl(host.ttl()).frame().sent_by(host.mac())
}

pub(super) fn ping(host: Host, family: Family, tail: &[u8]) -> Frame {
    let echo_request = if family == Family::V4 { 8 } else { 128 };
    let packet =
        Packet::icmp(host.address(family), Host::Router.address(family), echo_request, 0, &body(&[], 18, tail));
    packet.ttl(host.ttl()).frame().sent_by(host.mac())
}

/// A link state update. IPv6 has global addresses, as on a virtual link, since link-local ones would keep it
/// out of the remote floods' lane.
pub(super) fn ospf_update(host: Host, family: Family, tail: &[u8]) -> Frame {
    let message = body(&[ospf_version(family), 4, 0, 48], 48, tail);
    Packet::new(host.address(family), Host::Router.address(family), OSPF, message).ttl(1).frame().sent_by(host.mac())
}

pub(super) fn ospf_hello(host: Host, family: Family, tail: &[u8]) -> Frame {
    multicast(host, family, 5, OSPF, 1, body(&[ospf_version(family), 1, 0, 48], 48, tail)).sent_by(host.mac())
}

/// An advertisement, from the virtual router's MAC (RFC 9568 §7.3).
pub(super) fn vrrp(host: Host, family: Family, tail: &[u8]) -> Frame {
    let (version_and_type, block) = if family == Family::V4 { (0x21, 1) } else { (0x31, 2) };
    let message = body(&[version_and_type, 1, 100, 1], 40, tail);
    multicast(host, family, 18, VRRP, 255, message).sent_by([0, 0, 0x5e, 0, block, 1])
}

pub(super) fn lacp(host: Host, tail: &[u8]) -> Frame {
    Frame::new(SLOW_PROTOCOLS, body(&[1, 1, 1, 20], 110, tail)).sent_by(host.mac()).to([1, 0x80, 0xc2, 0, 0, 2])
}

/// An echo request in a PPPoE session.
pub(super) fn lcp_echo(host: Host, tail: &[u8]) -> Frame {
    Frame::new(0, body(&[9, 1, 0, 38], 38, tail)).pppoe().sent_by(host.mac())
}

/// Rapid spanning tree's, with `tail` in its padding.
pub(super) fn bpdu(host: Host, tail: &[u8]) -> Frame {
    const LENGTH: u16 = 39;
    let message = body(&[0x42, 0x42, 3, 0, 0, 2, 2], LEAST_PAYLOAD, tail);
    Frame::new(LENGTH, message).sent_by(host.mac()).to([1, 0x80, 0xc2, 0, 0, 0])
}

/// A Path message, which is addressed to the path's far end and read by every router on the way.
pub(super) fn rsvp(host: Host, family: Family, tail: &[u8]) -> Frame {
    let message = body(&[0x10, 1, 0, 0, 255, 0, 0, 48], 48, tail);
    let packet = Packet::new(host.address(family), Host::Stranger(0).address(family), RSVP, message);
    alerting(packet, family, host.ttl()).sent_by(host.mac())
}

/// The packet with a router alert option (RFC 2113, RFC 2711).
pub(super) fn alerting(packet: Packet, family: Family, ttl: u8) -> Frame {
    let (kind, padded, at, option): (_, _, _, &[u8]) = match family {
        Family::V4 => (ethertype::IPV4, packet.with_options(), 20, &[0x94, 4, 0, 0]),
        Family::V6 => (ethertype::IPV6, packet.extension(protocol::HOP_BY_HOP), 42, &[5, 2, 0, 1, 1, 0]),
    };
    let mut bytes = padded.bytes();
    bytes[at..at + option.len()].copy_from_slice(option);
    set_ttl(family, &mut bytes, Ttl(ttl));
    Frame::new(kind, bytes)
}

/// The `inner` frame in VXLAN's network 1, from this source `port`.
pub fn vxlan(from: IpAddr, to: IpAddr, port: u16, inner: Frame) -> Packet {
    // VXLAN can carry any bridged frame.
    Packet::udp(from, to, port, VXLAN, &Overlay::Vxlan.wrap(&inner.bridged(), 0).unwrap_or_default())
}

/// A request for the router's address, with `tail` in its padding.
pub(super) fn arp(host: Host, mac: [u8; 6], tail: &[u8]) -> Frame {
    let [sender, target] = [host, Host::Router].map(|host| octets(host.address(Family::V4)));
    let request = [&[0, 1, 8, 0, 6, 4, 0, 1][..], &mac, &sender, &[0; 6], &target].concat();
    Frame::new(ethertype::ARP, body(&request, LEAST_PAYLOAD, tail)).sent_by(mac).to(BROADCAST)
}

/// A neighbour solicitation for the router's address, with `tail` in a nonce option.
pub(super) fn solicitation(host: Host, tail: &[u8]) -> Frame {
    let target = octets(Host::Router.address(Family::V6));
    let message = [&target[..], &[1, 1], &host.mac(), &body(&[14, 2], 16, tail)].concat();
    let solicited_node = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 1);
    let packet = Packet::icmp(host.link_address(Family::V6), solicited_node.into(), 135, 0, &message);
    packet.frame().sent_by(host.mac()).to([0x33, 0x33, 0xff, 0, 0, 1])
}

/// A client's first message: a DHCP discover, or a DHCPv6 solicit.
pub(super) fn dhcp(mac: [u8; 6], family: Family) -> Frame {
    let frame = match family {
        Family::V4 => {
            let discover = body(&[1, 1, 6], 244, &[99, 130, 83, 99, 53, 1, 1, 255]);
            let packet = Packet::udp(Ipv4Addr::UNSPECIFIED.into(), Ipv4Addr::BROADCAST.into(), 68, 67, &discover);
            packet.ttl(64).frame().to(BROADCAST)
        }
        Family::V6 => {
            let client =
                Ipv6Addr::from_bits(0xfe80 << 112 | mac.iter().fold(0, |id, byte| id << 8 | u128::from(*byte)));
            let servers = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 1, 2);
            let packet = Packet::udp(client.into(), servers.into(), 546, 547, &body(&[1], 18, &[]));
            packet.ttl(1).frame().to([0x33, 0x33, 0, 1, 0, 2])
        }
    };
    frame.sent_by(mac)
}

/// To the link's group whose last byte is `group`.
fn multicast(host: Host, family: Family, group: u8, protocol: u8, ttl: u8, message: Vec<u8>) -> Frame {
    let (address, mac): (IpAddr, _) = match family {
        Family::V4 => ([224, 0, 0, group].into(), [1, 0, 0x5e, 0, 0, group]),
        Family::V6 => ([0xff02, 0, 0, 0, 0, 0, 0, group.into()].into(), [0x33, 0x33, 0, 0, 0, group]),
    };
    Packet::new(host.link_address(family), address, protocol, message).ttl(ttl).frame().to(mac)
}

fn ospf_version(family: Family) -> u8 {
    if family == Family::V4 { 2 } else { 3 }
}

/// `length` bytes, with zeros between `head` and `tail`.
fn body(head: &[u8], length: usize, tail: &[u8]) -> Vec<u8> {
    [head, &vec![0; length - head.len() - tail.len()], tail].concat()
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}
