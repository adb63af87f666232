//! The manual's worked examples, run as written. Real sessions take a while to come and go, so these have a command
//! of their own: `scripts/test --test system -- --ignored manual`.

mod page;
mod router;

use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use hopguard_packet::build::Packet;
use hopguard_packet::tcp_flag::{ACK, RST, SYN};
use hopguard_tests::{Bird, PATIENCE, RawSocket, eventually, ip, number};

use self::page::Page;
use self::router::{Daemon, Router};

const REFLECTOR: &str = include_str!("../lab/manual/reflector.conf");

/// Follows the first page up to the way back.
fn protect(daemon: Daemon) -> (Router, Page) {
    let (mut router, mut page) = (Router::start(daemon), Page::open("start.md"));
    for step in ["1. Write a configuration", "2. Put hopguard on the wire", "3. Watch", "4. Enforce"] {
        page.follow(step, &mut router);
    }
    router.await_sessions();
    (router, page)
}

fn counter(router: &mut Router, pointer: &str) -> u64 {
    number(&serde_json::from_str(&router.run("hopguard show --json")).unwrap(), pointer)
}

/// A remote sender's packet in the upstream's name.
fn spoofed(index: u16) -> Packet {
    let flags = [SYN, ACK, RST][usize::from(index % 3)];
    Packet::segment(ip("192.0.2.2"), ip("192.0.2.1"), [1024 + index, 179], flags, &[]).ttl(50 + (index % 8) as u8)
}

fn there_and_back(daemon: Daemon) {
    let (mut router, mut page) = protect(daemon);
    RawSocket::sender(&router.outside, "eth0").send(&spoofed(0).frame().padded());
    eventually("a spoofed packet is dropped", || counter(&mut router, "/drops/dangerous_policy") != 0);
    router.restart_peers();

    page.follow("Go back", &mut router);
    page.assert_finished();
    router.restart_peers();
    let links = router.run("ip link");
    assert!(!links.contains("hg0") && !links.contains("xdp"), "{links}");
}

#[test]
#[ignore = "slow"]
fn the_first_page_protects_a_running_bird_and_goes_back() {
    there_and_back(Daemon::Bird);
}

#[test]
#[ignore = "slow"]
fn the_first_page_protects_a_running_frr_and_goes_back() {
    there_and_back(Daemon::Frr);
}

/// The upstream spoofed, one NTP reflector, and SYNs to port 22 from everywhere. Unlike a [`hopguard_tests::Flood`] it
/// is paced, since the page shows a worker that keeps up.
fn attack(wire: &RawSocket, is_over: impl Fn() -> bool) {
    let router = ip("192.0.2.1");
    let round = |index: u16| {
        let [high, low] = index.to_be_bytes();
        let ntp = Packet::udp(ip("198.19.7.7"), router, 123, 1024 + index, &[0; 48]);
        let syn = Packet::segment([198, 18, high, low].into(), router, [1024 + index, 22], SYN, &[]);
        [spoofed(index), ntp.ttl(57), syn.ttl(57)].map(|packet| packet.frame().padded())
    };
    let (frames, began): (Vec<_>, _) = ((0..30_000).flat_map(round).collect(), Instant::now());
    for burst in frames.chunks(90).cycle().take_while(|_| !is_over() && began.elapsed() < 3 * PATIENCE) {
        burst.iter().for_each(|frame| wire.send(frame));
        thread::sleep(Duration::from_millis(1));
    }
}

#[test]
#[ignore = "slow"]
fn each_fix_for_an_attack_works() {
    let (mut router, mut page) = (protect(Daemon::Bird).0, Page::open("attack.md"));
    let wire = RawSocket::sender(&router.outside, "eth0");
    let _sshd = router.inside.enter(|| TcpListener::bind("192.0.2.1:22")).unwrap();
    let reader = thread::spawn(move || {
        eventually("the attack has lasted a while", || counter(&mut router, "/received") > 300_000);
        page.follow("Look first", &mut router);
        page.follow("A peer is spoofed", &mut router);
        page.follow("Keep evidence", &mut router);

        page.follow("One sender floods a service", &mut router);
        eventually("the sender is dropped", || counter(&mut router, "/services/blocked/dropped") != 0);
        assert_eq!(counter(&mut router, "/services/blocked/delivered"), 0);

        page.follow("I cannot log in", &mut router);
        router.far.enter(|| TcpStream::connect_timeout(&(ip("192.0.2.1"), 22).into(), PATIENCE)).expect("a login");
        assert!(counter(&mut router, "/services/noc/delivered") != 0);

        page.follow("The router's CPU is still busy", &mut router);
        page.assert_finished();
        router.restart_peers();
    });
    attack(&wire, || reader.is_finished());
    reader.join().expect("the page");
}

#[test]
#[ignore = "slow"]
fn each_fix_for_a_session_that_is_down_works() {
    let (mut router, mut page) = (protect(Daemon::Bird).0, Page::open("session-down.md"));

    router.edit(|config| config.replace("dangerous = \"monitor\"\nsend = \"keep\"\n", ""));
    router.run("hopguard reload");
    eventually("the customer is cut off", || router.customer.established() == 0);
    page.follow("Ask hopguard", &mut router);
    page.follow("`no_gtsm`: the peer does not send 255", &mut router);
    router.await_sessions();

    router.edit(|config| {
        format!("{config}\n[[session]]\nname = \"reflector\"\nprotocol = \"bgp\"\npeer = \"203.0.113.2\"\n")
    });
    let reflector = Bird::start(&router.far, REFLECTOR);
    eventually("the reflector listens", || reflector.ask("show protocols").contains("Passive"));
    let peering = "protocol bgp from peer { neighbor 203.0.113.2 as 64500; multihop 2; ttl security on; ipv4; }";
    router.run(&format!("hopguard reload && echo '{peering}' >>/etc/bird/bird.conf && birdc configure"));
    page.follow("`extra_hops`: the peer is further away", &mut router);
    eventually("the reflector has BGP", || reflector.established() == 1);

    router.upstream = Bird::start(&router.outside, "router id 192.0.2.2; protocol device {}");
    page.follow("`refused`: the peer's daemon is not listening", &mut router);

    router.outside.run("ip link set eth0 down");
    page.follow("Every session is down", &mut router);
    router.run("kill %hopguard; wait");
    page.follow("hopguard does not answer", &mut router);
    page.assert_finished();
}
