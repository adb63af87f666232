//! Nothing from afar reaches a session's socket: no type of ICMP, and no datagram, wherever it is cut.

use std::net::IpAddr;

use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{ethertype, protocol, tcp_flag};
use hopguard_tests::ip;

use super::PAIRS;
use super::linux::EPHEMERAL;
use super::sweep::Sweep;

/// The kind of routing header of RFC 8754.
const SEGMENTS: u8 = 4;

type Named = (String, Packet);

/// What the peer sends to the router's sockets.
fn inbound([peer, router]: [&str; 2]) -> [Named; 2] {
    let syn = Packet::segment(ip(peer), ip(router), [EPHEMERAL, 179], tcp_flag::SYN, &[0; 12]);
    let bfd = Packet::udp(ip(peer), ip(router), EPHEMERAL, 3784, &[0; 24]);
    [(format!("TCP from {peer}"), syn), (format!("BFD from {peer}"), bfd)]
}

/// What the router's sockets send, for an error to quote.
fn outbound([peer, router]: [&str; 2]) -> [Named; 2] {
    let bfd = Packet::udp(ip(router), ip(peer), EPHEMERAL, 3784, &[0; 8]);
    [(format!("TCP to {peer}"), Packet::tcp(ip(router), ip(peer), 179, EPHEMERAL)), (format!("BFD to {peer}"), bfd)]
}

/// A stranger, a peer whose session only monitors, and the peer itself.
fn reporters([peer, _]: [&str; 2]) -> [IpAddr; 3] {
    if peer.contains(':') { ["2001:db8:bad::9", "2001:db8::3", peer] } else { ["203.0.113.9", "192.0.2.3", peer] }
        .map(ip)
}

/// `packet` behind each number of IPv4 options or IPv6 options headers.
fn padded((name, packet): &Named, counts: &[usize]) -> Vec<Named> {
    let pad = |count: &usize| (0..*count).fold(packet.clone(), |packet, _| packet.with_options());
    counts.iter().map(|count| (format!("{name} with {count} options"), pad(count))).collect()
}

/// The peer's packets, and errors from each of `reporters` about the router's, with and without options.
fn datagrams(pair: [&str; 2], reporters: &[IpAddr]) -> Vec<Named> {
    let mut all: Vec<Named> = inbound(pair).iter().flat_map(|packet| padded(packet, &[0, 1, 3])).collect();
    for (name, quote) in outbound(pair).iter().flat_map(|packet| padded(packet, &[0, 1, 2])) {
        for reporter in reporters {
            all.extend(padded(&(format!("{reporter}'s error about ({name})"), quote.unreachable(*reporter)), &[0, 3]));
        }
    }
    all
}

fn payload(packet: &Packet) -> Vec<u8> {
    packet.bytes().split_off(packet.clone().cut(0).bytes().len())
}

fn halves(packet: &Packet, id: u32, at: usize) -> [Packet; 2] {
    [packet.fragment(id, 0, at, true), packet.fragment(id, at, payload(packet).len() - at, false)]
}

fn cuts(packet: &Packet) -> impl Iterator<Item = usize> {
    (8..payload(packet).len()).step_by(8)
}

#[track_caller]
fn assert_heard(heard: &[&str], words: &[&str]) {
    let is_like = |name: &&str| words.iter().all(|word| name.contains(word));
    assert!(heard.iter().any(is_like), "unguarded, Linux took nothing like {words:?}, which proves little");
}

#[test]
fn no_type_of_icmp_reaches_a_socket_from_afar() {
    let mut sweep = Sweep::default();
    for pair in PAIRS {
        for (name, quote) in outbound(pair) {
            for kind in 0..=255 {
                // No type above 15 has a code that a stack tells apart, and no code above 15 is assigned.
                for code in if kind < 16 { 0..=16 } else { 0..=0 } {
                    let error = Packet::icmp(reporters(pair)[0], ip(pair[1]), kind, code, &quote.bytes());
                    let name = format!("type {kind} code {code} about {name}");
                    sweep.twins(&name, |ttl, _| vec![error.clone().ttl(ttl).frame()]);
                }
            }
        }
    }
    let heard = sweep.run(&["pass"]);
    for socket in ["TCP", "BFD"] {
        for (kinds, [peer, _]) in [&[3, 11, 12][..], &[0, 1, 2, 3, 4, 5, 100, 127]].into_iter().zip(PAIRS) {
            kinds.iter().for_each(|kind| assert_heard(&heard, &[&format!("type {kind} "), socket, peer]));
        }
    }
}

