use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::protocol;
use hopguard_packet::tcp_flag::{ACK, FIN, RST, SYN};
use hopguard_tests::{Folder, ip};

use crate::captures::snapped;
use crate::import::sessions;
use crate::{Ran, bgp, replay, run};

const ROUTER: &str = "192.0.2.1";

fn audit(packets: &[Packet], more: &[&str]) -> Ran {
    audit_frames(&framed(packets), more)
}

fn audit_frames(frames: &[Frame], more: &[&str]) -> Ran {
    let folder = Folder::default();
    let capture = folder.capture("in.pcap", frames.iter().map(Frame::bytes));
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

/// Each family's peer and router.
const FAMILIES: [[&str; 2]; 2] = [["192.0.2.2", ROUTER], ["2001:db8::2", "2001:db8::1"]];

fn segment([from, to]: [&str; 2], flags: u8, ttl: u8) -> Packet {
    Packet::segment(ip(from), ip(to), [179, 40_000], flags, &[]).ttl(ttl)
}

fn both_ways([peer, router]: [&str; 2], ttl: u8) -> Vec<Packet> {
    vec![bgp(router, peer, 255), bgp(peer, router, ttl), bgp(peer, router, ttl)]
}

fn emit(frames: &[Frame]) -> Ran {
    audit_frames(frames, &["--emit-config", "--router", "192.0.2.1,2001:db8::1"])
}

fn framed(packets: &[Packet]) -> Vec<Frame> {
    packets.iter().map(Packet::frame).collect()
}

/// The reason for each of `probes` under the configuration made from `frames`.
fn reasons(frames: &[Frame], probes: &[Frame]) -> Vec<String> {
    let folder = Folder::default();
    let capture = folder.capture("probes.pcap", probes.iter().map(Frame::bytes));
    let lines = replay(&capture, &emit(frames).out, &["--format", "jsonl"]).ok().lines();
    lines.iter().map(|line| line["reason"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn a_peer_whose_label_has_a_lower_ttl_is_judged_by_its_ip_header() {
    for [peer, router] in FAMILIES {
        let sent = |ttl, label| bgp(peer, router, ttl).frame().label(0, label);
        let frames = [bgp(router, peer, 255).frame(), sent(255, 254), sent(255, 254)];
        let probes = [sent(255, 254), sent(254, 255), bgp(peer, router, 254).frame()];
        assert_eq!(reasons(&frames, &probes), ["ttl_ok", "low_ttl", "low_ttl"]);
        assert_eq!(reasons(&[sent(255, 255), sent(255, 255)], &[sent(255, 254)]), ["low_ttl"]);
    }
}

#[test]
fn a_peer_that_accepts_acknowledges_and_hangs_up_is_not_ready() {
    for (ends @ [peer, router], last) in FAMILIES.into_iter().zip([RST | ACK, FIN | ACK]) {
        let attempt =
            [segment(ends, SYN | ACK, 255), bgp(router, peer, 255), segment(ends, ACK, 255), segment(ends, last, 255)];
        let packets = [attempt.clone(), attempt.clone(), attempt].concat();
        assert_eq!(conclusion(&packets, peer), "unconfirmed null");
        assert!(sessions(&emit(&framed(&packets))).is_empty());
        assert!(audit(&packets, &[]).out.contains(&format!("Only the kernel of {peer} was heard")));
    }
}

#[test]
fn an_acknowledgement_from_before_the_daemon_has_the_socket_decides_nothing() {
    for ends @ [peer, _] in FAMILIES {
        let accepted = |first, then| {
            [vec![segment(ends, SYN | ACK, first), segment(ends, ACK, first)], both_ways(ends, then)].concat()
        };
        assert_eq!(conclusion(&[accepted(255, 1), accepted(255, 1)].concat(), peer), "not_255 null");
        assert_eq!(conclusion(&accepted(255, 1)[1..], peer), "not_255 null");
        assert_eq!(conclusion(&accepted(253, 62), peer), "not_255 null");
        assert_eq!(conclusion(&accepted(64, 255), peer), "ready 255");
        // Here the acknowledgements may be the peer's, and the messages a spoofer's.
        assert_eq!(conclusion(&accepted(255, 250), peer), "mixed null");
        assert_eq!(conclusion(&[both_ways(ends, 57), vec![segment(ends, ACK, 255)]].concat(), peer), "mixed null");
    }
}

#[test]
fn a_peers_own_low_resets_and_errors_are_allowed_but_a_flood_loosens_nothing() {
    for ends @ [peer, router] in FAMILIES {
        let low =
            [segment(ends, RST, 64), bgp(router, peer, 255).unreachable(ip(peer)).ttl(64), segment(ends, SYN, 64)];
        let with = |count| framed(&[both_ways(ends, 255), vec![low.clone(); count].concat()].concat());
        assert_eq!(reasons(&with(2), &framed(&low)), ["allowed_reset", "allowed_icmp_error", "low_ttl"]);
        assert_eq!(reasons(&with(500), &framed(&low)), ["low_ttl_reset", "low_ttl_icmp_error", "low_ttl"]);
    }
}

#[test]
fn a_tunnel_is_believed_only_if_the_router_answers_in_one() {
    for ends @ [peer, router] in FAMILIES {
        let (far, near) = (ip("203.0.113.9"), ip(ROUTER));
        let inbound = bgp(peer, router, 255).inside(far, near).ttl(50);
        let answered = [inbound.clone(), inbound.clone(), bgp(router, peer, 255).inside(near, far)];
        let probes = framed(&[inbound.clone(), bgp(peer, router, 255)]);
        assert_eq!(reasons(&framed(&answered), &probes), ["ttl_ok", "outside_tunnel"]);
        for rest in [vec![inbound.clone()], both_ways(ends, 255)] {
            assert!(sessions(&emit(&framed(&[vec![inbound.clone()], rest].concat()))).is_empty());
        }
    }
}

#[test]
fn micro_bfd_is_enforced_at_255_or_not_at_all() {
    for [peer, router] in FAMILIES {
        let up = |from, to, ttl| Packet::udp(ip(from), ip(to), 49_152, 6784, &[0x20, 0xc0]).ttl(ttl);
        let at = |ttl| [up(router, peer, 255), up(peer, router, ttl), up(peer, router, ttl)];
        assert_eq!(sessions(&emit(&framed(&at(255)))), [format!("micro-bfd {peer} [{router}] 255")]);
        assert_eq!(conclusion(&at(254), peer), "not_255 null");
    }
}

#[test]
fn another_routers_vrrp_advertisements_get_a_session_and_the_routers_own_do_not() {
    for (peer, group) in [("192.0.2.2", "224.0.0.18"), ("fe80::2", "ff02::12")] {
        let advertisement = |from, to, ttl| Packet::new(ip(from), ip(to), protocol::VRRP, vec![0x31; 12]).ttl(ttl);
        let packets = vec![[advertisement(peer, group, 255), advertisement(ROUTER, "224.0.0.18", 255)]; 2].concat();
        assert_eq!(audit(&packets, &["--format", "jsonl"]).lines().len(), 2);
        assert_eq!(sessions(&emit(&framed(&packets))), [format!("vrrp {peer} [{group}] 255")]);
        let probes = [255, 254].map(|ttl| advertisement(peer, group, ttl).frame());
        assert_eq!(reasons(&framed(&packets), &probes), ["ttl_ok", "low_ttl"]);
    }
}

#[test]
fn bfd_echo_is_listed_with_what_protects_it_and_gets_no_session() {
    let echo = |from, to, ttl| Packet::udp(ip(from), ip(to), 3785, 3785, &[0; 24]).ttl(ttl);
    let to_itself = [echo(ROUTER, ROUTER, 255), echo(ROUTER, ROUTER, 254)];
    let reflected = [echo("2001:db8::1", "2001:db8::2", 255), echo("2001:db8::2", "2001:db8::1", 254)];
    for (packets, sender) in [(to_itself, ROUTER), (reflected, "2001:db8::2")] {
        assert_eq!(conclusion(&packets, sender), "echo null");
        let ran = emit(&framed(&packets));
        assert!(!ran.out.contains("[[session]]"), "{}", ran.out);
        for said in [ran.err, audit(&packets, &[]).out] {
            assert!(said.contains("`bfd-echo`") && said.contains("A flood to udp/3785 itself can"), "{said}");
        }
    }
}

#[test]
fn a_link_local_peer_is_bound_to_its_vlan_when_its_address_is_also_anothers() {
    let (folder, ends @ [peer, router]) = (Folder::default(), ["fe80::2", "fe80::1"]);
    let other = bgp(peer, router, 1).extension(protocol::AH).frame().vlan(10);
    let frames: Vec<_> = framed(&both_ways(ends, 255)).iter().chain([&other]).map(Frame::bytes).collect();
    // The second length keeps the untagged peer's ports, and cuts off the other's.
    for length in [200, 68] {
        let capture = folder.write("in.pcap", snapped(length, &frames));
        let out = run(&[&"audit", &capture, &"--emit-config", &"--router", &router]).ok().out;
        assert!(out.contains("\nvlan = []\n"), "{out}");
    }
}

#[test]
fn a_peer_that_only_refuses_with_a_notification_is_not_enforced() {
    let cease = [&[0xff; 16][..], &[0, 21, 3, 6, 5]].concat();
    for [peer, router] in FAMILIES {
        let refusal = Packet::segment(ip(peer), ip(router), [179, 40_000], ACK, &cease);
        let attempt = [segment([peer, router], SYN | ACK, 255), bgp(router, peer, 255), refusal];
        assert_eq!(
            reasons(&framed(&[attempt.clone(), attempt].concat()), &[bgp(peer, router, 1).frame()]),
            ["no_session"]
        );
    }
}

#[test]
fn a_session_that_could_match_nothing_on_the_wire_is_left_as_a_comment() {
    let (sent, received) = (bgp("fe80::1", "fe80::2", 255).frame().vlan(100), bgp("fe80::2", "fe80::1", 255).frame());
    let untagged =
        audit_frames(&[sent.clone(), sent, received.clone(), received], &["--emit-config", "--router", "fe80::1"]);
    assert!(untagged.err.contains("0 sessions enforced") && untagged.out.contains("lost the"), "{}", untagged.out);

    let (near, far) = (ip("192.0.2.101"), ip("203.0.113.9"));
    let (sent, received) =
        (bgp(ROUTER, "192.0.2.2", 255).inside(near, far), bgp("192.0.2.2", ROUTER, 255).inside(far, near));
    let tunnelled = emit(&framed(&[sent.clone(), sent, received.clone(), received]));
    assert!(tunnelled.err.contains("0 sessions enforced") && tunnelled.out.contains("own end"), "{}", tunnelled.out);
}
