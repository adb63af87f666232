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
        let mut sender = Sender::default();
        let parts = [
            to(peer, 179).fragments(1, 24),
            bgp(peer).unreachable(router_for(peer)).fragments(2, if peer.contains(':') { 56 } else { 32 }),
        ];
        for packet in whole.into_iter().chain(parts.concat()) {
            let raised = packet.frame().vlan(9).bytes();
            assert_eq!(send(&mut sender, &table(SESSIONS), &packet.ttl(64).frame().vlan(9)), raised);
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

#[test]
fn only_the_routers_own_bfd_is_raised_to_a_bfd_port_however_the_session_is_written() {
    let control = [&[0x20, 0xc0, 3, 24, 0, 0, 0, 7][..], &[1; 16]].concat();
    let with = |at: usize, value| [&control[..at], &[value], &control[at + 1..]].concat();
    let malformed = [with(0, 0x40), with(1, 0xc1), with(1, 0xc4), with(2, 0), with(3, 23), with(3, 25), with(7, 0)];
    for (peer, port) in
        ["192.0.2.2", "2001:db8::2"].into_iter().flat_map(|peer| [3784, 4784, 6784].map(|port| (peer, port)))
    {
        for protocols in
            ["'bfd', 'bfd-multihop', 'micro-bfd', 'udp/53'".into(), format!("'udp/{port}'"), "'ip/17'".into()]
        {
            let table = table(&format!(
                "[[session]]\nprotocol = [{protocols}]\npeer = '{peer}'\nlocal = '{}'",
                router_for(peer)
            ));
            let packet = |from, data: &[u8]| Packet::udp(router_for(peer), ip(peer), from, port, data).ttl(64);
            let mut sender = Sender::default();
            let mut is_raised = |packet: Packet| send(&mut sender, &table, &packet.frame()) != packet.frame().bytes();
            assert!(is_raised(packet(49_152, &[])) && is_raised(packet(1024, &control)));
            assert!(
                !is_raised(packet(49_151, &[]))
                    && !is_raised(packet(1023, &control))
                    && !is_raised(packet(7784, &control))
            );
            assert!(!malformed.iter().any(|data| is_raised(packet(5353, data))));
            assert!(!packet(53, &[7; 200]).fragments(1, 64).into_iter().any(is_raised));
        }
    }
}

#[test]
fn a_bfd_echo_leaves_as_it_is() {
    for (peer, protocol) in
        ["192.0.2.2", "2001:db8::2"].into_iter().flat_map(|peer| [(peer, "udp/3785"), (peer, "ip/17")])
    {
        let table =
            table(&format!("[[session]]\nprotocol = '{protocol}'\npeer = '{peer}'\nlocal = '{}'", router_for(peer)));
        let echo = Packet::udp(router_for(peer), ip(peer), 3785, 3785, &[0; 24]).ttl(254).frame();
        assert_eq!(send(&mut Sender::default(), &table, &echo), echo.bytes());
    }
}