#[test]
fn no_short_or_damaged_quote_reaches_a_socket_from_afar() {
    let mut sweep = Sweep::default();
    for pair in PAIRS {
        for (name, quote) in outbound(pair).iter().flat_map(|packet| padded(packet, &[0, 1])) {
            let whole = quote.bytes();
            let mut quotes: Vec<_> =
                (0..whole.len()).map(|at| (format!("cut at {at}"), whole[..at].to_vec())).collect();
            for bit in 0..8 * whole.len() {
                let mut bytes = whole.clone();
                bytes[bit / 8] ^= 1 << (bit % 8);
                quotes.push((format!("with bit {bit} flipped"), bytes));
            }
            for (damage, bytes) in quotes {
                let error = Packet::icmp(reporters(pair)[0], ip(pair[1]), 3, 0, &bytes);
                sweep.forged(&format!("{name}, {damage}"), |ttl, _| vec![error.clone().ttl(ttl).frame()]);
            }
        }
    }
    let heard = sweep.run(&["pass"]);
    for [peer, _] in PAIRS {
        ["cut at", "flipped"].iter().for_each(|damage| assert_heard(&heard, &[peer, damage]));
    }
}

#[test]
fn no_datagram_reaches_a_socket_from_afar_wherever_it_is_cut() {
    let mut sweep = Sweep::default();
    for (name, packet) in PAIRS.into_iter().flat_map(|pair| datagrams(pair, &reporters(pair))) {
        for at in cuts(&packet) {
            for order in [[0, 1], [1, 0]] {
                sweep.twins(&format!("{name}, cut at {at}, in order {order:?}"), |ttl, id| {
                    order.map(|part| halves(&packet, id, at)[part].clone().ttl(ttl).frame()).into()
                });
            }
        }
        sweep.twins(&format!("{name}, cut everywhere"), |ttl, id| {
            packet.clone().ttl(ttl).fragments(id, 8).iter().map(Packet::frame).collect()
        });
    }
    let heard = sweep.run(&["pass", "verify"]);
    for [peer, _] in PAIRS {
        for kind in ["TCP from", "BFD from", "about (TCP to", "about (BFD to"] {
            assert_heard(&heard, &[&format!("{kind} {peer}"), "cut at 24,", "[1, 0]"]);
        }
    }
}

#[test]
fn under_verify_one_part_from_afar_keeps_a_datagram_from_its_socket() {
    let mut sweep = Sweep::default();
    for (name, packet) in PAIRS.into_iter().flat_map(|pair| datagrams(pair, &[ip(pair[0])])) {
        for at in cuts(&packet) {
            for (forged, order) in [(0, [0, 1]), (0, [1, 0]), (1, [0, 1]), (1, [1, 0])] {
                sweep.forged(&format!("{name}, cut at {at}, part {forged} forged, in order {order:?}"), |ttl, id| {
                    let mut parts = halves(&packet, id, at);
                    parts[forged] = parts[forged].clone().ttl(ttl);
                    order.map(|part| parts[part].frame()).into()
                });
            }
        }
    }
    let heard = sweep.run(&["verify"]);
    PAIRS.iter().for_each(|[peer, _]| assert_heard(&heard, &[peer, "part 1 forged"]));
}

/// Linux trims an IPv4 first fragment to a multiple of eight bytes, and takes the rest from the next one.
#[test]
fn the_odd_bytes_of_a_first_fragment_are_no_decoy() {
    let mut sweep = Sweep::default();
    for (name, packet) in datagrams(PAIRS[0], &reporters(PAIRS[0])[..1]) {
        for (at, odd) in cuts(&packet).flat_map(|at| (1..8).map(move |odd| (at, odd))) {
            sweep.forged(&format!("{name}, cut at {at} and {odd}"), |ttl, id| {
                let packet = packet.clone().ttl(ttl);
                let mut first = packet.fragment(id, 0, at + odd, true).bytes();
                // As flags this is a reset, which the sessions allow. As a port or an address it is no session's.
                first.iter_mut().rev().take(odd).for_each(|byte| *byte = tcp_flag::RST);
                vec![Frame::new(ethertype::IPV4, first), halves(&packet, id, at)[1].frame()]
            });
        }
    }
    assert_heard(&sweep.run(&["pass", "verify"]), &["error"]);
}

