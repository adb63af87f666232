//! What the router sends, however much and however full the wire, costs its sessions nothing.

use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use hopguard_packet::build::Packet;
use hopguard_tests::{Flood, Guard, Namespace, PATIENCE, RawSocket, Scene, eventually, ip, number, succeed, within};
use nix::sys::signal::Signal;

use crate::{MARK, SESSIONS, link, numbered, numbers};

fn forwarded() -> Vec<Vec<u8>> {
    vec![Packet::udp(ip("198.51.100.7"), ip("203.0.113.7"), 5000, 5000, &[0; 18]).ttl(63).frame().padded(); 64]
}

fn bfd(number: u32) -> Vec<u8> {
    Packet::udp(ip("192.0.2.1"), ip("192.0.2.2"), 50_000, 3784, &[&[0; 16], MARK, &number.to_be_bytes()].concat())
        .frame()
        .bytes()
}

#[test]
fn a_router_that_floods_its_tap_raises_no_signal() {
    for tap in ["tap:hg0", "net_tap0,iface=hg0"] {
        let router = Namespace::default();
        router.tap("hg0");
        let mut guard = Guard::start_in(&router, &format!("{SESSIONS}{}", link("net_null0,no-rx=1", tap)));
        // With no room for a signal to wait, the first one would come as SIGIO.
        succeed(Command::new("prlimit").args(["--sigpending=0", &format!("--pid={}", guard.process.id())]));
        let flood = Flood::start(RawSocket::sender(&router, "hg0"), forwarded(), 0, PATIENCE);
        guard.await_counter("/outbound/delivered", 300_000);
        drop(flood);
        guard.stop();
    }
}

#[test]
fn what_the_routers_port_loses_is_counted_and_logged() {
    let router = Namespace::default();
    router.tap("hg0");
    router.run("ip link set hg0 txqueuelen 100");
    router.run("tc qdisc replace dev hg0 root noqueue");
    let mut guard = Guard::start_in(&router, &format!("{SESSIONS}{}", link("net_null0,no-rx=1", "tap:hg0")));
    guard.process.signal(Signal::SIGSTOP);
    Flood::start(RawSocket::sender(&router, "hg0"), forwarded(), 0, Duration::from_millis(200)).finish();
    guard.process.signal(Signal::SIGCONT);
    guard.process.await_log("a router port lost outgoing frames", 1);
    assert!(number(&guard.stop(), "/links/0/router/rx_missed") != 0);
}

#[test]
fn a_scan_of_the_connected_subnet_costs_the_router_no_bfd() {
    const ROUNDS: u32 = 4000;
    let scene = Scene::default();
    scene.outside.silence("eth0");
    scene.inside.run("ip link set wire0 address 02:00:00:00:00:01");
    let mut guard = Guard::start_in(&scene.inside, &format!("{SESSIONS}{}", link("af_xdp:wire0", "tap:hg0")));
    scene.inside.add_addresses("hg0", &["192.0.2.1/24"]);
    scene.inside.set("net/ipv4/ip_forward", "1");
    scene.inside.run("ip neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev hg0 nud permanent");
    scene.inside.run("ip route add default via 192.0.2.2");
    let (wire, router) = (RawSocket::listener(&scene.outside, "eth0"), RawSocket::sender(&scene.inside, "hg0"));

    // Linux gives up on each address after three seconds, and then answers all that has waited for it.
    for round in 0..ROUNDS {
        for probe in 10 * round..10 * (round + 1) {
            let (from, to) = ([198, 18, (probe >> 8) as u8, probe as u8], [192, 0, 2, 3 + (probe % 250) as u8]);
            wire.send(&Packet::udp(from.into(), to.into(), 5000, 80, &[]).ttl(60).frame().padded());
        }
        router.send(&bfd(round));
        sleep(Duration::from_micros(900));
    }
    let (mut frames, mut arrived) = (0, Vec::new());
    within(Duration::from_secs(5), || {
        let more = wire.arrivals();
        frames += more.len();
        arrived.extend(numbers(&more));
        arrived.len() == ROUNDS as usize
    });
    assert_eq!((arrived.len(), number(&guard.stop(), "/links/0/router/rx_missed")), (ROUNDS as usize, 0));
    assert!(frames > 3 * ROUNDS as usize, "the scan drew only {frames} frames");
}

#[test]
fn a_kernel_interface_that_is_full_holds_up_no_trusted_frame() {
    for driver in ["af_xdp", "af_packet"] {
        // A frame counts against its sender's socket until it leaves the queue beyond the wire, as in a NIC's ring.
        let (scene, far) = (Scene::default(), Namespace::default());
        scene.outside.silence("eth0");
        scene.outside.cable("slow", &far, "eth0");
        scene.outside.run("tc qdisc add dev slow root tbf rate 8bit burst 1600 limit 100mb");
        scene.outside.run("tc qdisc add dev eth0 clsact");
        scene.outside.run("tc filter add dev eth0 ingress u32 match u32 0 0 action mirred egress redirect dev slow");
        scene.inside.tap("hg0");
        let mut guard =
            Guard::start_in(&scene.inside, &format!("{SESSIONS}{}", link(&format!("{driver}:wire0"), "tap:hg0")));
        let (wire, router) = (RawSocket::listener(&scene.outside, "eth0"), RawSocket::listener(&scene.inside, "hg0"));

        let flood = Flood::start(RawSocket::sender(&scene.inside, "hg0"), forwarded(), 0, PATIENCE);
        guard.await_counter("/outbound/drops/lane_full", 50_000);
        drop(flood);
        let mut arrived = Vec::new();
        (0..100).for_each(|at| wire.send(&numbered(at).frame().bytes()));
        eventually("the peer's frames arrive", || {
            arrived.extend(numbers(&router.arrivals()));
            arrived.len() == 100
        });

        eventually("the router's BFD waits in front", || {
            router.send(&bfd(7));
            guard.counter("/outbound/queued") > 768
        });
        scene.outside.run("tc qdisc delete dev slow root");
        eventually("the wire gets it once there is room", || numbers(&wire.arrivals()).contains(&7));
        guard.stop();
    }
}
