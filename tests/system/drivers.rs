//! Frames through each kind of port.

use std::collections::BTreeMap;
use std::process::Command;

use hopguard_packet::build::Packet;
use hopguard_packet::tcp_flag;
use hopguard_tests::{
    Folder, Guard, Namespace, RawSocket, Scene, binary, eventually, hopguard, ip, number, read_capture, succeed,
    worker_cores,
};
use hopguard_traffic::Mix;
use serde_json::Value;

use crate::{SESSIONS, link, looping, numbered, numbers, reading, traffic, writing};

fn sorted(mut frames: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    frames.sort();
    frames
}

fn large(length: usize) -> Packet {
    Packet::segment(ip("192.0.2.2"), ip("192.0.2.1"), [40_000, 179], tcp_flag::ACK, &vec![7; length - 40])
}

fn from_router(ttl: u8) -> Vec<u8> {
    Packet::tcp(ip("192.0.2.1"), ip("192.0.2.2"), 179, 40_000).ttl(ttl).frame().vlan(7).padded()
}

#[test]
fn over_pcap_the_verdicts_equal_replays_and_the_bytes_are_unchanged() {
    let mut frames: Vec<Vec<u8>> =
        Mix::ALL.iter().filter(|mix| **mix != Mix::Prefix).flat_map(|mix| traffic(*mix, 1500)).collect();
    frames.extend(large(3000).fragments(9, 1480).iter().map(|part| part.frame().bytes()));
    // Chained mbufs, one with its ports beyond the first buffer.
    frames.extend([
        large(9000).frame().bytes(),
        (0..600).fold(large(100).ttl(9).frame(), |frame, _| frame.vlan(1)).bytes(),
        vec![0; 9],
    ]);
    fastrand::Rng::with_seed(1).shuffle(&mut frames);
    let folder = Folder::default();
    let (input, output, replayed) =
        (folder.capture("in.pcap", &frames), folder.path("out.pcap"), folder.path("replayed.pcap"));
    let settings = "rates.dangerous = 1000000000\nfragments = { mode = 'verify', timeout_ms = 60000 }";
    let mut guard =
        Guard::start(&format!("{settings}{SESSIONS}dangerous = 'drop'{}", link(&reading(&input), &writing(&output))));
    let summary = guard.summary();

    let mut replay = hopguard();
    replay
        .arg("replay")
        .arg(&input)
        .args(["--format", "jsonl", "--direction", "in", "--config"])
        .arg(guard.folder.path("hopguard.toml"));
    let mut expected: BTreeMap<String, u64> = BTreeMap::new();
    for line in
        succeed(replay.arg("--output").arg(&replayed)).lines().map(|line| serde_json::from_str::<Value>(line).unwrap())
    {
        let fate = if line["action"] == "deliver" { "delivered" } else { "dropped" };
        for pointer in [
            format!("/reasons/{}", line["reason"].as_str().unwrap()),
            format!("/lanes/{}/{fate}", line["lane"].as_str().unwrap()),
        ] {
            *expected.entry(pointer).or_default() += 1;
        }
    }
    assert_eq!(number(&summary, "/received"), frames.len() as u64);
    expected.iter().for_each(|(pointer, count)| assert_eq!(number(&summary, pointer), *count, "{pointer}"));
    assert!(sorted(read_capture(&output)) == sorted(read_capture(&replayed)), "the frames differ from replay's");
}

