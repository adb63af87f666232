//! Whose share a frame draws on: its service, its sender, and whether it is established.

use std::sync::Arc;

use etherparse::{NetSlice, SlicedPacket};
use fastrand::Rng;
use hopguard_gtsm::{
    BURST, BuiltinService, Claim, Claims, Classifier, Established, Evidence, FragmentMode, Outcome, Reason, Strand,
    Table, Tier,
};
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{Heads, Ip, Spare, Transport, ethertype, tcp_flag};
use hopguard_tests::{SESSIONS, ip};

use crate::generate::Dice;
use crate::{bgp, classifiers, read_all, router_for, table, table_of, with_session};

const STRANGERS: [&str; 2] = ["203.0.113.9", "2001:db8:bad::9"];

pub fn claim(table: &Table, known: &Established, frame: Frame) -> (Tier, Claim) {
    let frame = frame.padded();
    let Outcome::Judged(verdict) = table.classify(frame[..].into(), None) else { panic!("it is held") };
    table.claim(frame[..].into(), verdict, known, 0)
}

pub fn service(table: &Table, frame: Frame) -> &str {
    let (tier, claim) = claim(table, &Established::default(), frame);
    if tier.has_services() { table.service_name(claim.service()).unwrap() } else { tier.name() }
}

fn learn(table: &Table, known: &Established, packet: &Packet) {
    known.learn(table, packet.frame().padded()[..].into(), None, 0);
}

/// The router's data in every connection, and its BFD to every peer, that the dice can make.
fn teach(table: &Table, known: &Established, frames: &[Vec<u8>]) {
    for (_, packet) in frames.iter().filter_map(|frame| Ip::outermost(frame[..].into())) {
        let (peer, router) = (packet.source.into(), packet.destination.into());
        if let Transport::Ports { source, destination, .. } = Transport::of(packet.upper) {
            learn(table, known, &Packet::segment(router, peer, [destination, source], tcp_flag::ACK, &[1]));
            learn(table, known, &Packet::udp(router, peer, destination, source, &[]));
            learn(table, known, &Packet::udp(router, peer, 50_000, 3784, &bfd(0x0404_0404, 0)));
        }
    }
}

/// For a frame that waits unread, the stages look behind no option or extension header, and into no
/// fragment of TCP or ICMP message.
fn has_a_bare_header(frame: &[u8]) -> bool {
    let Ok(SlicedPacket { net: Some(net), .. }) = SlicedPacket::from_ethernet(frame) else { return false };
    let (is_bare, protocol) = match &net {
        NetSlice::Ipv4(ip) => (ip.header().options().is_empty() && !ip.is_payload_fragmented(), ip.header().protocol()),
        NetSlice::Ipv6(ip) => (ip.header().payload_length() != 0, ip.header().next_header()),
        _ => return false,
    };
    is_bare && [4, 6, 17, 41, 47, 50, 112, 143].contains(&protocol.0)
}

pub fn bfd(mine: u32, yours: u32) -> Vec<u8> {
    [&[0x20, 0xc0, 3, 24][..], &mine.to_be_bytes(), &yours.to_be_bytes(), &[0; 12]].concat()
}

