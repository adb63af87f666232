//! A restart leaves the router as it was, and the settings that the manual advises keep its routes through a crash.

use std::time::Duration;

use hopguard_tests::{
    BIRD_CONFIG, Bird, FRR_CONFIG, Frr, Guard, LAB_SESSIONS, Scene, Side, eventually, hopguard, number, succeed, within,
};
use nix::sys::signal::Signal;

use crate::link;

const DEPLOYMENT: &str = include_str!("../../docs/deployment.md");

fn start(scene: &Scene, wire: &str) -> Guard {
    Guard::start_in(&scene.inside, &format!("{LAB_SESSIONS}{}", link(wire, "tap:hg0")))
}

/// The settings in the manual's row for `daemon`.
fn advised(daemon: &str) -> Vec<&'static str> {
    let row = DEPLOYMENT.lines().find(|line| line.starts_with(&format!("| {daemon} |"))).unwrap();
    row.split('`').skip(1).step_by(2).collect()
}

#[test]
fn a_restart_leaves_the_tap_and_the_wire_as_they_were() {
    for (wire, is_promiscuous) in [("af_xdp:wire0", false), ("af_packet:wire0", false), ("af_xdp:wire0", true)] {
        let scene = Scene::default();
        scene.inside.run(&format!("ip link set wire0 mtu 1600 promisc {}", if is_promiscuous { "on" } else { "off" }));
        let mut guard = start(&scene, wire);
        scene.inside.add_addresses("hg0", &["192.0.2.1/24", "2001:db8::1/64"]);
        for command in [
            "ip link set hg0 mtu 1580 txqueuelen 5000",
            "ip link add stacked link hg0 mtu 1580 type macvlan",
            "ip neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev hg0 nud permanent",
            "ip neighbour add 2001:db8::2 lladdr 02:00:00:00:00:02 dev hg0 nud permanent",
            "ip route add 198.51.100.0/24 via 192.0.2.2",
        ] {
            scene.inside.run(command);
        }
        let state = || {
            let shown = ["ip link show hg0", "ip link show stacked", "ip neighbour show nud permanent", "ip route"];
            shown.map(|command| scene.inside.run(command)).concat().replace("UNKNOWN", "UP")
        };
        let before = state();
        for signal in [Signal::SIGTERM, Signal::SIGKILL] {
            guard.restart(&scene.inside, signal);
            assert!(within(Duration::from_secs(5), || state() == before), "{before}became\n{}", state());
        }
        guard.process.signal(Signal::SIGKILL);
        guard.process.wait();
        let promiscuity = format!("promiscuity {}", u8::from(is_promiscuous));
        let left = scene.inside.run("ip -details link show wire0");
        assert!(left.contains(&promiscuity) && left.contains("mtu 1600"), "{left}");
    }
}

#[test]
fn a_planned_restart_keeps_the_taps_carrier_and_so_bgp_with_its_defaults() {
    let scene = Scene::default();
    let mut guard = start(&scene, "af_xdp:wire0");
    let (bird, frr) = scene.peer(Side::Bird, &BIRD_CONFIG.replace("check link off;", ""));
    let carrier_changes = || {
        let shown: serde_json::Value = serde_json::from_str(&scene.inside.run("ip -json -s -s link show hg0")).unwrap();
        number(&shown, "/0/stats64/tx/carrier_changes")
    };
    let before = carrier_changes();
    guard.restart(&scene.inside, Signal::SIGTERM);
    guard.await_counter("/lanes/trusted/delivered", 4);
    assert_eq!((carrier_changes(), frr.bgp_drops(), bird.established()), (before, 0, 2));

    guard.stop();
    eventually("a stop that is no restart shows", || carrier_changes() != before);
}

