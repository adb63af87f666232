//! What a worker that is falling behind leaves unread.

use std::sync::Arc;

use fastrand::Rng;
use hopguard_gtsm::{BURST, Classifier, Established, Outcome, Reason, Table, Tier};
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{Heads, Spare, ethertype};
use hopguard_tests::{SESSIONS, ip};
use hopguard_traffic::{Generator, Mix};

use crate::generate::Dice;
use crate::{bgp, read_all, router_for, table, with_session};

/// How many of a burst each classifier leaves unread, when it has no time.
#[track_caller]
fn unread(table: &Table, burst: &[Vec<u8>]) -> usize {
    let count = |mut classifier: Classifier| {
        let mut spare = Spare::default();
        let verdicts = classifier.judge(table, burst, &Heads::of(burst, &mut spare), None, || false).verdicts;
        verdicts.iter().filter(|verdict| verdict.reason == Reason::Overload).count()
    };
    let counts: Vec<usize> = Classifier::available().map(count).collect();
    assert!(counts.iter().all(|count| *count == counts[0]), "{counts:?}");
    counts[0]
}

fn burst_of(packet: &Packet) -> Vec<Vec<u8>> {
    vec![packet.frame().padded(); BURST]
}

#[test]
fn a_peers_other_traffic_never_waits() {
    let table = table(SESSIONS);
    let (peer, router) = (ip("192.0.2.2"), ip("192.0.2.1"));
    let packets = [Packet::tcp(peer, router, 40_000, 22), Packet::icmp(peer, router, 8, 0, &[])];
    assert_eq!(packets.map(|packet| unread(&table, &burst_of(&packet.ttl(60)))), [0; 2]);
}

#[test]
fn common_floods_are_judged_in_full_and_costly_ones_wait() {
    let table = table(SESSIONS);
    let mut generator = Generator::new(table.rules(), 1);
    let costly = [Mix::IcmpErrors, Mix::Fragments, Mix::HeaderChains, Mix::NestedTunnels, Mix::Costly];
    for mix in Mix::ALL.iter().filter(|mix| **mix != Mix::Prefix) {
        let burst: Vec<_> = (0..BURST).map(|_| generator.frame(*mix).unwrap().padded()).collect();
        assert_eq!(unread(&table, &burst), if costly.contains(mix) { BURST } else { 0 }, "{mix}");
    }
}

#[test]
fn a_flood_over_peers_on_vlans_of_their_own_never_waits() {
    let session = |n| format!("[[session]]\nprotocol = 'bgp'\npeer = '198.18.0.{n}'\nvlan = {n}\n");
    let table = table(&format!("{SESSIONS}{}", (1..100).map(session).collect::<String>()));
    let mut generator = Generator::new(table.rules(), 1);
    let burst: Vec<_> = (0..BURST).map(|_| generator.frame(Mix::SpoofedV4).unwrap().padded()).collect();
    assert_eq!(unread(&table, &burst), 0);
}

#[test]
fn the_worker_is_not_asked_for_time_unless_a_frame_could_wait() {
    let mut burst = burst_of(&bgp("192.0.2.2").ttl(60));
    burst[10..14].fill(bgp("192.0.2.2").with_options().frame().padded());
    let (mut classifier, mut spare) = (Classifier::default(), Spare::default());
    let judged = classifier.judge(&table(SESSIONS), &burst, &Heads::of(&burst, &mut spare), None, || panic!("asked"));
    assert!(judged.verdicts[10..14].iter().all(|verdict| verdict.reason == Reason::TtlOk));
}

#[test]
fn what_is_ordinary_on_a_link_never_waits() {
    let vlans = |n| format!("[[session]]\nname = 's{n}'\nprotocol = 'bgp'\npeer = '192.0.2.3'\nvlan = {n}\n");
    let tunnels = "router.tunnels = ['203.0.113.9', '2001:db8:bad::9']";
    let table = table(&format!("{tunnels}{SESSIONS}{}", (1..=1000).map(vlans).collect::<String>()));
    let transit = [("198.18.0.1", "198.18.0.2"), ("2001:2::1", "2001:2::2")]
        .map(|(from, to)| Packet::tcp(ip(from), ip(to), 1, 2).ttl(60));
    // The last is LLC, whose type field is a length.
    let types = [ethertype::ARP, ethertype::SLOW_PROTOCOLS, ethertype::LLDP, ethertype::JUMBO_LLC, 28];
    let mut frames = Vec::from(types.map(|kind| Frame::new(kind, vec![0; 28])));
    frames.extend((1..=1000).step_by(37).map(|vlan| bgp("192.0.2.3").ttl(240).frame().vlan(vlan)));
    for packet in transit {
        frames.push(packet.frame().label(16, 60).label(17, 60));
        for head in ["203.0.113.9", "2001:db8:bad::9"] {
            frames.push(packet.inside(ip(head), router_for(head)).ttl(60).frame());
            frames.push(Packet::gre(ip(head), router_for(head), 0x2000, &packet.frame().label(16, 9)).frame().vlan(5));
        }
    }
    assert_eq!(unread(&table, &frames.iter().map(Frame::padded).collect::<Vec<_>>()), 0);
}

#[test]
fn costly_remote_frames_wait_whatever_the_sessions_and_adjacent_ones_never() {
    for keys in ["", "min_ttl = 192", "tunnel = '203.0.113.9'", "dangerous = 'monitor'"] {
        let (table, packet) = (with_session(keys), bgp("192.0.2.3"));
        let costly = [packet.clone().with_options(), packet.fragment(1, 8, 8, true)];
        for packet in costly {
            assert_eq!([240, 255].map(|ttl| unread(&table, &burst_of(&packet.clone().ttl(ttl)))), [BURST, 0], "{keys}");
        }
        assert_eq!(unread(&table, &burst_of(&packet.inside(ip("203.0.113.9"), ip("192.0.2.1")))), BURST, "{keys}");
    }
}

#[test]
fn an_unread_frame_is_never_adjacent_and_later_gets_its_own_verdict() {
    let (mut classifier, mut later, mut spare, mut count) =
        (Classifier::default(), Classifier::default(), Spare::default(), 0);
    let known = Established::default();
    for seed in 0..2000 {
        let mut dice = Dice(Rng::with_seed(seed));
        let (rules, link) = (dice.rules(), dice.link());
        let table = Table::new(Arc::new(rules));
        let frames: Vec<Vec<u8>> = (0..BURST).map(|_| dice.frame(false)).collect();
        let judged = classifier.judge(&table, &frames, &Heads::of(&frames, &mut spare), link, || false);
        for (frame, &(mut verdict)) in frames.iter().zip(judged.verdicts) {
            if verdict.reason == Reason::Overload {
                (verdict, count) =
                    (read_all(&mut later, &table, std::slice::from_ref(frame), link).verdicts[0], count + 1);
                assert_ne!(table.claim(frame[..].into(), verdict, &known, 0).0, Tier::Adjacent, "seed {seed}");
            }
            assert_eq!(Outcome::Judged(verdict), table.classify(frame[..].into(), link), "seed {seed}");
        }
    }
    assert!(count > 20_000, "only {count} frames were left unread");
}
