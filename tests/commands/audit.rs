use hopguard_packet::build::Packet;
use hopguard_packet::tcp_flag::{ACK, FIN, RST, SYN};
use hopguard_tests::{Folder, ip};

use crate::import::sessions;
use crate::{Ran, bgp, replay, run};

const ROUTER: &str = "192.0.2.1";

fn audit(packets: &[Packet], more: &[&str]) -> Ran {
    let folder = Folder::default();
    let capture = folder.capture("in.pcap", packets.iter().map(|packet| packet.frame().bytes()));
    let mut args: Vec<&dyn AsRef<std::ffi::OsStr>> = vec![&"audit", &capture];
    args.extend(more.iter().map(|arg| arg as &dyn AsRef<std::ffi::OsStr>));
    run(&args).ok()
}

fn flagged(peer: &str, flags: u8, ttl: u8) -> Packet {
    Packet::segment(ip(peer), ip(ROUTER), [179, 40_000], flags, &[]).ttl(ttl)
}

/// A handshake at 255, as even plain eBGP answers, and then messages both ways.
fn session(peer: &str, ttl: u8) -> Vec<Packet> {
    [
        vec![flagged(peer, SYN | ACK, 255)],
        [bgp(peer, ROUTER, ttl), bgp(ROUTER, peer, 255)].to_vec(),
        vec![bgp(peer, ROUTER, ttl)],
    ]
    .concat()
}

/// The conclusion on what `peer` sends, and its floor.
fn conclusion(packets: &[Packet], peer: &str) -> String {
    let lines = audit(packets, &["--format", "jsonl"]).lines();
    let line = lines.iter().find(|line| line["from"] == peer).expect("the session");
    format!("{} {}", line["conclusion"].as_str().unwrap(), line["min_ttl"])
}

#[test]
fn established_traffic_alone_decides_the_conclusion() {
    let peer = "192.0.2.2";
    assert_eq!(conclusion(&session(peer, 255), peer), "ready 255");
    assert_eq!(conclusion(&session(peer, 253), peer), "ready_at_hops 253");
    assert_eq!(conclusion(&session(peer, 1), peer), "not_255 null");
    assert_eq!(conclusion(&[session(peer, 255), session(peer, 254)].concat(), peer), "mixed null");

    let error = bgp(ROUTER, peer, 255).unreachable(ip("203.0.113.9")).ttl(64);
    let kernels = [flagged(peer, FIN | ACK, 255), flagged(peer, ACK, 64), flagged(peer, RST, 64), error];
    let packets = [&session(peer, 255)[..], &kernels].concat();
    assert_eq!(conclusion(&packets, peer), "ready 255");
    let out = audit(&packets, &[]).out;
    assert!(
        out.contains("Resets from 192.0.2.2 came at TTL 64")
            && out.contains("ICMP errors about 192.0.2.1's packets came at TTL 64"),
        "{out}"
    );
}

#[test]
fn mismatched_bfd_ports_are_pointed_out() {
    let bfd = |from, to, port| Packet::udp(ip(from), ip(to), 49_152, port, &[0x20, 0x40]);
    let out = audit(&[bfd(ROUTER, "192.0.2.2", 3784), bfd("192.0.2.2", ROUTER, 4784)], &[]).out;
    assert!(out.contains("Mismatched BFD ports: 192.0.2.1 sends to udp/3784 and 192.0.2.2 to udp/4784"), "{out}");
}

#[test]
fn the_configuration_trusts_the_ready_peers_and_leaves_the_others_alone() {
    let packets = [session("192.0.2.2", 255), session("192.0.2.3", 253), session("192.0.2.4", 1)].concat();
    let folder = Folder::default();
    let capture = folder.capture("in.pcap", packets.iter().skip(1).step_by(4).map(|packet| packet.frame().bytes()));
    for router in [&["--router", ROUTER][..], &[]] {
        let ran = audit(&packets, &[&["--emit-config"], router].concat());
        assert_eq!(ran.err.contains("taken to be 192.0.2.1"), router.is_empty());
        let classes: Vec<_> = replay(&capture, &ran.out, &["--format", "jsonl"])
            .ok()
            .lines()
            .iter()
            .map(|line| line["class"].clone())
            .collect();
        assert_eq!(classes, ["trusted", "trusted", "unknown"]);
    }
}

#[test]
fn a_flood_cannot_lower_a_floor_invent_a_session_or_push_a_real_one_out() {
    let strangers =
        (0..120_000u32).map(|index| bgp(&std::net::Ipv4Addr::from_bits(0xc612_0000 + index).to_string(), ROUTER, 250));
    let spoofed = vec![bgp("192.0.2.2", ROUTER, 250); 5000];
    let unanswered = vec![bgp("192.0.2.9", ROUTER, 250); 5000];
    let packets: Vec<Packet> = [session("192.0.2.2", 255), session("192.0.2.3", 255), spoofed, unanswered]
        .concat()
        .into_iter()
        .chain(strangers)
        .collect();
    let ran = audit(&packets, &["--emit-config", "--router", ROUTER]);
    let live: Vec<&str> =
        ran.out.lines().filter(|line| line.starts_with("peer") || line.starts_with("min_ttl")).collect();
    assert_eq!(live, ["peer = \"192.0.2.3\""]);
    assert!(
        ran.out.contains("mixed TTLs")
            && ran.err.contains("125,000 packets to routing ports are in no confirmed session"),
        "{}",
        ran.err
    );
}

#[test]
fn all_monitors_the_peers_that_are_not_ready_and_no_scanner_or_spoofer() {
    let mixed = [session("192.0.2.5", 255), session("192.0.2.5", 250)].concat();
    let scan = vec![flagged("198.18.0.1", SYN, 60), bgp("198.18.0.2", ROUTER, 60), bgp("198.18.0.2", ROUTER, 60)];
    let packets = [session("192.0.2.2", 255), session("192.0.2.4", 1), mixed, scan].concat();
    let ran = audit(&packets, &["--emit-config", "--all", "--router", ROUTER]);
    let expected = [
        "bgp 192.0.2.2 [192.0.2.1] 255",
        "bgp 192.0.2.4 [192.0.2.1] 255 monitored",
        "bgp 192.0.2.5 [192.0.2.1] 255 monitored",
    ];
    assert_eq!(sessions(&ran), expected);
    assert!(
        ran.err.contains("bgp-198.18.0.2 is left as a comment: the capture does not show the router"),
        "{}",
        ran.err
    );
    assert!(ran.err.ends_with("1 session enforced, 2 monitored, 2 left out.\n"), "{}", ran.err);
}

#[test]
fn all_is_refused_without_emit_config() {
    run(&[&"audit", &"in.pcap", &"--all"]).refused(&["--emit-config"]);
    run(&[&"audit", &"in.pcap", &"--all", &"--format", &"jsonl"]).refused(&["--all", "--format"]);
}