#[test]
fn dpdks_tap_driver_and_detach_wait_for_a_lingering_carrier() {
    let scene = Scene::default();
    start(&scene, "af_packet:wire0").stop();
    let mut guard = Guard::start_in(&scene.inside, &link("af_packet:wire0", "net_tap0,iface=hg0"));
    let tap = scene.inside.run("ip -details link show hg0");
    assert!(tap.contains("pi on"), "the tap does not have the driver's frame format: {tap}");
    guard.stop();

    let mut guard = start(&scene, "af_packet:wire0");
    scene.inside.add_addresses("hg0", &["192.0.2.1/24"]);
    guard.stop();
    scene.inside.enter(|| succeed(hopguard().arg("detach")));
    let tap = scene.inside.run("ip -details link show hg0");
    assert!(tap.contains("numdisabled 0"), "a process still has the tap: {tap}");
}

#[test]
fn a_tap_with_one_queue_gets_a_warning_that_names_the_fix() {
    let scene = Scene::default();
    scene.inside.run("ip tuntap add hg0 mode tap");
    let mut guard = start(&scene, "af_packet:wire0");
    guard.stop();
    let log = guard.process.log();
    assert!(log.contains("mode tap multi_queue") && !log.contains("os error"), "{log}");
}

/// Kills the guard, and checks that the kernel has the peer's `routes` both while it is down and afterwards.
fn crash(scene: &Scene, guard: &mut Guard, frr: &Frr, routes: [&str; 2]) {
    let has_routes = || {
        let table = scene.inside.run("ip route") + &scene.inside.run("ip -6 route");
        routes.iter().all(|route| table.contains(route))
    };
    eventually("the routes are in the kernel", has_routes);
    guard.process.signal(Signal::SIGKILL);
    eventually("the carrier drops", || scene.inside.run("ip link show hg0").contains("NO-CARRIER"));
    eventually("BFD notices", || frr.bfd_up() == 0);
    assert!(has_routes(), "the routes left the kernel");
    guard.restart(&scene.inside, Signal::SIGKILL);
    eventually("BFD is back", || frr.bfd_up() == 2);
    assert!(has_routes(), "the routes left the kernel");
    assert_eq!((frr.established(), frr.bgp_drops()), (2, 0));
}

#[test]
fn with_the_manuals_settings_bird_keeps_its_routes_through_a_crash() {
    let scene = Scene::default();
    let mut guard = start(&scene, "af_xdp:wire0");
    let kernel = ["ipv4", "ipv6"].map(|family| format!("protocol kernel {{ {family} {{ export all; }}; }}\n"));
    let config = BIRD_CONFIG.replace("check link off;", &advised("BIRD").concat()) + &kernel.concat();
    let (bird, frr) = scene.peer(Side::Bird, &config);
    crash(&scene, &mut guard, &frr, ["203.0.113.0/24", "2001:db8:200::/48"]);

    bird.ask("disable static1");
    bird.ask("disable static2");
    eventually("withdrawals cross both sessions", || !frr.ask("show bgp all").contains("64500"));
}

#[test]
fn with_the_manuals_settings_frr_keeps_its_routes_through_a_crash() {
    let scene = Scene::default();
    let sessions = LAB_SESSIONS.replace(".1\"", ".x\"").replace(".2\"", ".1\"").replace(".x\"", ".2\"");
    let sessions = sessions.replace("::1\"", "::x\"").replace("::2\"", "::1\"").replace("::x\"", "::2\"");
    let mut guard = Guard::start_in(&scene.inside, &format!("{sessions}{}", link("af_xdp:wire0", "tap:hg0")));
    let [in_bgp, on_the_tap, at_the_top] = advised("FRR")[..] else { panic!("the manual's row has changed") };
    let config = FRR_CONFIG.replace("router bgp 64501\n", &format!("router bgp 64501\n {in_bgp}\n"));
    let config = format!("{at_the_top}\ninterface hg0\n {on_the_tap}\nexit\n{config}");
    scene.outside.add_addresses("eth0", &["192.0.2.1/24", "2001:db8::1/64"]);
    scene.inside.add_addresses("hg0", &["192.0.2.2/24", "2001:db8::2/64"]);
    let (_bird, frr) =
        (Bird::start(&scene.outside, BIRD_CONFIG), Frr::start(&scene.inside, &config, &["bgpd", "bfdd"]));
    eventually("BFD is up", || frr.bfd_up() == 2);
    crash(&scene, &mut guard, &frr, ["198.51.100.0/24", "2001:db8:100::/48"]);
}
