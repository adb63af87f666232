//! Toward a NIC, what the router forwards is untouched, and what reaches its CPU is held to `rates.total`.
//!
//! ```text
//!   eth0 ═══ wire0 ────┐
//!   a looped capture ──┴── hopguard ── port0 ═══ eth1
//! ```

use std::thread::sleep;
use std::time::{Duration, Instant};

use hopguard_packet::build::{Frame, PEER_MAC, Packet, ROUTER_MAC};
use hopguard_packet::{Family, ethertype};
use hopguard_tests::{
    Folder, Guard, Namespace, PATIENCE, RawSocket, SESSIONS, Scene, eventually, flooded_wire, ip, number, within,
};
use hopguard_traffic::scenario::forwarded::{self, Forwarded};
use hopguard_traffic::scenario::{self, Flood, large};
use serde_json::Value;

use crate::{MARK, link};

const TOTAL: u32 = 2000;
/// `rates.total` saves up 10 ms of frames, and a thread that is held up may have a burst or two more in hand.
const TOTAL_BURST: f64 = TOTAL as f64 / 100.0 + 128.0;
/// These are addressed to others or look like a tenant's, and all end at the CPU.
const DISGUISED: [Flood; 3] = [Flood::RouterAlerts, Flood::Scan, Flood::Vxlan];

struct Inline {
    guard: Guard,
    wire: RawSocket,
    router: RawSocket,
    beyond: Namespace,
    _scene: Scene,
}

impl Inline {
    /// Unless the `flood` is empty, it comes as fast as the worker can poll.
    fn start(config: &str, flood: &[Vec<u8>]) -> Self {
        let (scene, beyond, folder) = (Scene::default(), Namespace::default(), Folder::default());
        scene.inside.cable("port0", &beyond, "eth1");
        for (namespace, end) in [(&scene.outside, "eth0"), (&scene.inside, "port0"), (&beyond, "eth1")] {
            namespace.silence(end);
        }
        let wire = match flood {
            [] => "af_packet:wire0".to_owned(),
            _ => flooded_wire(&folder.capture("flood.pcap", flood)),
        };
        let link = link(&wire, "net_af_packet9,iface=port0,framecnt=4096");
        let guard = Guard::start_in(&scene.inside, &format!("rates.total = {TOTAL}\n{config}{link}"));
        if !flood.is_empty() {
            guard.await_counter("/lanes/unknown/dropped", 10_000);
        }
        let (wire, router) = (RawSocket::listener(&scene.outside, "eth0"), RawSocket::listener(&beyond, "eth1"));
        Self { guard, wire, router, beyond, _scene: scene }
    }

    /// By the kernel's count.
    fn frames_at_router(&self) -> u64 {
        let links: Value = serde_json::from_str(&self.beyond.run("ip -json -statistics link show eth1")).unwrap();
        number(&links, "/0/stats64/rx/packets")
    }

    #[track_caller]
    fn pass_in(&self, frame: &Frame) {
        self.pass(&self.wire, &self.router, &frame.padded());
    }

    #[track_caller]
    fn pass_out(&self, packet: &Packet) {
        self.pass(&self.router, &self.wire, &packet.frame().sent_by(ROUTER_MAC).to(PEER_MAC).padded());
    }

    #[track_caller]
    fn pass(&self, from: &RawSocket, to: &RawSocket, frame: &[u8]) {
        from.send(frame);
        let has_crossed = within(PATIENCE / 6, || to.arrivals().iter().any(|arrived| arrived == frame));
        assert!(has_crossed, "{frame:02x?} was lost; {}", losses(&self.guard.show()));
    }
}

/// What the port missed is the machine's loss, and what was dropped is hopguard's.
fn losses(report: &Value) -> String {
    format!("the port missed {}, and hopguard dropped {}", report["nic_missed"], report["drops"])
}

fn in_both_families(floods: &[Flood]) -> Vec<Vec<u8>> {
    [Family::V4, Family::V6].into_iter().flat_map(|family| Flood::frames(floods, family).take(2048)).collect()
}

/// Sends every kind at several times the total, in lengths up to nearly the longest. All of them together fit the
/// wire's ring, so a busy machine loses none.
fn assert_every_kind_crosses(flood: &[Vec<u8>]) -> Value {
    const ROUNDS: u16 = 400;
    let frame = |kind: Forwarded, round: u16| {
        let filling = (0..18 + usize::from(round) * 97 % 1380).map(|at| at as u8);
        let tail: Vec<u8> = filling.chain(MARK.iter().copied()).chain([kind as u8]).collect();
        kind.frame(round.wrapping_mul(40_503), &tail).bytes()
    };
    let mut inline = Inline::start(&[forwarded::SETTINGS, large::SUBNETS, &scenario::sessions()].concat(), flood);
    for round in 0..ROUNDS {
        Forwarded::ALL.iter().for_each(|kind| inline.wire.send(&frame(*kind, round)));
        sleep(Duration::from_micros(500));
    }
    // Counted while the flood goes on: a frame that came only once it had ended was starved.
    let (sent, mut arrived) = (Forwarded::ALL.len() * usize::from(ROUNDS), Vec::new());
    within(PATIENCE / 6, || {
        arrived.extend(inline.router.arrivals().into_iter().filter(|frame| frame[..frame.len() - 1].ends_with(MARK)));
        arrived.len() >= sent
    });
    let summary = inline.guard.stop();
    let fault = |kind: &Forwarded| {
        let own: Vec<_> = arrived.iter().filter(|frame| frame.ends_with(&[*kind as u8])).cloned().collect();
        let is_intact = own.iter().cloned().eq((0..ROUNDS).map(|round| frame(*kind, round)));
        (!is_intact).then(|| format!("{kind} ({} of {ROUNDS} arrived)", own.len()))
    };
    let faults: Vec<String> = Forwarded::ALL.iter().filter_map(fault).collect();
    assert!(faults.is_empty(), "lost, changed or out of order:\n{}\n{}", faults.join("\n"), losses(&summary));
    assert_eq!(number(&summary, "/lanes/transit/delivered"), sent as u64);
    summary
}