#[test]
fn virtio_user_works_in_both_directions_against_a_vhost_port() {
    let (folder, namespace) = (Folder::default(), Namespace::default());
    namespace.tap("far");
    namespace.tap("hg0");
    let socket = folder.path("vhost.sock").display().to_string();
    let mut far_end = namespace
        .spawn(Command::new(binary("fifo")).args(["net_tap0,iface=far", &format!("net_vhost0,iface={socket}")]));
    far_end.await_log("running", 1);
    let mut guard = Guard::start_in(
        &namespace,
        &format!("{SESSIONS}{}", link(&format!("net_virtio_user0,path={socket}"), "tap:hg0")),
    );
    let [far, near] = ["far", "hg0"].map(|tap| RawSocket::listener(&namespace, tap));

    let sent: Vec<Vec<u8>> = (0..200).map(|n| numbered(n).frame().bytes()).chain(traffic(Mix::SpoofedV6, 20)).collect();
    sent.iter().for_each(|frame| far.send(frame));
    near.send(&from_router(64));
    let (mut inward, mut outward) = (Vec::new(), Vec::new());
    eventually("all has crossed", || {
        inward.extend(near.arrivals());
        outward.extend(far.arrivals());
        inward.len() == sent.len() && !outward.is_empty()
    });
    assert_eq!(numbers(&inward), (0..200).collect::<Vec<_>>());
    assert_eq!(sorted(inward), sorted(sent));
    // The kernel hands a packet socket the frame without its tag.
    assert_eq!(outward[0][14..], from_router(255)[18..]);
    let summary = guard.stop();
    assert_eq!(
        ["/classes/trusted", "/classes/dangerous", "/outbound/raised"].map(|counter| number(&summary, counter)),
        [200, 20, 1]
    );
}

#[test]
fn af_xdp_goes_on_working_in_both_directions_after_every_buffer_has_been_used() {
    let scene = Scene::default();
    scene.outside.silence("eth0");
    scene.inside.tap("hg0");
    let guard = Guard::start_in(&scene.inside, &format!("{SESSIONS}{}", link("af_xdp:wire0", "tap:hg0")));
    let (far, near) = (RawSocket::listener(&scene.outside, "eth0"), RawSocket::sender(&scene.inside, "hg0"));
    let mut back = 0;
    for batch in 1..=400 {
        for n in 0..200 {
            far.send(&numbered(n).frame().bytes());
            near.send(&numbered(n).frame().bytes());
        }
        guard.await_counter("/lanes/trusted/delivered", 200 * batch);
        eventually("the router's frames reach the wire", || {
            back += numbers(&far.arrivals()).len() as u64;
            back == 200 * batch
        });
    }
}

#[test]
fn two_workers_each_drain_a_queue_and_verify_a_datagram_split_between_them() {
    let folder = Folder::default();
    let half = |name: &str, part: usize| {
        let whole = |id: u32| large(200).ttl(if id % 2 == 1 && part == 1 { 254 } else { 255 });
        let fragments = (0..500).map(|id| whole(id).fragments(id, 96)[part].frame().bytes());
        folder.capture(name, fragments.chain(traffic(Mix::Trusted, 3000)))
    };
    let wire = format!("{},rx_pcap={}", reading(&half("0.pcap", 0)), half("1.pcap", 1).display());
    let settings = format!(
        "{}fragments = {{ mode = 'verify', timeout_ms = 60000 }}\ndefaults.dangerous = 'drop'",
        worker_cores(2)
    );
    let summary =
        Guard::start(&format!("{settings}{SESSIONS}{}", link(&wire, &writing(&folder.path("out.pcap"))))).summary();
    let counters = ["/threads/0/received", "/threads/1/received", "/lanes/trusted/delivered", "/reasons/low_ttl"];
    assert_eq!(counters.map(|counter| number(&summary, counter)), [3500, 3500, 6500, 500]);
    assert_eq!(read_capture(&folder.path("out.pcap")).len(), 6500);
}

