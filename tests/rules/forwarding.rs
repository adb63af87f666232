//! What the router only forwards, what reaches its CPU, and what is learned of hosts and flows.

use std::net::IpAddr;
use std::sync::Arc;

use hopguard_gtsm::{Established, Evidence, Listener, Outcome, Reason, Sender, Table};
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::wrapping::udp::UdpTunnel;
use hopguard_packet::{Heads, Spare, ethertype, protocol, tcp_flag};
use hopguard_tests::{SESSIONS, ip};

use crate::claims::{bfd, claim, service};
use crate::{answer_for, bgp, classifiers, judge, router_for, table, with_session};

/// The keys that go before [`SESSIONS`] for a router that forwards every kind of frame.
pub const ROUTER: &str = "
router.tunnels = ['203.0.113.9', '2001:db8:bad::9']
router.opens = ['vxlan', 'geneve', 'mpls-udp', 'gre-udp']
router.subnets = ['192.0.2.0/24', '2001:db8::/64']
router.unresolved = 'share'
service = [{ name = 'vpn', protocol = ['ip/50', 'udp/51820', 'tcp/32768-65535', 'ethertype/88b8'], transit = true }]
";

struct Cast {
    peer: &'static str,
    far_end: &'static str,
    /// A host of one of the router's subnets.
    host: &'static str,
    customers: [&'static str; 2],
    routed_group: &'static str,
    link_group: &'static str,
}

const CASTS: [Cast; 2] = [
    Cast {
        peer: "192.0.2.2",
        far_end: "203.0.113.9",
        host: "192.0.2.77",
        customers: ["198.18.0.1", "198.18.0.2"],
        routed_group: "233.252.0.1",
        link_group: "224.0.0.251",
    },
    Cast {
        peer: "2001:db8::2",
        far_end: "2001:db8:bad::9",
        host: "2001:db8::77",
        customers: ["2001:2::1", "2001:2::2"],
        routed_group: "ff3e::1",
        link_group: "ff02::fb",
    },
];

impl Cast {
    fn router(&self) -> IpAddr {
        router_for(self.peer)
    }

    fn udp_to(&self, to: IpAddr, port: u16) -> Packet {
        Packet::udp(ip(self.customers[0]), to, 40_000, port, &[0; 24]).ttl(60)
    }

    fn data(&self) -> Packet {
        Packet::tcp(ip(self.customers[0]), ip(self.customers[1]), 40_000, 443).ttl(60)
    }

    /// The frame in each UDP tunnel that can carry it.
    fn in_udp(&self, from: &str, to: IpAddr, frame: &Frame) -> Vec<Frame> {
        let wrap = |open: &UdpTunnel| Some(Packet::udp(ip(from), to, 50_000, open.port, &open.overlay.wrap(frame, 1)?));
        UdpTunnel::USUAL.iter().filter_map(wrap).map(|packet| packet.ttl(60).frame()).collect()
    }

