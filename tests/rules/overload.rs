//! What a worker that is falling behind leaves unread.

use std::sync::Arc;

use fastrand::Rng;
use hopguard_gtsm::{BURST, Class, Classifier, FragmentMode, Lane, Outcome, Reason, Table};
use hopguard_packet::build::Packet;
use hopguard_packet::{Ip, protocol};
use hopguard_tests::{SESSIONS, ip};
use hopguard_traffic::{Generator, Mix};

use crate::generate::Dice;
use crate::{bgp, table, with_session};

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
fn nothing_trusted_on_link_or_passing_through_is_ever_shed() {
    let mut shed = 0;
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
            if table.shed(frame[..].into()).is_none() {
                continue;
            }
            shed += 1;
            let upper = Ip::outermost(frame[..].into()).and_then(|(_, ip)| ip.upper);
            let is_tunnel = upper.is_some_and(|upper| protocol::is_tunnel(upper.protocol));
            let is_expendable = match table.classify(frame[..].into(), link) {
                Outcome::Held(piece) => piece.is_tainted(),
                Outcome::Judged(verdict) if verdict.lane == Lane::Transit => is_tunnel || is_own(&table, &frame),
                Outcome::Judged(verdict) => verdict.class() != Class::Trusted && verdict.lane != Lane::OnLink,
            };
            assert!(is_expendable, "seed {seed}, {frame:02x?}");
        }
    }
    assert!(shed > 20_000, "only {shed} frames were shed, which proves little");
}

/// Whether a frame bears one of the router's addresses as its source.
fn is_own(table: &Table, frame: &[u8]) -> bool {
    let (source, rules) = (Ip::outermost(frame.into()).unwrap().1.source, table.rules());
    let mut own = rules.sessions.iter().flat_map(|session| session.locals.iter()).chain(&rules.router_addresses);
    source.is_group() || source.is_link_local() || own.any(|prefix| prefix.contains(source))
}

#[test]
fn common_floods_are_judged_in_full_and_of_costly_ones_four_frames_a_burst() {
    let table = table(SESSIONS);
    let mut generator = Generator::new(table.rules(), 1);
    let costly = [Mix::IcmpErrors, Mix::Fragments, Mix::HeaderChains, Mix::NestedTunnels, Mix::Irregular];
    for mix in Mix::ALL.iter().filter(|mix| **mix != Mix::Prefix) {
        let burst: Vec<_> = (0..BURST).map(|_| generator.frame(*mix).unwrap().padded()).collect();
        assert_eq!(shed(&table, &burst), if costly.contains(mix) { BURST - 4 } else { 0 }, "{mix}");
    }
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