#[test]
fn a_bursts_claims_equal_the_plain_ones() {
    let (mut classifiers, mut claims): (Vec<_>, _) = (classifiers(), Claims::default());
    let (known, mut spare, mut seen) = (Established::default(), Spare::default(), [0; 3]);
    for seed in 0..3000 {
        let mut dice = Dice(Rng::with_seed(seed));
        let (mut rules, link) = (dice.rules(), dice.link());
        rules.fragments = FragmentMode::ALL[seed as usize % 3];
        rules.services = (0..dice.0.usize(..4)).map(|index| dice.service(index)).collect();
        rules.capped_builtins.extend(dice.0.choice([
            BuiltinService::Arp,
            BuiltinService::Udp,
            BuiltinService::Other,
            BuiltinService::Ssh,
        ]));
        let table = table_of(rules);
        let mut frames: Vec<Vec<u8>> = (0..BURST).map(|_| dice.frame(false)).collect();
        frames[..8].iter_mut().for_each(|frame| dice.damage(frame));
        if seed % 100 == 0 {
            teach(&table, &known, &frames);
        }
        for classifier in &mut classifiers {
            let heads = Heads::of(&frames, &mut spare);
            let judged = classifier.judge(&table, &frames, &heads, link, || seed % 2 == 0);
            let is_wanted = |at: &usize| {
                let verdict = judged.verdicts[*at];
                judged.held.iter().all(|(held, _)| held != at)
                    && (Tier::of(verdict.lane) != Tier::Dangerous || verdict.reason == Reason::Overload)
            };
            let plain = |at: usize| match (frames[at][..].into(), judged.verdicts[at]) {
                (frame, verdict) if verdict.reason == Reason::Overload => (false, table.claim_unread(frame, &known)),
                (frame, verdict) => {
                    let (tier, claim) = table.claim(frame, verdict, &known, 0);
                    (tier == Tier::Adjacent, claim)
                }
            };
            // An adjacent frame teaches its MAC, which must not fall between the two answers.
            (0..BURST).filter(is_wanted).for_each(|at| _ = plain(at));
            let wanted = (0..BURST).filter(is_wanted).fold(0, |bits, at| bits | 1 << at);
            claims.make(&Evidence::new(&table, &known, &frames, 0), judged, wanted);
            for at in (0..BURST).filter(is_wanted) {
                let (got, verdict) = ((claims.adjacent() >> at & 1 == 1, claims.of(at)), judged.verdicts[at]);
                let is_exact = verdict.reason != Reason::Overload || has_a_bare_header(&frames[at]);
                assert!(!is_exact || got == plain(at), "seed {seed}, {got:?}, {verdict:?} for {:02x?}", frames[at]);
                let kinds = [got.0, got.1.is_established(), verdict.reason == Reason::Overload];
                seen.iter_mut().zip(kinds).for_each(|(count, is)| *count += usize::from(is));
            }
        }
    }
    assert!(seen.iter().all(|count| *count > 1000), "adjacent, established and unread: only {seen:?}");
}

#[test]
fn each_built_in_service_takes_its_own_frames() {
    let table = with_session("dangerous = 'monitor'");
    for from in STRANGERS {
        let (stranger, router, is_v4) = (ip(from), router_for(from), !from.contains(':'));
        let udp = |port| Packet::udp(stranger, router, 40_000, port, &[]);
        let of_protocol = |number| Packet::new(stranger, router, number, vec![0; 24]);
        let packets = [
            ("ospf", of_protocol(89)),
            ("vrrp", of_protocol(112)),
            ("pim", of_protocol(103)),
            ("igmp", if is_v4 { of_protocol(2) } else { Packet::icmp(stranger, router, 143, 0, &[]) }),
            ("icmp", Packet::icmp(stranger, router, if is_v4 { 8 } else { 128 }, 0, &[])),
            ("dhcp", udp(if is_v4 { 67 } else { 547 })),
            ("bgp", bgp(from)),
            ("bgp", Packet::tcp(stranger, router, 179, 40_000)),
            ("ssh", Packet::tcp(stranger, router, 179, 22)),
            ("ldp", udp(646)),
            ("bfd", udp(4784)),
            ("bfd-echo", udp(3785)),
            ("snmp", udp(161)),
            ("ntp", udp(123)),
            ("dns", Packet::udp(stranger, router, 53, 40_000, &[])),
            ("tcp", Packet::tcp(stranger, router, 40_000, 80)),
            ("udp", udp(22)),
            ("other", of_protocol(132)),
            ("fragments", udp(161).fragment(1, 0, 8, true)),
            ("tunnel", Packet::tcp(stranger, stranger, 1, 2).inside(stranger, router)),
        ];
        for (name, packet) in packets {
            assert_eq!(service(&table, packet.ttl(60).frame()), name, "from {from}");
        }
        assert_eq!(service(&table, Packet::tcp(stranger, stranger, 1, 22).ttl(1).frame()), "expiring");
    }
    let others = [
        ("monitor", bgp("192.0.2.3").ttl(60).frame()),
        ("arp", Frame::new(ethertype::ARP, vec![0; 28]).vlan(5)),
        ("lacp", Frame::new(ethertype::SLOW_PROTOCOLS, vec![1; 110])),
        ("lldp", Frame::new(ethertype::LLDP, vec![0; 50])),
        ("isis", Frame::new(50, [&[0xfe, 0xfe, 3][..], &[0x83; 47]].concat())),
        ("malformed", Frame::new(ethertype::IPV4, vec![0; 50])),
    ];
    others.into_iter().for_each(|(name, frame)| assert_eq!(service(&table, frame), name));
}

