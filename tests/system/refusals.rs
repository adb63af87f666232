//! Ports that are full. A memif client that does not read is a full wire, and one that never came is a full router port.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{ethertype, protocol};
use hopguard_tests::pushed::{Cables, Memif};
use hopguard_tests::{Folder, Guard, eventually, ip, number};
use hopguard_traffic::Mix;

use crate::{MARK, SESSIONS, link, numbered, numbers, reading, traffic};

/// What a [`Memif`] client holds unread.
const WIRE_HOLDS: u32 = 4096;
const BFD: &str = "[[session]]\nname = 'bfd'\nprotocol = 'bfd'\npeer = '192.0.2.2'";

fn connect(cables: &Cables, port: u32) -> Memif {
    let [device, _] = cables.devices();
    let socket = PathBuf::from(device.split(',').find_map(|arg| arg.strip_prefix("socket=")).unwrap());
    Memif::connect(&socket, port, 16_384, &[]).0
}

fn with_number(mut frame: Vec<u8>, number: u32) -> Vec<u8> {
    frame.extend([MARK, &number.to_be_bytes()].concat());
    frame
}

/// Frames that must not go first, though some look as if they might.
fn ordinary(number: u32) -> Vec<u8> {
    let to_port = |port| Packet::udp(ip("198.51.100.7"), ip("203.0.113.9"), 50_000, port, &[0; 24]).ttl(60);
    let frame = match number % 6 {
        0 => to_port(3784).frame(),
        1 => to_port(3785).frame(),
        2 => to_port(443).frame().label(100, 60),
        3 => to_port(443).inside(ip("192.0.2.1"), ip("203.0.113.1")).frame(),
        4 => Packet::icmp(ip("192.0.2.1"), ip("203.0.113.9"), 0, 0, &[0; 8]).frame(),
        _ => Packet::tcp(ip("2001:db8:100::1"), ip("2001:db8:200::1"), 443, 50_000).ttl(60).frame().vlan(7),
    };
    with_number(frame.bytes(), number)
}

fn urgent(number: u32) -> Vec<u8> {
    let (router, peer) = (ip("192.0.2.1"), ip("192.0.2.2"));
    let frame = match number % 12 {
        0 => Packet::udp(router, peer, 49_152, 3784, &[0; 24]).frame(),
        1 => Packet::tcp(ip("2001:db8::1"), ip("2001:db8::2"), 179, 40_000).ttl(1).frame(),
        2 => Packet::udp(router, ip("192.0.2.9"), 49_152, 3784, &[0; 24]).frame(),
        3 => Packet::udp(peer, peer, 49_152, 3785, &[0; 24]).ttl(254).frame(),
        4 => Frame::arp_request(Ipv4Addr::new(192, 0, 2, 1), Ipv4Addr::new(192, 0, 2, 2)).vlan(7),
        5 => Frame::new(ethertype::SLOW_PROTOCOLS, vec![1; 110]),
        6 => Frame::new(50, vec![0xfe; 50]),
        7 => Packet::new(router, ip("224.0.0.5"), protocol::OSPF, vec![0; 44]).ttl(1).frame(),
        8 => Packet::udp(router, router, 49_152, 3785, &[0; 24]).ttl(64).frame(),
        9 => Packet::udp(ip("2001:db8::1"), ip("2001:db8::1"), 49_152, 3785, &[0; 24]).frame(),
        10 => Packet::udp(ip("2001:db8::2"), ip("2001:db8::2"), 49_152, 3785, &[0; 24]).ttl(254).frame(),
        _ => Packet::icmp(ip("2001:db8::1"), ip("2001:db8::9"), 136, 0, &[0; 20]).frame(),
    };
    with_number(frame.bytes(), number)
}

fn read(wire: &mut Memif, count: u64) -> Vec<u32> {
    let mut frames = Vec::new();
    eventually("the wire has all that was not dropped", || {
        frames.extend(std::iter::from_fn(|| wire.receive()));
        frames.len() as u64 >= count
    });
    numbers(&frames)
}