    /// An ARP request or a neighbour solicitation.
    fn asking_for(&self, target: IpAddr) -> Frame {
        match target {
            IpAddr::V4(v4) => Frame::arp_request(self.customers[0].parse().unwrap(), v4),
            IpAddr::V6(v6) => Packet::icmp(ip("fe80::7"), ip("ff02::1:ff00:1"), 135, 0, &v6.octets()).frame(),
        }
    }
}

fn router() -> Table {
    table(&format!("{ROUTER}{SESSIONS}"))
}

fn alerting(packet: Packet) -> Packet {
    if packet.bytes()[0] >> 4 == 4 { packet.with_options() } else { packet.extension(protocol::HOP_BY_HOP) }
}

/// Each kind of frame that is transit under [`ROUTER`], with its name.
pub fn forwarded() -> Vec<(&'static str, Frame)> {
    let mut frames = vec![
        ("MACsec", Frame::new(ethertype::MACSEC, vec![0x2c; 60])),
        ("a declared ethertype", Frame::new(0x88b8, vec![0; 50])),
    ];
    // Under two tags, the stages cannot see the flags of TCP in IPv6, and leave it to the plain path.
    frames.push(("NAT", Packet::tcp(ip(CASTS[0].customers[0]), CASTS[0].router(), 443, 40_000).ttl(60).frame()));
    for cast @ Cast { far_end, .. } in &CASTS {
        let (router, data, customer) = (cast.router(), cast.data().frame(), ip(cast.customers[0]));
        let pseudowire = |start: [u8; 6]| data.clone().to(start).bridged().label(17, 60).label(16, 60);
        frames.extend([
            ("PPPoE", data.clone().pppoe()),
            ("multicast", cast.udp_to(ip(cast.routed_group), 5004).frame()),
            ("a pseudowire", pseudowire([0; 6])),
            ("a pseudowire like IPv4", pseudowire([0x45, 0, 0x7f, 0, 0, 1])),
            ("a pseudowire like IPv6", pseudowire([0x60, 0, 0, 0, 0x7f, 0])),
            ("options under a label", alerting(cast.data()).frame().label(16, 60)),
            ("a VPN's host", cast.udp_to(ip(cast.host), 9).frame().label(16, 60)),
            ("Ethernet in IP", Packet::new(ip(far_end), router, protocol::ETHERNET, data.bytes()).ttl(60).frame()),
            ("ESP", Packet::new(customer, router, 50, vec![7; 40]).ttl(60).frame()),
            ("WireGuard", cast.udp_to(router, 51_820).frame()),
        ]);
        let overlays = [
            ("an overlay", router, data.clone().bridged()),
            ("an overlay to a group", ip(cast.routed_group), data.clone().vlan(9).bridged()),
            ("labels in UDP", router, data.clone().label(16, 60)),
            ("a tenant's question", router, cast.asking_for(customer).bridged()),
            ("a tenant's mDNS", router, cast.udp_to(ip(cast.link_group), 5353).ttl(1).frame().bridged()),
        ];
        for (name, to, inner) in overlays {
            frames.extend(cast.in_udp(far_end, to, &inner).into_iter().map(|frame| (name, frame)));
        }
        let tunnel = cast.data().inside(ip(CASTS[1].far_end), ip(CASTS[1].customers[1]));
        frames.push(("SRv6", tunnel.routed(CASTS[1].router(), 4, 1).ttl(60).frame()));
    }
    frames
}

/// Frames that are much like those but reach the CPU, with their reasons.
pub fn for_the_cpu() -> Vec<(Reason, Frame)> {
    let mut frames = vec![(Reason::NotIp, Frame::new(0, vec![9; 20]).pppoe())];
    for cast @ Cast { far_end, .. } in &CASTS {
        let (router, data) = (cast.router(), cast.data().frame());
        let overlay = |from, inner: Frame| cast.in_udp(from, router, &inner.bridged()).remove(0);
        let subnets_own = ip(if router.is_ipv4() { "192.0.2.255" } else { "2001:db8::" });
        frames.extend([
            (Reason::Punted, alerting(cast.data()).frame()),
            (Reason::Punted, alerting(cast.data()).frame().label(0, 60)),
            (Reason::Punted, data.clone().label(16, 60).label(1, 60)),
            (Reason::Punted, data.clone().bridged().label(13, 1).label(16, 60)),
            (Reason::Unresolved, cast.udp_to(ip(cast.host), 9).frame()),
            (Reason::NoSession, cast.udp_to(subnets_own, 9).frame()),
            (Reason::NoSession, cast.udp_to(ip(cast.routed_group), 5004).ttl(1).frame()),
            (Reason::NotIp, data.clone().bridged().label(16, 1)),
            (Reason::NotIp, data.clone().bridged().label(2, 60)),
            (Reason::UndeclaredTunnel, overlay(cast.customers[0], data)),
            (
                if router.is_ipv4() { Reason::NotIp } else { Reason::NoSession },
                overlay(far_end, cast.asking_for(router)),
            ),
            (Reason::Tunnelled, overlay(far_end, bgp(cast.peer).frame())),
            (Reason::LowTtl, bgp(cast.peer).ttl(254).frame().pppoe()),
        ]);
    }
    frames
}

fn reason(table: &Table, frame: &Frame) -> Reason {
    let Outcome::Judged(verdict) = table.classify(frame.padded()[..].into(), None) else { panic!("it is held") };
    verdict.reason
}

/// The wire brings a frame, which goes on to the router.
fn bring(table: &Table, known: &Established, frame: &Frame, second: u32) {
    table.set_clock(second);
    Listener::default().overhear(&Evidence::new(table, known, &[frame.padded()], second), 1, 0);
}

fn send(table: &Table, known: &Established, packet: &Packet, second: u32) {
    table.set_clock(second);
    known.learn(table, packet.frame().padded()[..].into(), None, second);
}

#[test]
fn each_forwarded_kind_is_transit_to_a_worker_that_has_no_time() {
    let (table, mut classifiers, mut spare) = (router(), classifiers(), Spare::default());
    for (name, frame) in forwarded() {
        let frames = [frame.padded(), frame.clone().vlan(5).padded(), frame.vlan(5).vlan(6).padded()];
        for classifier in &mut classifiers {
            let verdicts = classifier.judge(&table, &frames, &Heads::of(&frames, &mut spare), None, || false).verdicts;
            let reasons: Vec<_> = verdicts.iter().map(|verdict| verdict.reason).collect();
            assert_eq!(reasons, [Reason::Transit; 3], "{name}: {:02x?}", frames[0]);
        }
    }
}

#[test]
fn nothing_is_transit_without_the_routers_addresses() {
    let mut rules = router().rules().clone();
    rules.router_addresses.clear();
    let table = Table::new(Arc::new(rules));
    forwarded().iter().for_each(|(name, frame)| assert_ne!(reason(&table, frame), Reason::Transit, "{name}"));
}

#[test]
fn what_reaches_the_cpu_is_not_transit() {
    let table = router();
    for_the_cpu().iter().for_each(|(expected, frame)| assert_eq!(reason(&table, frame), *expected, "{frame:02x?}"));
}

#[test]
fn options_punt_only_what_would_have_been_forwarded() {
    let mut broken = CASTS[0].udp_to(CASTS[0].router(), 9).with_options().bytes();
    broken[2] = 7;
    assert_eq!(reason(&router(), &Frame::new(ethertype::IPV4, broken)), Reason::Malformed);
}

#[test]
fn a_routing_header_hides_neither_side_of_a_session() {
    let (table, Cast { peer, .. }, router) = (router(), &CASTS[1], CASTS[1].router());
    let inbound = bgp(peer).routed(ip("2001:db8::"), 4, 1).ttl(60);
    let forged = Packet::tcp(router, ip(peer), 179, 40_000).routed(router, 4, 1).ttl(60);
    let packets = [inbound.fragment(1, 0, 16, true), inbound.clone().routed(ip("fe80::1"), 4, 1), inbound, forged];
    let reasons = packets.map(|packet| reason(&table, &packet.frame()));
    assert_eq!(reasons, [Reason::HiddenHeaders, Reason::HiddenHeaders, Reason::LowTtl, Reason::OwnSide]);
}

#[test]
fn a_fragment_that_is_routed_to_a_sessions_address_is_neither_transit_nor_let_past_verify() {
    let tail = bgp(CASTS[1].peer).fragment(1, 8, 8, false).routed(ip("2001:db8::"), 4, 1).ttl(60);
    for (mode, expected) in [("pass", Reason::Fragment), ("verify", Reason::FragmentInvalid)] {
        let service = "[[service]]\nname = 'all'\nprotocol = 'ip/6'\ntransit = true";
        let table = table(&format!("fragments.mode = '{mode}'\n{SESSIONS}{service}"));
        for packet in [tail.clone(), tail.clone().routed(ip("fe80::1"), 4, 1)] {
            assert_eq!(reason(&table, &packet.frame()), expected);
        }
    }
}

#[test]
fn another_vrfs_addresses_are_ignored_in_both_directions_but_never_in_a_tunnel() {
    let (table, packet) = (with_session("vlan = 5\nelsewhere = 'ignore'"), bgp("192.0.2.3").ttl(60));
    let tunnelled = packet.inside(ip("203.0.113.9"), ip("192.0.2.1")).frame();
    let frames = [packet.frame().vlan(5), packet.frame().vlan(6), packet.frame().label(16, 60).vlan(5), tunnelled];
    let expected = [Reason::LowTtl, Reason::NoSession, Reason::NoSession, Reason::WrongVlan];
    assert_eq!(frames.map(|frame| reason(&table, &frame)), expected);
    let own = Packet::tcp(ip("192.0.2.1"), ip("192.0.2.3"), 179, 40_000).ttl(64).frame().pppoe();
    let is_raised = |id| Sender::default().inspect(&table, own.clone().vlan(id).padded()[..].into(), None).is_some();
    assert_eq!([5, 6].map(is_raised), [true, false]);
}

#[test]
fn a_host_that_answers_is_heard_across_a_reload_and_for_five_hours() {
    for cast in &CASTS {
        let (table, known, packet) = (router(), Established::default(), cast.udp_to(ip(cast.host), 9).frame());
        bring(&table, &known, &answer_for(cast.host).label(16, 255), 1);
        bring(&table, &known, &answer_for(cast.peer), 1);
        assert_eq!(judge(&table, packet.clone()), "unknown unknown deliver unresolved -");
        bring(&table, &known, &answer_for(cast.host).vlan(5), 1);
        let table = table.successor(Arc::new(table.rules().clone()));
        for (second, expected) in [(1, "transit -"), (5 * 3600, "transit -"), (5 * 3600 + 60, "unresolved -")] {
            table.set_clock(second);
            assert!(judge(&table, packet.clone()).ends_with(expected), "{} at {second}", cast.host);
        }
    }
}

#[test]
fn a_forwarded_packet_shows_its_host_unless_the_wire_brought_it() {
    for cast in &CASTS {
        let (table, known, packet) = (router(), Established::default(), cast.udp_to(ip(cast.host), 9).frame());
        let from_host = Packet::udp(ip(cast.host), ip(cast.customers[0]), 9, 9, &[]).ttl(60);
        bring(&table, &known, &from_host.frame(), 100);
        send(&table, &known, &from_host, 101);
        assert_eq!(reason(&table, &packet), Reason::Unresolved);
        send(&table, &known, &from_host, 120);
        assert_eq!(reason(&table, &packet), Reason::Transit);
    }
}

#[test]
fn a_udp_flow_is_established_only_if_the_router_sent_first_from_a_clients_port() {
    let table = table(SESSIONS);
    for cast in &CASTS {
        let (known, server) = (Established::default(), ip(cast.customers[0]));
        let inbound = |port| Packet::udp(server, cast.router(), 53, port, &[]).ttl(60).frame();
        bring(&table, &known, &inbound(40_001), 100);
        for port in [40_000, 40_001, 1023] {
            send(&table, &known, &Packet::udp(cast.router(), server, port, 53, &[]), 101);
        }
        // The forger has gone quiet, but the router still answers.
        send(&table, &known, &Packet::udp(cast.router(), server, 40_001, 53, &[]), 140);
        let is_established = |port| claim(&table, &known, inbound(port)).1.is_established();
        assert_eq!([40_000, 40_001, 1023, 40_002].map(is_established), [true, false, false, false]);
    }
}

#[test]
fn a_sessions_bfd_is_established_inside_an_overlay() {
    let (cast @ Cast { far_end, .. }, peer) = (&CASTS[0], ip("192.0.2.3"));
    let session = format!("[[session]]\nprotocol = 'bfd'\npeer = '{peer}'\ntunnel = '{far_end}'");
    let (table, known) = (table(&format!("{ROUTER}{SESSIONS}{session}")), Established::default());
    let control = |from, to, yours| Packet::udp(from, to, 50_000, 3784, &bfd(7, yours)).frame().bridged();
    let sent = cast.in_udp("192.0.2.1", ip(far_end), &control(cast.router(), peer, 0)).remove(0);
    known.learn(&table, sent.padded()[..].into(), None, 0);
    let answer = |yours| cast.in_udp(far_end, cast.router(), &control(peer, cast.router(), yours)).remove(0);
    assert_eq!([7, 0].map(|yours| claim(&table, &known, answer(yours)).1.is_established()), [true, false]);
}

#[test]
fn a_million_udp_flows_evict_no_open_connection() {
    let (table, known, router, client) = (table(SESSIONS), Established::default(), ip("192.0.2.1"), ip("203.0.113.10"));
    let ports = 40_000..40_100;
    let banner = |port| Packet::segment(router, client, [22, port], tcp_flag::ACK, &[1]);
    ports.clone().for_each(|port| send(&table, &known, &banner(port), 0));
    let mut frame = Packet::udp(router, ip("198.18.0.0"), 50_000, 0, &[]).frame().padded();
    for number in 0..1_000_000_u32 {
        // The destination's last byte, and its port.
        [_, frame[33], frame[36], frame[37]] = number.to_be_bytes();
        known.learn(&table, frame[..].into(), None, 10 + number / 1000);
    }
    assert!(known.count() > 200_000, "only {} were learned", known.count());
    let login = |port| claim(&table, &known, Packet::tcp(client, router, port, 22).ttl(60).frame()).1;
    assert_eq!(ports.filter(|port| login(*port).is_established()).count(), 100);
}

/// Frames of the optional built-in services, each with its own service and the wider one that it is a part of.
fn optional_services() -> Vec<(&'static str, &'static str, Frame)> {
    let [v4, v6] = &CASTS;
    let rsvp = Packet::new(ip(v4.peer), v4.router(), protocol::RSVP, vec![0; 24]);
    vec![
        ("stp", "other", Frame::new(38, [&[0x42, 0x42, 3][..], &[0; 35]].concat())),
        ("eapol", "other", Frame::new(ethertype::EAPOL, vec![0; 50])),
        ("cfm", "other", Frame::new(ethertype::CFM, vec![0; 50]).vlan(5)),
        ("ptp", "other", Frame::new(ethertype::PTP, vec![0; 50])),
        ("ppp", "other", Frame::new(ethertype::PPPOE_DISCOVERY, vec![0; 50])),
        ("ppp", "other", Frame::new(0, vec![9; 20]).pppoe()),
        ("rsvp", "other", rsvp.frame()),
        ("ptp", "udp", v4.udp_to(v4.router(), 319).frame()),
        ("rip", "udp", v4.udp_to(v4.router(), 520).frame()),
        ("rip", "udp", v6.udp_to(ip("ff02::9"), 521).frame()),
        ("babel", "udp", v6.udp_to(ip("ff02::1:6"), 6696).frame()),
        ("sweep", "arp", v4.asking_for(ip(v4.host))),
        ("sweep", "nd", v6.asking_for(ip(v6.host))),
    ]
}

#[test]
fn each_optional_service_takes_its_own_frames() {
    let table = router();
    optional_services().into_iter().for_each(|(name, _, frame)| assert_eq!(service(&table, frame), name));
    for (cast, own) in CASTS.iter().zip(["arp", "nd"]) {
        let path = Packet::new(ip(cast.peer), ip(cast.customers[1]), protocol::RSVP, vec![0; 24]);
        let frames = [alerting(path).frame(), alerting(cast.data()).frame(), cast.udp_to(ip(cast.host), 9).frame()];
        assert_eq!(frames.map(|frame| service(&table, frame)), ["rsvp", "punted", "unresolved"]);
        assert_eq!(service(&table, cast.asking_for(cast.router())), own);
    }
    let host = CASTS[0].host.parse().unwrap();
    assert_eq!(service(&table, Frame::arp_request(host, host)), "arp");
}

#[test]
fn a_capped_service_keeps_its_frames_unless_the_file_names_the_narrower_one() {
    let caps = ["arp", "nd", "udp", "other"].map(|name| format!("[[service]]\nname = '{name}'\nrate = 9\n")).concat();
    for (name, wider, frame) in optional_services() {
        let named = format!("[[service]]\nname = '{name}'\nbuiltin = true\nrate = 9");
        assert_eq!(service(&table(&format!("{SESSIONS}{caps}")), frame.clone()), wider);
        assert_eq!(service(&table(&format!("{SESSIONS}{caps}{named}")), frame), name);
    }
}