#[test]
fn the_first_custom_service_that_fits_comes_before_a_built_in_one_and_after_monitor() {
    let table = with_session(
        "dangerous = 'monitor'
         [[service]]\nname = 'noc'\nprotocol = ['tcp/22', 'udp/161']\nfrom = '203.0.113.0/26'
         [[service]]\nname = 'friends'\nfrom = ['203.0.113.0/24', '192.0.2.3']",
    );
    let packets =
        [("203.0.113.9", 22), ("203.0.113.9", 23), ("203.0.113.99", 22), ("198.18.0.1", 22), ("192.0.2.3", 179)]
            .map(|(from, port)| Packet::tcp(ip(from), ip("192.0.2.1"), 40_000, port).ttl(60));
    assert_eq!(packets.map(|packet| service(&table, packet.frame())), ["noc", "friends", "friends", "ssh", "monitor"]);
}

#[test]
fn only_ttl_255_outside_tunnels_and_labels_is_adjacent() {
    let (known, multi_hop, packet) = (Established::default(), with_session("min_ttl = 192"), bgp("192.0.2.3"));
    let frames = [packet.frame(), packet.clone().ttl(254).frame(), packet.frame().label(16, 255)];
    assert_eq!(frames.map(|frame| claim(&multi_hop, &known, frame).0), [Tier::Adjacent, Tier::Distant, Tier::Distant]);
    let tunnelled = packet.inside(ip("203.0.113.9"), ip("192.0.2.1")).frame();
    assert_eq!(claim(&with_session("tunnel = '203.0.113.9'"), &known, tunnelled).0, Tier::Distant);
}

#[test]
fn a_stranger_is_one_sender_for_its_whole_slash_64_and_the_buckets_are_keyed_at_random() {
    let table = table(SESSIONS);
    let senders = |known: &Established, address: &dyn Fn(u16) -> String| -> Vec<u32> {
        (1..100).map(|n| claim(&table, known, bgp(&address(n)).ttl(60).frame()).1.sender()).collect()
    };
    let distinct = |senders: Vec<u32>| std::collections::BTreeSet::from_iter(senders).len();
    let (known, networks) = (Established::default(), |n| format!("2001:db8:bad:{n}::1"));
    assert_eq!(distinct(senders(&known, &|n| format!("2001:db8:bad::{n}"))), 1);
    assert!(distinct(senders(&known, &networks)) > 50);
    assert_ne!(senders(&known, &networks), senders(&Established::default(), &networks));
}

#[test]
fn only_the_routers_own_syn_or_data_establishes_a_connection() {
    use tcp_flag::{ACK, RST, SYN};
    let table = table(SESSIONS);
    for from in STRANGERS {
        let (peer, router) = (ip(from), router_for(from));
        for (flags, data, expected) in [
            (SYN, &[][..], true),
            (ACK, &[1], true),
            (SYN | ACK, &[], false),
            (ACK, &[], false),
            (RST | ACK, &[1], false),
        ] {
            let known = Established::default();
            learn(&table, &known, &Packet::segment(router, peer, [22, 40_000], flags, data));
            let is_established =
                |port| claim(&table, &known, Packet::tcp(peer, router, port, 22).ttl(60).frame()).1.is_established();
            assert_eq!([40_000, 40_001].map(is_established), [expected, false], "flags {flags:#x} to {from}");
        }
        let known = Established::default();
        learn(&table, &known, &Packet::segment(peer, peer, [22, 40_000], ACK, &[1]));
        assert_eq!(known.count(), 0, "what the router forwards was learned");
    }
}

#[test]
fn a_stranger_who_quotes_or_wraps_its_own_connection_remains_one_sender() {
    let (table, known, stranger, router) = (table(SESSIONS), Established::default(), ip("198.18.0.9"), ip("192.0.2.1"));
    let (banner, own) = (
        Packet::segment(router, stranger, [22, 40_000], tcp_flag::ACK, &[1]),
        Packet::tcp(stranger, router, 40_000, 22),
    );
    learn(&table, &known, &banner);
    let sender = |packet: Packet| claim(&table, &known, packet.ttl(60).frame()).1.sender();
    for spoofed in ["203.0.113.5", "203.0.113.6"].map(ip) {
        assert_eq!([banner.unreachable(spoofed), own.inside(spoofed, router)].map(sender), [sender(own.clone()); 2]);
    }
}