#[test]
fn on_a_full_wire_sessions_and_link_protocols_go_first_and_none_is_lost() {
    const FIRST_URGENT: u32 = 1_000_000;
    const URGENT: u32 = 90;
    let cables = Cables::default();
    let [wire, router] = cables.devices();
    let mut guard = Guard::start(&format!("{SESSIONS}{BFD}{}", link(&wire, &router)));
    let [mut wire, mut router] = [0, 1].map(|port| connect(&cables, port));
    let (mut frames, mut next): (Vec<_>, _) = ((0..WIRE_HOLDS).map(ordinary).collect(), WIRE_HOLDS..);
    for number in FIRST_URGENT..FIRST_URGENT + URGENT {
        frames.extend(next.by_ref().take(50).map(ordinary).chain([urgent(number)]));
    }
    assert!(frames.iter().all(|frame| router.send(frame)));
    guard.await_counter("/outbound/received", frames.len() as u64);

    let mut arrived = Vec::new();
    eventually("nothing waits", || {
        arrived.extend(std::iter::from_fn(|| wire.receive()));
        guard.counter("/outbound/queued") == 0
    });
    let summary = guard.stop();
    arrived.extend(std::iter::from_fn(|| wire.receive()));
    assert_eq!(arrived.len() as u64, number(&summary, "/outbound/delivered"));
    let arrived = numbers(&arrived);
    // A wire that takes nothing for a second costs the frame in front, as it may if this machine is busy.
    let timed_out = number(&summary, "/outbound/drops/port_refused") as u32;
    assert!(timed_out < 5, "{timed_out}");
    let waited = &arrived[WIRE_HOLDS as usize..];
    let (first, rest) = waited.split_at(waited.iter().take_while(|number| **number >= FIRST_URGENT).count());
    assert!(first.len() as u32 + timed_out >= URGENT && first.is_sorted(), "{first:?}");
    assert!(rest.len() > 500 && rest.is_sorted() && rest.iter().all(|number| *number < FIRST_URGENT), "{rest:?}");
    assert!(number(&summary, "/outbound/drops/lane_full") > 3000);
}

#[test]
fn a_capture_waits_for_a_full_wire_and_loses_nothing() {
    const FRAMES: u32 = 3 * WIRE_HOLDS;
    let (cables, folder) = (Cables::default(), Folder::default());
    let capture = folder.capture("back.pcap", (0..FRAMES).map(ordinary));
    let mut guard = Guard::start(&format!("{SESSIONS}{}", link(&cables.devices()[0], &reading(&capture))));
    let mut wire = connect(&cables, 0);
    guard.await_counter("/outbound/received", u64::from(WIRE_HOLDS) + 500);
    let mut arrived = Vec::new();
    while arrived.last() != Some(&(FRAMES - 1)) {
        arrived.extend(read(&mut wire, 1));
    }
    let summary = guard.stop();
    // As above, a busy machine may cost a frame a second.
    assert_eq!(arrived.len() as u64 + number(&summary, "/outbound/drops/port_refused"), u64::from(FRAMES));
    assert!(arrived.is_sorted());
}

#[test]
fn a_refused_frame_gets_its_whole_second_however_long_another_lanes_has_waited() {
    let cables = Cables::default();
    let [wire, router] = cables.devices();
    let mut guard = Guard::start(&format!("{SESSIONS}{}", link(&wire, &router)));
    let mut wire = connect(&cables, 0);
    assert!(traffic(Mix::Unknown, 20).iter().all(|frame| wire.send(frame)));
    guard.await_counter("/received", 20);
    // A slow machine can only lengthen what is measured here.
    std::thread::sleep(Duration::from_millis(500));
    let seconds = || guard.show()["seconds"].as_f64().unwrap();
    let before = seconds();
    assert!(wire.send(&numbered(1).frame().bytes()));
    guard.await_counter("/lanes/trusted/drops/port_refused", 1);
    let waited = seconds() - before;
    assert!(waited >= 1.0, "it was dropped after {waited} s");
    guard.await_counter("/lanes/unknown/drops/port_refused", 1);
    guard.stop();
}
