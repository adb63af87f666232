//! What a worker that is falling behind leaves unread.

use std::sync::Arc;

use fastrand::Rng;
use hopguard_gtsm::{BURST, Class, Classifier, Established, FragmentMode, Lane, Outcome, Reason, Table, Tier};
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{Heads, Ip, Spare, ethertype, protocol};
use hopguard_tests::{SESSIONS, ip};
use hopguard_traffic::{Generator, Mix};

use crate::generate::Dice;
use crate::{bgp, router_for, table, with_session};

/// How many of a burst each classifier sheds when it is behind.
#[track_caller]
fn shed(table: &Table, burst: &[Vec<u8>]) -> usize {
    let count = |mut classifier: Classifier| {
        let verdicts = classifier.classify_or_shed(table, burst, None, || true).verdicts;
        verdicts.iter().filter(|verdict| verdict.reason == Reason::Overload && !verdict.action.delivers()).count()
    };
    let counts: Vec<usize> = Classifier::available().map(count).collect();
    assert!(counts.iter().all(|count| *count == counts[0]), "{counts:?}");
    counts[0]
}

fn burst_of(packet: &Packet) -> Vec<Vec<u8>> {
    vec![packet.frame().padded(); BURST]
}

#[test]
fn nothing_trusted_or_on_link_is_shed_and_transit_only_if_it_might_be_a_sessions() {
    let (mut shed, mut passed) = (0, 0);
    for seed in 0..3000 {
        let mut dice = Dice(Rng::with_seed(seed));
        let (mut rules, link) = (dice.rules(), dice.link());
        rules.fragments = FragmentMode::ALL[seed as usize % 3];
        let table = Table::new(Arc::new(rules));
        for _ in 0..BURST {
            let mut frame = dice.frame(false);
            if dice.0.u8(..4) == 0 {
                dice.damage(&mut frame);
            }
            let Some(hasty) = table.shed(frame[..].into()) else { continue };
            let outcome = table.classify(frame[..].into(), link);
            if hasty.reason != Reason::Overload {
                assert_eq!((hasty.class(), Outcome::Judged(hasty)), (Class::Transit, outcome), "seed {seed}");
                passed += 1;
                continue;
            }
            shed += 1;
            let is_expendable = match outcome {
                Outcome::Held(piece) => piece.is_tainted(),
                Outcome::Judged(verdict) if verdict.lane == Lane::Transit => is_tunnel_or_own_side(&table, &frame),
                Outcome::Judged(verdict) => verdict.class() != Class::Trusted && verdict.lane != Lane::OnLink,
            };
            assert!(is_expendable, "seed {seed}, {frame:02x?}");
        }
    }
    assert!(shed > 20_000 && passed > 5000, "{shed} frames were shed and {passed} passed, which proves little");
}

/// Whether a frame is a tunnel, or is from one of the router's addresses to a peer.
fn is_tunnel_or_own_side(table: &Table, frame: &[u8]) -> bool {
    let (Ip { source, destination, upper, .. }, rules) = (Ip::outermost(frame.into()).unwrap().1, table.rules());
    let mut own = rules.sessions.iter().flat_map(|session| session.locals.iter()).chain(&rules.router_addresses);
    let is_own = source.is_group() || source.is_link_local() || own.any(|prefix| prefix.contains(source));
    upper.is_some_and(|upper| protocol::is_tunnel(upper.protocol))
        || is_own && rules.sessions.iter().any(|session| session.peer.contains(destination))
}

#[test]
fn a_peers_other_traffic_and_transit_from_the_routers_own_range_are_not_shed() {
    let table = with_session("local = '198.51.100.0/28'");
    let (peer, router) = (ip("192.0.2.2"), ip("192.0.2.1"));
    let packets = [
        Packet::tcp(peer, router, 40_000, 22),
        Packet::icmp(peer, router, 8, 0, &[]),
        Packet::tcp(ip("198.51.100.5"), ip("203.0.113.80"), 40_000, 443),
    ];
    assert_eq!(packets.map(|packet| shed(&table, &burst_of(&packet.ttl(60)))), [0; 3]);
}

#[test]
fn common_floods_are_judged_in_full_and_of_costly_ones_four_frames_a_burst() {
    let table = table(SESSIONS);
    let mut generator = Generator::new(table.rules(), 1);
    let costly = [Mix::IcmpErrors, Mix::Fragments, Mix::HeaderChains, Mix::NestedTunnels, Mix::Costly];
    for mix in Mix::ALL.iter().filter(|mix| **mix != Mix::Prefix) {
        let burst: Vec<_> = (0..BURST).map(|_| generator.frame(*mix).unwrap().padded()).collect();
        assert_eq!(shed(&table, &burst), if costly.contains(mix) { BURST - 4 } else { 0 }, "{mix}");
    }
}

#[test]
fn a_flood_over_peers_on_vlans_of_their_own_is_not_shed() {
    let session = |n| format!("[[session]]\nprotocol = 'bgp'\npeer = '198.18.0.{n}'\nvlan = {n}\n");
    let table = table(&format!("{SESSIONS}{}", (1..100).map(session).collect::<String>()));
    let mut generator = Generator::new(table.rules(), 1);
    let burst: Vec<_> = (0..BURST).map(|_| generator.frame(Mix::SpoofedV4).unwrap().padded()).collect();
    assert_eq!(shed(&table, &burst), 0);
}

