use hopguard_gtsm::{Sender, Table};
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::tcp_flag;
use hopguard_tests::ip;

use crate::{SESSIONS, bgp, router_for, table, with_session};

fn send(sender: &mut Sender, table: &Table, frame: &Frame) -> Vec<u8> {
    let mut bytes = frame.bytes();
    sender.inspect(table, bytes[..].into(), None).inspect(|sent| _ = sent.apply(&mut bytes));
    bytes
}

fn to(peer: &str, port: u16) -> Packet {
    Packet::segment(router_for(peer), ip(peer), [40_000, port], tcp_flag::ACK, &[7; 40])
}

#[test]
fn a_sessions_packets_fragments_resets_and_icmp_errors_leave_with_ttl_255() {
    for peer in ["192.0.2.2", "2001:db8::2"] {
        let reset = Packet::segment(router_for(peer), ip(peer), [179, 40_000], tcp_flag::RST, &[]);
        let whole = [to(peer, 179), to(peer, 179).with_options(), reset, bgp(peer).unreachable(router_for(peer))];
        for packet in whole.into_iter().chain(to(peer, 179).fragments(1, 24)) {
            let raised = packet.frame().vlan(9).bytes();
            assert_eq!(send(&mut Sender::default(), &table(SESSIONS), &packet.ttl(64).frame().vlan(9)), raised);
        }
    }
}

#[test]
fn everything_else_leaves_as_it_is() {
    let (peer, router, stranger) = ("192.0.2.2", ip("192.0.2.1"), ip("203.0.113.9"));
    let packets = [
        to(peer, 22),
        to("192.0.2.3", 179),
        Packet::tcp(stranger, ip(peer), 40_000, 179),
        bgp(peer).unreachable(stranger),
        Packet::udp(ip(peer), router, 1, 2, &[]).unreachable(router),
        to(peer, 179).ttl(64).inside(router, stranger),
    ];
    let mut frames: Vec<Frame> =
        packets.into_iter().chain(to(peer, 22).fragments(1, 24)).map(|packet| packet.ttl(64).frame()).collect();
    frames.push(to(peer, 179).ttl(64).frame().label(16, 64));
    let (mut sender, table) = (Sender::default(), with_session("send = 'keep'"));
    for frame in frames {
        assert_eq!(send(&mut sender, &table, &frame), frame.bytes());
    }
}
