//! Real BIRD and real FRR through the appliance.

use std::path::Path;
use std::process::Command;

use hopguard_packet::Ip;
use hopguard_tests::{
    BIRD_CONFIG, FRR_CONFIG, Folder, Forwarder, Frr, Guard, LAB_LINK, LAB_SESSIONS, Namespace, RawSocket, Scene, Side,
    Siege, eventually, hopguard, ip, number, succeed,
};

fn import(daemon: &str, config: &str) -> String {
    let sessions = succeed(hopguard().args(["import", daemon]).arg(Folder::default().write("router.conf", config)));
    format!("defaults.dangerous = 'drop'\n{sessions}{LAB_LINK}")
}

#[test]
fn a_router_without_ttl_security_peers_with_one_that_demands_it_and_spoofs_never_reach_it() {
    let scene = Scene::default();
    let mut guard = Guard::start_in(&scene.inside, &format!("{LAB_LINK}{LAB_SESSIONS}"));
    let (bird, frr) = scene.peer(Side::Bird, &BIRD_CONFIG.replace("ttl security on;", ""));
    scene.flush_neighbours();
    assert!(scene.ping("192.0.2.1") && scene.ping("2001:db8::1"), "ARP, ND and ping pass");

    let (tap, wire) = (RawSocket::listener(&scene.inside, "hg0"), RawSocket::sender(&scene.outside, "eth0"));
    let (attack, dangerous) = (&Scene::attack()[..800], guard.counter("/classes/dangerous"));
    attack.iter().for_each(|frame| wire.send(frame));
    guard.await_counter("/classes/dangerous", dangerous + 600);
    let mut sources = Vec::new();
    eventually("the strangers' share has arrived", || {
        sources.extend(tap.arrivals().iter().filter_map(|frame| {
            Ip::outermost(frame[..].into()).filter(|(_, ip)| ip.ttl.0 == 60).map(|(_, ip)| ip.source)
        }));
        sources.len() >= 200
    });
    assert!(!sources.contains(&ip("192.0.2.2").into()) && !sources.contains(&ip("2001:db8::2").into()));
    assert_eq!((bird.established(), frr.bgp_drops()), (2, 0));

    let summary = guard.stop();
    assert_eq!(
        (number(&summary, "/lanes/dangerous/delivered"), number(&summary, "/sessions/1/seen/sent/lowest_ttl")),
        (0, 1)
    );
    assert!(number(&summary, "/outbound/raised") > 0 && number(&summary, "/reasons/neighbour_discovery") > 0);
}

#[test]
fn the_lab_comes_up_on_each_daemons_imported_configuration() {
    for (side, config) in [(Side::Bird, import("bird", BIRD_CONFIG)), (Side::Frr, import("frr", FRR_CONFIG))] {
        let scene = Scene::default();
        let mut guard = Guard::start_in(&scene.inside, &config);
        let _routers = scene.peer(side, BIRD_CONFIG);
        let summary = guard.stop();
        let sessions = &summary["sessions"].as_array().unwrap()[1..];
        assert!(sessions.len() == 4 && sessions.iter().all(|session| number(session, "/trusted") > 0), "{sessions:#?}");
    }
}

#[test]
fn the_real_daemons_accept_the_importers_test_inputs() {
    let data = Path::new(env!("CARGO_MANIFEST_DIR")).join("commands/data");
    succeed(Command::new("bird").arg("-p").arg("-c").arg(data.join("bird.conf")));
    let namespace = Namespace::default();
    // No address in the file may be reachable, since the daemons will try them.
    let frr =
        Frr::start(&namespace, &std::fs::read_to_string(data.join("frr.conf")).unwrap(), &["bgpd", "bfdd", "ldpd"]);
    let running = frr.ask("show running-config");
    for line in [
        "neighbor 192.0.2.3 ttl-security hops 3",
        "bgp listen range 192.0.2.128/25",
        "neighbor 198.51.100.7 ttl-security hops 2",
        "minimum-ttl 250",
    ] {
        assert!(running.contains(line), "no {line:?} in:\n{running}");
    }
}

#[test]
fn bgp_and_bfd_stay_up_through_a_flood_and_a_flush_of_arp_and_nd() {
    let siege = Siege::lay(Forwarder::HopguardSaturated, 20);
    let summary = siege.summary.unwrap();
    assert_eq!((siege.all_up, siege.bgp_drops, siege.bfd_drops), (true, 0, 0), "{}", summary["links"][0]);
    assert_eq!(number(&summary, "/lanes/trusted/dropped") + number(&summary, "/lanes/on_link/dropped"), 0);
    assert!(number(&summary, "/lanes/unknown/dropped") > 0, "the flood was too light to prove anything");
}