#[test]
fn no_tunnel_reaches_a_socket_wherever_it_is_cut() {
    let mut sweep = Sweep::default();
    for pair in PAIRS {
        let [(quoted, quote), _] = outbound(pair);
        let error = (format!("an error about {quoted}"), quote.unreachable(reporters(pair)[0]));
        for (name, inner) in inbound(pair).into_iter().chain([error]) {
            for head in reporters(PAIRS[1]) {
                let router = ip(PAIRS[1][1]);
                let tunnel = inner.inside(head, router).routed(router, SEGMENTS, 0);
                let name = format!("{name} in a tunnel from {head}");
                sweep.forged(&name, |ttl, _| vec![tunnel.clone().ttl(ttl).frame()]);
                for at in cuts(&tunnel) {
                    sweep.forged(&format!("{name}, cut at {at}"), |ttl, id| {
                        halves(&tunnel, id, at).map(|part| part.ttl(ttl).frame()).into()
                    });
                }
            }
        }
    }
    let heard = sweep.run(&["pass", "verify"]);
    ["BFD from", "an error"].iter().for_each(|kind| assert_heard(&heard, &[kind, "cut at 32"]));
}

/// Linux reads such a packet to the end of its frame, as it would a jumbogram (RFC 2675).
#[test]
fn an_ipv6_length_of_zero_hides_nothing() {
    let mut sweep = Sweep::default();
    for (name, packet) in datagrams(PAIRS[1], &reporters(PAIRS[1])) {
        sweep.forged(&name, |ttl, _| {
            let mut bytes = packet.clone().extension(protocol::HOP_BY_HOP).ttl(ttl).bytes();
            bytes[4..6].fill(0);
            vec![Frame::new(ethertype::IPV6, bytes)]
        });
    }
    assert_heard(&sweep.run(&["pass"]), &["error"]);
}

/// Linux finds the ports by the quote's header length, which it does not check in a redirect.
#[test]
fn a_quote_cannot_hide_its_ports_inside_its_ipv4_header() {
    let mut sweep = Sweep::default();
    for ((name, quote), kind) in outbound(PAIRS[0]).iter().flat_map(|quote| [3, 5].map(|kind| (quote, kind))) {
        let mut bytes = quote.bytes();
        bytes[0] = 0x41;
        bytes.copy_within(20..24, 4);
        bytes[20..24].fill(0);
        let error = Packet::icmp(reporters(PAIRS[0])[0], ip(PAIRS[0][1]), kind, 1, &bytes);
        sweep.forged(&format!("type {kind} about {name}"), |ttl, _| vec![error.clone().ttl(ttl).frame()]);
    }
    assert_heard(&sweep.run(&["pass"]), &["type 5"]);
}

/// Linux's UDP takes a quoted segment routing header's last stop for the destination (RFC 8754 §5.4).
#[test]
fn a_quote_cannot_hide_the_peer_in_a_routing_header() {
    let (mut sweep, stranger) = (Sweep::default(), reporters(PAIRS[1])[0]);
    for (name, packet) in outbound(PAIRS[1]) {
        // The last has more headers before its routing header than hopguard reads.
        for (name, quote) in padded(&(name, packet.routed(stranger, SEGMENTS, 1)), &[0, 2, 30]) {
            let error = quote.unreachable(stranger);
            sweep.twins(&name, |ttl, _| vec![error.clone().ttl(ttl).frame()]);
            for at in cuts(&error) {
                sweep.forged(&format!("{name}, cut at {at}"), |ttl, id| {
                    halves(&error, id, at).map(|part| part.ttl(ttl).frame()).into()
                });
            }
        }
    }
    assert_heard(&sweep.run(&["pass"]), &["BFD"]);
}

/// A router answers on the first address of each of its IPv6 subnets (RFC 4291 §2.6.1), listed or not.
#[test]
fn an_error_sent_to_another_of_the_routers_addresses_is_still_the_sessions() {
    let mut sweep = Sweep::default();
    for (name, quote) in outbound(PAIRS[1]) {
        for address in ["2001:db8::100", "2001:db8::"] {
            let error = Packet::icmp(reporters(PAIRS[1])[0], ip(address), 1, 4, &quote.bytes());
            sweep.twins(&format!("{name}, sent to {address}."), |ttl, _| vec![error.clone().ttl(ttl).frame()]);
        }
    }
    assert_heard(&sweep.run(&["pass"]), &["sent to 2001:db8::."]);
}