#[test]
fn each_link_has_its_own_lanes_and_a_session_is_held_to_its_link() {
    let folder = Folder::default();
    let (inward, outward) =
        (folder.capture("in.pcap", traffic(Mix::Trusted, 100)), folder.capture("back.pcap", [from_router(1)]));
    let links = ["a", "b"].map(|name| {
        let [wire, router] = [(&inward, "wire"), (&outward, "router")].map(|(input, side)| {
            format!(
                "net_pcap_{name}{side},rx_pcap={},tx_pcap={}",
                input.display(),
                folder.path(&format!("{name}-{side}.pcap")).display()
            )
        });
        format!("{}name = '{name}'", link(&wire, &router))
    });
    let summary =
        Guard::start(&format!("{}{SESSIONS}link = 'a'\ndangerous = 'drop'{}", worker_cores(2), links.concat()))
            .summary();
    assert_eq!(["a", "b"].map(|name| read_capture(&folder.path(&format!("{name}-router.pcap"))).len()), [100, 50]);
    assert_eq!(
        ["a", "b"].map(|name| read_capture(&folder.path(&format!("{name}-wire.pcap")))),
        [[from_router(255)], [from_router(255)]]
    );
    assert_eq!(
        ["/links/1/reasons/wrong_link", "/threads/0/received", "/threads/1/received"]
            .map(|counter| number(&summary, counter)),
        [50, 100, 100]
    );
}

#[test]
fn a_jumbo_mtu_works_where_the_driver_has_it() {
    let (folder, frames) = (Folder::default(), [large(9000).frame().bytes()]);
    let config = format!(
        "{SESSIONS}{}mtu = 9000",
        link(&reading(&folder.capture("in.pcap", &frames)), &writing(&folder.path("out.pcap")))
    );
    Guard::start(&config).summary();
    assert_eq!(read_capture(&folder.path("out.pcap")), frames);
}

#[test]
fn a_frame_that_a_tap_cannot_take_is_counted_and_blocks_nothing() {
    let (folder, namespace) = (Folder::default(), Namespace::default());
    namespace.tap("hg0");
    let tap = RawSocket::listener(&namespace, "hg0");
    let frames =
        [large(2000).frame().bytes(), vec![0; 9], traffic(Mix::Unknown, 1).remove(0), numbered(1).frame().bytes()];
    let summary = Guard::start_in(
        &namespace,
        &format!("{SESSIONS}{}", link(&reading(&folder.capture("in.pcap", frames)), "tap:hg0")),
    )
    .summary();
    assert_eq!(
        ["/drops/oversize", "/drops/port_refused", "/delivered"].map(|counter| number(&summary, counter)),
        [1, 1, 2]
    );
    assert_eq!(numbers(&tap.arrivals()), [1]);
}

#[test]
fn transit_toward_a_nic_bypasses_the_lanes_and_their_limits() {
    let folder = Folder::default();
    let wire = looping(&folder.capture("in.pcap", traffic(Mix::Transit, 100)));
    let mut guard = Guard::start(&format!("rates.total = 1{SESSIONS}{}", link(&wire, "net_null0")));
    guard.await_counter("/lanes/transit/delivered", 100_000);
    assert_eq!(number(&guard.stop(), "/dropped"), 0);
}

#[test]
fn a_verified_datagram_keeps_its_turn_among_its_sessions_whole_packets() {
    let turn = |id| [vec![numbered(id)], large(200).fragments(id, 96)].concat();
    let frames: Vec<Vec<u8>> = (0..100).flat_map(turn).map(|packet| packet.frame().bytes()).collect();
    let folder = Folder::default();
    let (input, output) = (folder.capture("in.pcap", &frames), folder.path("out.pcap"));
    Guard::start(&format!("fragments.mode = 'verify'{SESSIONS}{}", link(&reading(&input), &writing(&output))))
        .summary();
    assert!(read_capture(&output) == frames, "the frames left in another order");
}

#[test]
fn fragments_expire_on_an_idle_link() {
    let folder = Folder::default();
    let wire = reading(&folder.capture("in.pcap", [large(200).fragments(1, 96)[0].frame().bytes()]));
    let config = format!("fragments = {{ mode = 'verify', timeout_ms = 50 }}{SESSIONS}{}", link(&wire, "net_null0"));
    let mut guard = Guard::launch(&config, &["--duration", "600"], hopguard_tests::Process::spawn);
    guard.await_counter("/reasons/fragment_timeout", 1);
    guard.stop();
}