#[test]
fn bfd_is_established_by_a_discriminator_that_the_router_sent_to_that_peer() {
    let (table, known, router) = (table(SESSIONS), Established::default(), ip("192.0.2.1"));
    learn(&table, &known, &Packet::udp(router, ip("203.0.113.9"), 50_000, 4784, &bfd(7, 0)));
    // The answer to a query from a BFD port is no BFD.
    learn(&table, &known, &Packet::udp(router, ip("203.0.113.9"), 53, 4784, &bfd(8, 0)));
    let is_established = |(from, yours)| {
        let packet = Packet::udp(ip(from), router, 49_999, 4784, &bfd(1, yours));
        claim(&table, &known, packet.ttl(60).frame()).1.is_established()
    };
    assert_eq!([("203.0.113.9", 7), ("203.0.113.9", 8), ("203.0.113.10", 7)].map(is_established), [true, false, false]);
}

#[test]
fn a_mac_is_established_once_it_carries_an_adjacent_sessions_established_traffic() {
    let (table, known, macs) = (table(SESSIONS), Established::default(), [[2, 0, 0, 0, 0, 7], [2, 0, 0, 0, 0, 8]]);
    let arps = || macs.map(|mac| claim(&table, &known, Frame::new(ethertype::ARP, vec![0; 28]).sent_by(mac)).1);
    learn(&table, &known, &Packet::segment(ip("192.0.2.1"), ip("192.0.2.2"), [179, 40_000], tcp_flag::ACK, &[1]));
    assert_eq!(arps().map(Claim::is_established), [false, false]);
    claim(&table, &known, bgp("192.0.2.2").frame().sent_by(macs[0]));
    assert_eq!(claim(&table, &known, bgp("192.0.2.2").ttl(254).frame().sent_by(macs[1])).0, Tier::Dangerous);
    assert_eq!(arps().map(Claim::is_established), [true, false]);
}

#[test]
fn ten_thousand_neighbouring_connections_are_all_told_apart_under_any_key() {
    let (table, router) = (table(SESSIONS), ip("192.0.2.1"));
    let answer =
        |n: u16| Packet::segment(router, [198, 18, (n >> 8) as u8, n as u8].into(), [179, 40_000], tcp_flag::ACK, &[1]);
    let frames: Vec<Vec<u8>> = (0..10_000).map(|n| answer(n).frame().padded()).collect();
    let learned = |_: &u32| {
        let known = Established::default();
        frames.iter().for_each(|frame| known.learn(&table, frame[..].into(), None, 0));
        known.count() == frames.len()
    };
    // The keys are random, and a bucket may be full about once in a hundred thousand.
    assert!((0..200).filter(learned).count() >= 199);
}

#[test]
fn two_million_strangers_connections_evict_no_sessions_or_services() {
    let table = table(&format!("{SESSIONS}[[service]]\nname = 'noc'\nfrom = '203.0.113.9'"));
    let (known, router) = (Established::default(), ip("192.0.2.1"));
    let answer = |to, port| Packet::segment(router, to, [179, port], tcp_flag::ACK, &[1]);
    let peers = ["192.0.2.2", "203.0.113.9", "203.0.113.10"];
    peers.iter().for_each(|peer| learn(&table, &known, &answer(ip(peer), 40_000)));
    let mut frame = answer(ip("198.18.0.0"), 0).frame().padded();
    for number in 0..2_000_000_u32 {
        // The destination's last byte, and its port.
        [_, frame[33], frame[36], frame[37]] = number.to_be_bytes();
        known.learn(&table, frame[..].into(), None, 10 + number / 1000);
    }
    assert_eq!(
        peers.map(|peer| claim(&table, &known, bgp(peer).ttl(60).frame()).1.is_established()),
        [true, true, false]
    );
}

#[test]
fn open_logins_outlast_400_000_strangers_connections_however_those_are_closed() {
    use tcp_flag::{ACK, FIN, RST};
    let (table, router) = (table(SESSIONS), ip("192.0.2.1"));
    let (mut classifier, mut claims) = (Classifier::available().next().unwrap(), Claims::default());
    for ending in ["the router's FIN", "its data and FIN", "the client's reset", "a reset in a burst"] {
        let known = Established::seeded(ending);
        let send = |to, port, flags, data: &[u8], second| {
            let frame = Packet::segment(router, to, [22, port], flags, data).frame().padded();
            known.learn(&table, frame[..].into(), None, second);
        };
        let (operator, logins) = (ip("203.0.113.10"), 40_000..40_020);
        logins.clone().for_each(|port| send(operator, port, ACK, &[1], 0));
        for number in 0..400_000_u32 {
            let (stranger, port, second) = ([198, 18, 0, (number >> 15) as u8].into(), number as u16 | 1 << 15, 10);
            send(stranger, port, if ending == "its data and FIN" { ACK | FIN } else { ACK }, &[1], second);
            let reset = || Packet::segment(stranger, router, [port, 22], RST, &[]).ttl(60).frame();
            match ending {
                "the router's FIN" => send(stranger, port, ACK | FIN, &[], second),
                "the client's reset" => _ = claim(&table, &known, reset()),
                "a reset in a burst" => {
                    let frames = [reset().padded()];
                    claims.make(
                        &Evidence::new(&table, &known, &frames, 0),
                        read_all(&mut classifier, &table, &frames, None),
                        1,
                    );
                }
                _ => {}
            }
        }
        let login = |port| claim(&table, &known, Packet::tcp(operator, router, port, 22).ttl(60).frame()).1;
        assert_eq!(logins.filter(|port| login(*port).is_established()).count(), 20, "closed by {ending}");
    }
}

