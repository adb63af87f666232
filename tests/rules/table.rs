//! The table's flat rows, and a change of the router's addresses.

use std::sync::Arc;

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use fastrand::Rng;
use hopguard_config::parse_prefix;
use hopguard_gtsm::{BURST, FlatTable, LinkId, Reason, Table, Verdict};
use hopguard_packet::build::Packet;
use hopguard_packet::{Ip, Prefix};
use hopguard_tests::ip;

use crate::generate::{Dice, Direction};
use crate::{bgp, classifiers, describe, judge, read_all, table};

/// The verdict of the row that fits a frame, found as [`FlatTable`] says to.
fn by_rows(flat: &FlatTable, frame: &[u8], link: Option<LinkId>) -> Option<Verdict> {
    let sliced = SlicedPacket::from_ethernet(frame).ok()?;
    let (protocol, from, to, is_reset) = match sliced.transport? {
        TransportSlice::Tcp(tcp) => (6, tcp.source_port(), tcp.destination_port(), tcp.rst()),
        TransportSlice::Udp(udp) => (17, udp.source_port(), udp.destination_port(), false),
        _ => return None,
    };
    let is_bare = match sliced.net? {
        NetSlice::Ipv4(ip) => ip.header().options().is_empty() && ip.header().protocol().0 == protocol,
        NetSlice::Ipv6(ip) => ip.header().next_header().0 == protocol,
        _ => false,
    };
    let (vlans, ip) = Ip::outermost(frame.into()).filter(|(_, ip)| is_bare && !ip.destination.is_link_scoped())?;
    let peer = flat.peers.iter().filter(|peer| peer.contains(ip.source)).max_by_key(|peer| peer.length())?;
    let holds = |local: &Prefix| local.contains(ip.destination);
    let row = flat.rows.iter().find(|row| {
        (row.peer, row.protocol) == (*peer, protocol)
            && (row.port == to || row.either_end && row.port == from && !flat.ports.contains(&to))
            && row.local.as_ref().map_or(flat.router_addresses.iter().any(holds), holds)
            && row.binding.link.is_none_or(|bound| Some(bound) == link)
            && row.binding.vlans.is_none_or(|bound| bound == vlans)
    })?;
    Some(match ip.ttl < row.min_ttl {
        true if is_reset => row.low_reset,
        true => row.low,
        false => row.good,
    })
}

#[test]
fn a_flat_row_that_fits_gives_the_classifiers_verdict() {
    let (mut classifiers, mut fitted) = (classifiers(), 0);
    for seed in 0..3000 {
        let mut dice = Dice(Rng::with_seed(seed));
        let (table, link) = (Table::new(Arc::new(dice.rules())), dice.link());
        let frames: Vec<_> = (0..BURST).map(|_| dice.frame_for(&table.rules().sessions, Direction::In)).collect();
        let flat = table.flat();
        for classifier in &mut classifiers {
            for (frame, &verdict) in frames.iter().zip(read_all(classifier, &table, &frames, link).verdicts) {
                let Some(row) = by_rows(&flat, frame, link) else { continue };
                assert_eq!(describe(&table, row), describe(&table, verdict), "seed {seed}, {frame:02x?}");
                fitted += 1;
            }
        }
    }
    assert!(fitted > 2000 * classifiers.len(), "only {fitted} frames fitted a row");
}

#[test]
fn each_of_a_peers_many_vlans_has_its_flat_row() {
    let session = |n| format!("[[session]]\nname = 's{n}'\nprotocol = 'bgp'\npeer = '192.0.2.3'\nvlan = {n}\n");
    let table = table(&format!("router.addresses = ['192.0.2.1']\n{}", (1..=100).map(session).collect::<String>()));
    let flat = table.flat();
    let verdict = by_rows(&flat, &bgp("192.0.2.3").ttl(60).frame().vlan(77).padded(), None).unwrap();
    assert_eq!((flat.rows.len(), &*describe(&table, verdict)), (100, "dangerous dangerous deliver low_ttl s77"));
    assert_eq!(flat.own_addresses, [parse_prefix("192.0.2.1").unwrap()]);
}

#[test]
fn a_table_with_new_addresses_equals_one_that_was_built_with_them() {
    let mut classifiers = classifiers();
    for seed in 0..1000 {
        let mut dice = Dice(Rng::with_seed(seed));
        let (mut rules, link) = (dice.rules(), dice.link());
        let addresses = dice.router_addresses();
        let changed = Table::new(Arc::new(rules.clone())).with_router_addresses(addresses.clone());
        let frames: Vec<_> = (0..BURST).map(|_| dice.frame_for(&rules.sessions, Direction::In)).collect();
        for session in &mut rules.sessions {
            if rules.default_locals.iter().flatten().any(|list| Arc::ptr_eq(list, &session.locals)) {
                session.locals =
                    addresses.iter().copied().filter(|own| own.family() == session.peer.family()).collect();
            }
        }
        rules.router_addresses = addresses;
        let built = Table::new(Arc::new(rules));
        for classifier in &mut classifiers {
            // Of the sessions that are bound elsewhere and equally strict, any may be named.
            let essence = |verdict: &Verdict| {
                let is_astray = matches!(verdict.reason, Reason::WrongLink | Reason::WrongVlan);
                (verdict.lane, verdict.action, (!is_astray).then_some(*verdict))
            };
            let [expected, got] = [&built, &changed].map(|table| {
                read_all(classifier, table, &frames, link).verdicts.iter().map(essence).collect::<Vec<_>>()
            });
            assert_eq!(got, expected, "seed {seed}");
        }
    }
}

#[test]
fn only_a_session_that_names_no_local_follows_the_routers_addresses() {
    let sessions = "session = [{name = 'follows', peer = '192.0.2.2'}, {peer = '192.0.2.3', local = '192.0.2.1'}]";
    let table = table(&format!("router.addresses = ['192.0.2.1']\ndefaults.protocol = 'bgp'\n{sessions}"));
    let table = table.with_router_addresses(vec![parse_prefix("198.51.100.1").unwrap()]);
    let to_new = |peer| Packet::tcp(ip(peer), ip("198.51.100.1"), 40_000, 179).frame();
    assert_eq!(judge(&table, to_new("192.0.2.2")), "trusted trusted deliver ttl_ok follows");
    assert_eq!(judge(&table, to_new("192.0.2.3")), "unknown on_link deliver on_link -");
}