#[test]
fn each_forwarded_kind_crosses_whole_and_in_order() {
    assert_every_kind_crosses(&[]);
}

#[test]
fn each_forwarded_kind_crosses_whole_and_in_order_beside_a_flood_that_saturates_the_worker() {
    let floods = [Flood::COMMON, &DISGUISED, &[Flood::HeaderChains, Flood::IcmpErrors]].concat();
    let summary = assert_every_kind_crosses(&in_both_families(&floods));
    assert!(number(&summary, "/drops/overload") > 0, "the worker was never short of time");
}

#[test]
fn router_alerts_scans_and_strangers_vxlan_stay_within_the_total() {
    let config = [forwarded::SETTINGS, large::SUBNETS, &scenario::sessions()].concat();
    let mut inline = Inline::start(&config, &in_both_families(&DISGUISED));
    let (began, before) = (Instant::now(), inline.frames_at_router());
    let offered = inline.guard.counter("/received") + 50 * u64::from(TOTAL);
    sleep(Duration::from_secs(1));
    inline.guard.await_counter("/received", offered);
    let (arrived, seconds) = (inline.frames_at_router() - before, began.elapsed().as_secs_f64());
    let summary = inline.guard.stop();
    assert!(arrived as f64 <= seconds * f64::from(TOTAL) + TOTAL_BURST, "{arrived} frames in {seconds} s");
    assert_eq!(number(&summary, "/classes/transit"), 0);
    for reason in ["punted", "unresolved", "undeclared_tunnel"] {
        assert!(number(&summary, &format!("/reasons/{reason}")) > 0, "no {reason} in {}", summary["reasons"]);
    }
    for service in ["punted", "unresolved"] {
        assert!(number(&summary, &format!("/services/{service}/delivered")) > 0, "{service} was starved");
    }
}

#[test]
fn an_arp_answer_or_a_forwarded_packet_makes_a_host_transit_and_a_forged_source_does_not() {
    let inline = Inline::start(&format!("{}{SESSIONS}", large::SUBNETS), &[]);
    let [answering, forwarded, forged, silent] = [130, 131, 132, 133].map(|last| [203, 0, 113, last]);
    let remote = ip("198.18.0.1");
    let from = |host: [u8; 4]| Packet::udp(host.into(), remote, 443, 50_000, &[]).ttl(60);
    let is_transit = |host: [u8; 4]| {
        let counts = || ["transit", "unresolved"].map(|reason| inline.guard.counter(&format!("/reasons/{reason}")));
        let before = counts();
        inline.pass_in(&Packet::udp(remote, host.into(), 50_000, 443, &[]).ttl(60).frame());
        eventually("it is counted", || counts() != before);
        counts()[0] > before[0]
    };
    assert_eq!([answering, forwarded, forged, silent].map(is_transit), [false; 4]);

    let answer = [&[0, 1, 8, 0, 6, 4, 0, 2][..], &PEER_MAC, &answering, &ROUTER_MAC, &[192, 0, 2, 1]].concat();
    inline.pass_in(&Frame::new(ethertype::ARP, answer));
    inline.pass_out(&from(forwarded));
    inline.pass_in(&from(forged).frame());
    inline.pass_out(&from(forged).ttl(59));
    inline.guard.await_counter("/reasons/transit", 1);
    assert_eq!([answering, forwarded, forged, silent].map(is_transit), [true, true, false, false]);
}

#[test]
fn the_answers_to_the_routers_own_queries_cross_a_flood_in_their_servers_name() {
    const QUERIES: u16 = 50;
    let (router, server) = (ip("192.0.2.1"), ip("198.51.100.53"));
    let answer = |port| Packet::udp(server, router, 53, port, &[0; 32]).ttl(60).frame();
    let mut inline = Inline::start(SESSIONS, &(50_000..50_064).map(|port| answer(port).padded()).collect::<Vec<_>>());
    for port in 40_000..40_000 + QUERIES {
        inline.pass_out(&Packet::udp(router, server, port, 53, &[0; 32]).ttl(64));
        inline.pass_in(&answer(port));
    }
    inline.guard.stop();
}