#[test]
fn a_few_costly_frames_beside_a_plain_flood_are_all_read_without_asking_the_port() {
    let mut burst = burst_of(&bgp("192.0.2.2").ttl(60));
    burst[10..14].fill(bgp("192.0.2.2").with_options().ttl(60).frame().padded());
    let mut classifier = Classifier::default();
    let judged = classifier.classify_or_shed(&table(SESSIONS), &burst, None, || panic!("the port was asked"));
    assert!(judged.verdicts.iter().all(|verdict| verdict.reason == Reason::LowTtl));
}

#[test]
fn a_multihop_sessions_ttls_and_a_sessions_tunnel_are_spared() {
    let with_options = |ttl| burst_of(&bgp("192.0.2.3").with_options().ttl(ttl));
    let multihop = with_session("hops = 3");
    assert_eq!([253, 252].map(|ttl| shed(&multihop, &with_options(ttl))), [0, BURST - 4]);

    let tunnelled = |head| burst_of(&bgp("192.0.2.3").inside(ip(head), ip("192.0.2.1")).ttl(50));
    let table = with_session("tunnel = '203.0.113.9'");
    assert_eq!(["203.0.113.9", "203.0.113.10"].map(|head| shed(&table, &tunnelled(head))), [0, BURST - 4]);
}

/// How many of a burst each classifier leaves for later, when it has no time.
#[track_caller]
fn deferred(table: &Table, burst: &[Vec<u8>]) -> usize {
    let count = |mut classifier: Classifier| {
        let mut spare = Spare::default();
        let verdicts =
            classifier.classify_or_defer(table, burst, &Heads::of(burst, &mut spare), None, || false).verdicts;
        verdicts.iter().filter(|verdict| verdict.reason == Reason::Overload).count()
    };
    let counts: Vec<usize> = Classifier::available().map(count).collect();
    assert!(counts.iter().all(|count| *count == counts[0]), "{counts:?}");
    counts[0]
}

#[test]
fn what_is_ordinary_on_a_link_is_never_deferred() {
    let vlans = |n| format!("[[session]]\nname = 's{n}'\nprotocol = 'bgp'\npeer = '192.0.2.3'\nvlan = {n}\n");
    let tunnels = "router.tunnels = ['203.0.113.9', '2001:db8:bad::9']";
    let table = table(&format!("{tunnels}{SESSIONS}{}", (1..=1000).map(vlans).collect::<String>()));
    let transit = [("198.18.0.1", "198.18.0.2"), ("2001:2::1", "2001:2::2")]
        .map(|(from, to)| Packet::tcp(ip(from), ip(to), 1, 2).ttl(60));
    let mut frames = vec![Frame::new(ethertype::ARP, vec![0; 28])];
    frames.extend((1..=1000).step_by(37).map(|vlan| bgp("192.0.2.3").ttl(240).frame().vlan(vlan)));
    for packet in transit {
        frames.push(packet.frame().label(16, 60).label(17, 60));
        for head in ["203.0.113.9", "2001:db8:bad::9"] {
            frames.push(packet.inside(ip(head), router_for(head)).ttl(60).frame());
            frames.push(Packet::gre(ip(head), router_for(head), 0x2000, &packet.frame().label(16, 9)).frame().vlan(5));
        }
    }
    assert_eq!(deferred(&table, &frames.iter().map(Frame::padded).collect::<Vec<_>>()), 0);
}

#[test]
fn costly_remote_frames_are_deferred_whatever_the_sessions_and_adjacent_ones_never() {
    for keys in ["", "min_ttl = 192", "tunnel = '203.0.113.9'", "dangerous = 'monitor'"] {
        let (table, packet) = (with_session(keys), bgp("192.0.2.3"));
        let costly = [packet.clone().with_options(), packet.fragment(1, 8, 8, true)];
        for packet in costly {
            assert_eq!(
                [240, 255].map(|ttl| deferred(&table, &burst_of(&packet.clone().ttl(ttl)))),
                [BURST, 0],
                "{keys}"
            );
        }
        assert_eq!(deferred(&table, &burst_of(&packet.inside(ip("203.0.113.9"), ip("192.0.2.1")))), BURST, "{keys}");
    }
}

#[test]
fn a_deferred_frame_is_never_adjacent_and_later_gets_its_own_verdict() {
    let (mut classifier, mut later, mut spare, mut count) =
        (Classifier::default(), Classifier::default(), Spare::default(), 0);
    let known = Established::default();
    for seed in 0..2000 {
        let mut dice = Dice(Rng::with_seed(seed));
        let (rules, link) = (dice.rules(), dice.link());
        let table = Table::new(Arc::new(rules));
        let frames: Vec<Vec<u8>> = (0..BURST).map(|_| dice.frame(false)).collect();
        let judged = classifier.classify_or_defer(&table, &frames, &Heads::of(&frames, &mut spare), link, || false);
        for (frame, &(mut verdict)) in frames.iter().zip(judged.verdicts) {
            if verdict.reason == Reason::Overload {
                (verdict, count) =
                    (later.classify_costly(&table, std::slice::from_ref(frame), link).verdicts[0], count + 1);
                assert_ne!(table.claim(frame[..].into(), verdict, &known, 0).0, Tier::Adjacent, "seed {seed}");
            }
            assert_eq!(Outcome::Judged(verdict), table.classify(frame[..].into(), link), "seed {seed}");
        }
    }
    assert!(count > 20_000, "only {count} frames were deferred");
}
