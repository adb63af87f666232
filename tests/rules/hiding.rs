//! No way of cutting or wrapping a packet escapes its session's policy, and none condemns honest transit.

use hopguard_gtsm::Table;
use hopguard_packet::HEADER_BUDGET;
use hopguard_packet::build::Packet;
use hopguard_tests::ip;

use crate::{bgp, judge, router_for, table};

const STRANGERS: [&str; 2] = ["203.0.113.9", "2001:db8:bad::9"];
const PEERS: [&str; 2] = ["192.0.2.2", "2001:db8::2"];
const LAX_PEERS: [&str; 2] = ["192.0.2.3", "2001:db8::3"];

/// A BGP session with each of `PEERS`, with these keys, and a monitored one for `protocols` with each of `LAX_PEERS`.
fn sessions(keys: [&str; 2], protocols: &str) -> Table {
    let mut config = "router.addresses = ['192.0.2.1', '2001:db8::1']\n".to_owned();
    for ((peer, lax), keys) in PEERS.into_iter().zip(LAX_PEERS).zip(keys) {
        config += &format!("[[session]]\nprotocol = 'bgp'\npeer = '{peer}'\n{keys}\n");
        config += &format!("[[session]]\nprotocol = {protocols}\npeer = '{lax}'\ndangerous = 'monitor'\n");
    }
    table(&config)
}

const DROP: &str = "dangerous = 'drop'";

fn error_about(peer: &str, reporter: &str) -> Packet {
    Packet::tcp(router_for(peer), ip(peer), 179, 40_000).unreachable(ip(reporter))
}

/// The class, the lane and the action.
fn fate(table: &Table, packet: &Packet) -> String {
    judge(table, packet.frame()).split(' ').take(3).collect::<Vec<_>>().join(" ")
}

#[test]
fn an_error_cut_before_its_quote_gets_the_strictest_policy_of_its_family() {
    let cut = |family: usize| error_about(PEERS[family], STRANGERS[family]).ttl(60).fragment(1, 0, 8, true);
    let mixed = sessions([DROP, "dangerous = 'monitor'"], "'bgp'");
    assert_eq!(fate(&mixed, &cut(0)), "dangerous dangerous drop");
    assert_eq!(fate(&mixed, &cut(1)), "dangerous unknown deliver");
    assert_eq!(fate(&sessions(["", DROP], "'bgp'"), &cut(1)), "dangerous dangerous drop");
}

#[test]
fn what_may_be_a_tunnel_gets_the_strictest_policy_of_all_even_from_a_lax_peer() {
    let table = sessions([DROP, ""], "'bgp'");
    for from in [STRANGERS[1], LAX_PEERS[1]] {
        let tunnel = |packet: Packet| packet.inside(ip(from), router_for(from)).ttl(60);
        let hidden = [
            tunnel(bgp(PEERS[0])).fragment(1, 0, 16, true),
            tunnel(bgp(PEERS[0])).with_options().with_options().fragment(1, 0, 8, true),
            (0..HEADER_BUDGET).fold(tunnel(bgp(PEERS[0])), |packet, _| packet.with_options()),
            (0..5).fold(bgp(PEERS[0]), |packet, _| tunnel(packet)),
        ];
        for packet in hidden {
            assert_eq!(fate(&table, &packet), "dangerous dangerous drop", "{packet:?}");
        }
    }
}

#[test]
fn ttl_255_excuses_hiding_only_where_every_session_is_bound() {
    let table = sessions(["vlan = 100", "vlan = 100"], "'bgp'");
    for (peer, stranger) in PEERS.into_iter().zip(STRANGERS) {
        let cut = || error_about(peer, stranger).fragment(1, 0, 8, true).frame();
        assert_eq!(judge(&table, cut().vlan(100)), "unknown on_link deliver fragment -");
        assert_eq!(judge(&table, cut().vlan(101)), "dangerous dangerous deliver hidden_headers -");
    }
}

#[test]
fn the_odd_bytes_that_end_a_first_fragment_are_not_believed() {
    let decoy = Packet::tcp(ip(PEERS[0]), ip("192.0.2.1"), 22, 22).ttl(60);
    assert_eq!(fate(&sessions([DROP; 2], "'bgp'"), &decoy.fragment(1, 0, 4, true)), "dangerous dangerous drop");
}

#[test]
fn transit_that_is_in_fragments_both_inside_and_outside_a_tunnel_is_not_dangerous() {
    for (far, head) in STRANGERS.into_iter().flat_map(|far| STRANGERS.map(|head| (far, head))) {
        let beyond = ip(if far.contains(':') { "2001:db8:80::80" } else { "198.51.100.80" });
        let datagram = Packet::udp(ip(far), beyond, 1, 2, &[0; 400]).with_options().ttl(60);
        for inner in datagram.fragments(1, 200) {
            for part in inner.inside(ip(head), router_for(head)).ttl(50).fragments(2, 48) {
                assert_eq!(fate(&sessions([DROP; 2], "'bgp'"), &part), "unknown unknown deliver");
            }
        }
    }
}

#[test]
fn a_lax_session_for_icmp_or_for_a_tunnel_shelters_nothing_that_a_strict_one_would_drop() {
    let table = sessions([DROP; 2], "['ip/1', 'ip/58', 'ip/4', 'ip/41']");
    for (peer, lax) in PEERS.into_iter().zip(LAX_PEERS) {
        for packet in [error_about(peer, lax), bgp(peer).inside(ip(lax), router_for(lax))] {
            assert_eq!(fate(&table, &packet.ttl(60)), "dangerous dangerous drop");
        }
    }
    let condemned = crate::table(
        "defaults.local = '192.0.2.1'
         session = [{ peer = '192.0.2.2', protocol = 'bgp', dangerous = 'drop' }, { peer = '192.0.2.3', protocol = 'ip/4' }]",
    );
    let tunnel = bgp(PEERS[0]).inside(ip(LAX_PEERS[0]), ip("192.0.2.1")).ttl(60);
    assert_eq!(fate(&condemned, &tunnel), "dangerous dangerous drop");
}

#[test]
fn a_cut_error_at_255_does_not_escape_a_session_that_has_a_tunnel() {
    let table = crate::with_session("tunnel = '203.0.113.9'\ndangerous = 'drop'");
    let error = Packet::tcp(ip("192.0.2.1"), ip("192.0.2.3"), 179, 40_000).unreachable(ip("192.0.2.77"));
    assert_eq!(judge(&table, error.fragment(1, 0, 8, true).frame()), "dangerous dangerous drop hidden_headers -");
}
