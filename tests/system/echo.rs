//! BFD echo (RFC 5881 §4) beside every flood at once. A lost echo takes BFD down, and so does a changed one: FRR
//! knows its own by the TTL.

use std::thread::sleep;
use std::time::Duration;

use hopguard_packet::Family;
use hopguard_packet::build::{PEER_MAC, Packet, ROUTER_MAC};
use hopguard_tests::{PATIENCE, Rates, RawSocket, Scene, Trial, ip, within};
use hopguard_traffic::scenario::Flood;

use crate::MARK;

const ROUNDS: u32 = 100;
/// As fast as routers send echoes.
const INTERVAL: Duration = Duration::from_millis(10);

/// Sessions that have the echoes' addresses and port, and a service for all UDP behind the one that the manual asks for.
const UNFAVOURABLE: [&str; 2] = [
    "[[session]]\nprotocol = 'udp/3785'\npeer = '192.0.2.2'\nmin_ttl = 254\n\
     [[session]]\nprotocol = 'udp/3785'\npeer = '2001:db8::2'\nmin_ttl = 254\n\
     [[session]]\nprotocol = 'ip/17'\npeer = '192.0.2.0/29'\nmin_ttl = 254\n\
     [[session]]\nprotocol = 'ip/17'\npeer = '2001:db8::/125'\nmin_ttl = 254\n",
    "[[service]]\nname = 'echo'\nprotocol = 'udp/3785'\n[[service]]\nname = 'all-udp'\nprotocol = 'ip/17'\n",
];

/// One round's echoes toward the router and toward the wire. Each leaves its sender at 255, and returns at 254.
/// The last is reflected by a daemon and not by forwarding, as FRR does in IPv6.
fn echoes(family: Family, round: u32) -> [Vec<Vec<u8>>; 2] {
    let [router, peer] = if family == Family::V4 { ["192.0.2.1", "192.0.2.2"] } else { ["2001:db8::1", "2001:db8::2"] };
    let echo = |from, to, ttl| {
        Packet::udp(ip(from), ip(to), 49_152, 3785, &[&[0; 12], &round.to_be_bytes()[..], MARK].concat())
            .ttl(ttl)
            .frame()
    };
    let inward = [echo(router, router, 254), echo(peer, peer, 255), echo(peer, router, 254)];
    let outward = [echo(router, router, 255), echo(peer, peer, 254), echo(router, peer, 254)];
    [
        inward.map(|frame| frame.bytes()).into(),
        outward.map(|frame| frame.sent_by(ROUTER_MAC).to(PEER_MAC).bytes()).into(),
    ]
}

/// How many of each of a round's echoes were lost or changed, on the way in and on the way out.
fn missing(family: Family, tables: &str) -> [[usize; 3]; 2] {
    let scene = Scene::default();
    scene.outside.silence("eth0");
    scene.inside.tap("hg0");
    let mut guard = Trial { family, rates: Rates::All, queues: &[Flood::ALL] }.start_with(&scene, tables);
    let (wire, router) = (RawSocket::listener(&scene.outside, "eth0"), RawSocket::listener(&scene.inside, "hg0"));
    let (ways, mut arrived) = ([(&wire, &router), (&router, &wire)], [Vec::new(), Vec::new()]);
    for round in 0..ROUNDS {
        for ((from, _), frames) in ways.iter().zip(echoes(family, round)) {
            frames.iter().for_each(|frame| from.send(frame));
        }
        sleep(INTERVAL);
    }
    // Counted while the floods go on: an echo that came only once they had ended was starved.
    let mut missing = [[0; 3]; 2];
    within(PATIENCE / 6, || {
        for ((_, to), arrived) in ways.iter().zip(&mut arrived) {
            arrived.extend(to.arrivals().into_iter().filter(|frame| frame.ends_with(MARK)));
        }
        let lost = |way: usize, kind: usize| {
            (0..ROUNDS).filter(|round| !arrived[way].contains(&echoes(family, *round)[way][kind])).count()
        };
        missing = [0, 1].map(|way| [0, 1, 2].map(|kind| lost(way, kind)));
        missing == [[0; 3]; 2]
    });
    guard.stop();
    missing
}

#[test]
fn both_sides_echoes_cross_every_flood_unchanged_whatever_sessions_and_services_have_their_packets() {
    let mut faults = Vec::new();
    for tables in [""].into_iter().chain(UNFAVOURABLE) {
        for family in [Family::V4, Family::V6] {
            let missing = missing(family, tables);
            if missing != [[0; 3]; 2] {
                faults.push(format!(
                    "{family:?}: [in, out] of [the router's, the peer's, reflected]: {missing:?}, with {tables:?}"
                ));
            }
        }
    }
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}
