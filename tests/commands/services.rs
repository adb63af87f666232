//! `[[service]]`, as `check` and `replay` show it.

use hopguard_packet::build::Packet;
use hopguard_tests::{Folder, ip};
use serde_json::json;

use crate::{CONFIG, Ran, bgp, replay, run};

const NOC: &str = "[[service]]\nname = 'noc'\nprotocol = ['tcp/22', 'udp/161']\nfrom = ['203.0.113.0/26']\n";

fn check(config: &str) -> Ran {
    run(&[&"check", &"--config", &Folder::default().write("hopguard.toml", config)])
}

#[test]
fn a_bad_service_is_refused_with_its_line() {
    let many: String = (0..65).map(|n| format!("[[service]]\nname = 's{n}'\nprotocol = 'tcp/{}'\n", n + 1)).collect();
    let cases = [
        (format!("{NOC}[[service]]\nname = 'noc'"), [":6:", "duplicate service name"]),
        ("[[service]]\nname = 'icmp'\nprotocol = 'ip/1'".into(), [":3:", "takes only `rate`"]),
        (
            format!("{NOC}[[service]]\nname = 'b'\nprotocol = 'tcp/22'\nfrom = '203.0.113.5'"),
            [":6:", "can never match"],
        ),
        ("[[service]]\nname = 'all'\n[[service]]\nname = 'b'\nprotocol = 'tcp/1'".into(), [":4:", "move this one up"]),
        ("[[service]]\nname = 'b'\nfrom = '224.0.0.5'".into(), [":3:", "can never match"]),
        ("[[service]]\nrate = 5".into(), [":1:", "`name`"]),
        (many, [":194:", "limit of 64"]),
    ];
    cases.iter().for_each(|(config, words)| check(config).refused(words));
}

#[test]
fn check_says_what_each_lane_and_service_gets() {
    let out =
        check(&format!("rates.total = 50000\n{CONFIG}{NOC}rate = 2000\n[[service]]\nname = 'ntp'\nrate = 0")).ok().out;
    let row = |start: &str| out.lines().find(|line| line.starts_with(start)).unwrap_or_else(|| panic!("{out}"));
    assert!(row("adjacent sessions").contains("35,000 pps") && row("unknown").contains(" 5,000 pps"), "{out}");
    assert!(row("noc").contains("203.0.113.0/26") && row("noc").ends_with("up to 2,000 pps"), "{out}");
    assert!(row("ntp").ends_with("nothing") && out.contains("ospf, vrrp"), "{out}");
}

#[test]
fn replay_learns_from_the_routers_frames_and_names_each_service() {
    let ssh = |from| Packet::tcp(ip(from), ip("192.0.2.1"), 40_000, 22).ttl(60);
    let answer =
        |to, port| Packet::segment(ip("192.0.2.1"), ip(to), [port, 40_000], hopguard_packet::tcp_flag::ACK, &[1]);
    let packets = [
        (ssh("203.0.113.9"), json!([false, "noc"])),
        (answer("203.0.113.9", 22), json!([null, null])),
        (ssh("203.0.113.9"), json!([true, "noc"])),
        (ssh("203.0.113.99"), json!([false, "ssh"])),
        (answer("192.0.2.2", 179), json!([null, null])),
        (bgp("192.0.2.2", "192.0.2.1", 255), json!([true, null])),
    ];
    let folder = Folder::default();
    let capture = folder.capture("in.pcap", packets.iter().map(|(packet, _)| packet.frame().padded()));
    let lines = replay(&capture, &format!("{CONFIG}{NOC}"), &["--format", "jsonl"]).ok().lines();
    let got: Vec<_> = lines.iter().map(|line| json!([line["established"], line["service"]])).collect();
    assert_eq!(got, packets.map(|(_, expected)| expected));
}