#[test]
fn a_sessions_protocols_are_apart_and_so_is_a_monitored_sessions_established_bfd() {
    let table = table(
        "router.addresses = '192.0.2.1'\n[[session]]\npeer = '192.0.2.2'\ndangerous = 'monitor'
         protocol = ['bgp', 'ldp', 'bfd', 'vrrp']",
    );
    let (known, peer, router) = (Established::default(), ip("192.0.2.2"), ip("192.0.2.1"));
    learn(&table, &known, &Packet::udp(router, peer, 50_000, 3784, &bfd(7, 0)));
    let strand = |packet: Packet| claim(&table, &known, packet.frame()).1.strand();
    let control = |yours| Packet::udp(peer, router, 50_000, 3784, &bfd(1, yours));
    let vrrp = Packet::new(peer, router, 112, vec![0; 24]);
    assert_eq!([vrrp, bgp("192.0.2.2"), Packet::tcp(peer, router, 646, 9), control(7)].map(strand), Strand::ALL);
    assert_eq!([7, 8].map(|yours| strand(control(yours).ttl(60))), [Strand::Bfd, Strand::Other]);
}

#[test]
fn a_claim_holds_every_sessions_number() {
    for (account, sender) in [(0, 32_767), (8191, 32_767), (8192, 1023), (249_999, 1023)] {
        for strand in Strand::ALL {
            let claim = Claim::new(true, account, u32::MAX).in_strand(Strand::Bgp).in_strand(strand);
            assert_eq!((claim.account(), claim.strand(), claim.sender()), (account, strand, sender));
            assert_eq!(claim.of_anyone(), Claim::new(true, account, 0).in_strand(strand));
        }
    }
}

#[test]
fn under_a_tenth_of_honest_senders_share_a_bucket_with_2_500_flooders() {
    let table = table(SESSIONS);
    let shared = |seed: u32| {
        let known = Established::seeded(&seed.to_string());
        let bucket =
            |n: u32| claim(&table, &known, bgp(&format!("198.18.{}.{}", n / 256, n % 256)).ttl(60).frame()).1.sender();
        let flooded: std::collections::BTreeSet<u32> = (0..2500).map(bucket).collect();
        (2500..3500).filter(|honest| flooded.contains(&bucket(*honest))).count()
    };
    let shared: usize = (0..20).map(shared).sum();
    assert!(shared < 2000, "{shared} of 20,000");
}

#[test]
fn a_reload_keeps_the_accounts_of_sessions_and_services_that_stay() {
    let extra = "[[session]]\nname = 'new'\nprotocol = 'bgp'\npeer = '192.0.2.9'\n[[service]]\nname = 'new'\nprotocol = 'tcp/1'\n";
    let kept = "[[session]]\nname = 'kept'\nprotocol = 'bgp'\npeer = '192.0.2.2'\n[[service]]\nname = 'kept'\nprotocol = 'tcp/2'\n";
    let old = table(&format!("router.addresses = '192.0.2.1'\n{kept}"));
    let new = old.successor(Arc::new(table(&format!("router.addresses = '192.0.2.1'\n{extra}{kept}")).rules().clone()));
    let known = Established::default();
    for packet in [bgp("192.0.2.2"), Packet::tcp(ip("203.0.113.9"), ip("192.0.2.1"), 9, 2)] {
        assert_eq!(claim(&old, &known, packet.frame()), claim(&new, &known, packet.frame()));
    }
    assert_ne!(new.number(new.id("new").unwrap()), new.number(new.id("kept").unwrap()));
}
