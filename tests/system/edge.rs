//! Real routers under every flood at once.

use std::time::Duration;

use hopguard_tests::{Edge, Health, eventually, number};
use serde_json::Value;

/// A login pauses for 50 ms after each key, so this many outlast the longest of the daemons' timers, 6 s.
const KEYS: u64 = 140;

fn type_on(edge: &Edge) {
    let before = edge.echoes();
    eventually("both logins have gone on", || edge.echoes().iter().zip(before).all(|(now, then)| *now >= then + KEYS));
}

fn session<'a>(summary: &'a Value, name: &str) -> &'a Value {
    summary["sessions"].as_array().unwrap().iter().find(|session| session["name"] == name).unwrap()
}

#[test]
fn ospf_bgp_bfd_and_a_login_come_up_and_stay_up_under_every_flood_at_once() {
    let mut edge = Edge::start(Duration::ZERO);
    let before = edge.health();
    type_on(&edge);
    edge.scene.flush_neighbours();
    type_on(&edge);
    assert_eq!(edge.health().since(before), Health::UNHARMED);

    let summary = edge.guard.stop();
    let flows = ["monitor", "udp", "bgp", "ssh", "expiring", "tunnel", "dhcp", "arp"]
        .map(|service| format!("/services/{service}"))
        .into_iter()
        .chain(["trusted", "dangerous"].map(|lane| format!("/lanes/{lane}")));
    for flow in flows {
        let [delivered, dropped] = ["delivered", "dropped"].map(|fate| number(&summary, &format!("{flow}/{fate}")));
        assert!(dropped > 10 * delivered, "{flow} was not far over its share: {dropped} dropped, {delivered} not");
    }
    for name in ["members4", "members6", "multihop4", "multihop6"] {
        let trusted = number(session(&summary, name), "/trusted");
        assert!(trusted > number(&summary, "/delivered"), "{name} alone did not want all of the router: {trusted}");
    }
    for name in ["multihop4", "multihop6"] {
        // The floods come lower, so this is the peer itself.
        assert_eq!(number(session(&summary, name), "/seen/trusted/highest_ttl"), 254, "{name} is one hop away");
    }
    for service in ["ospf", "nd"] {
        assert_eq!(number(&summary, &format!("/services/{service}/dropped")), 0, "{service} is within its share");
    }
}
