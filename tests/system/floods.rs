//! What the operator sees of shares, and what a reload does to them.

use std::process::Command;

use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{ethertype, tcp_flag};
use hopguard_tests::{Folder, Guard, Process, SESSIONS, binary, eventually, ip, number, succeed};
use hopguard_traffic::Mix;
use serde_json::{Value, json};

use crate::control::scrape;
use crate::{link, looping, traffic};

const LOOP_FRAMES: u64 = 8192;

#[test]
fn show_top_the_log_and_the_metrics_name_each_flood_and_its_sender() {
    let folder = Folder::default();
    let ping = Packet::icmp(ip("203.0.113.9"), ip("192.0.2.1"), 8, 0, &[]).ttl(60).frame().padded();
    let arp = Frame::new(ethertype::ARP, vec![0; 28]).sent_by([2, 0, 0, 0, 0, 0x66]).padded();
    let frames = traffic(Mix::Expiring, 1000).into_iter().flat_map(|expiring| [ping.clone(), arp.clone(), expiring]);
    let guard = Guard::start(&format!(
        "metrics.listen = '127.0.0.1:0'\nrates.total = 5000{SESSIONS}[[service]]\nname = 'icmp'\nrate = 100{}",
        link(&looping(&folder.capture("in.pcap", frames)), "net_null0")
    ));
    let flood = |service: &str| {
        let floods = guard.show()["floods"].as_array().unwrap().clone();
        let flood = floods.into_iter().find(|flood| flood["service"] == service).unwrap_or_default();
        json!([flood["cause"], flood["senders"]])
    };
    let all_from = |address: &str| json!([{"address": address, "share": 1.0}]);
    eventually("the pings are named", || flood("icmp") == json!(["service_rate", all_from("203.0.113.9")]));
    eventually("the ARP is named", || flood("arp") == json!(["lane_full", all_from("02:00:00:00:00:66")]));
    eventually("the random sources are not", || flood("expiring") == json!(["lane_full", []]));

    let shown = succeed(&mut guard.command(&["show"]));
    let has_row = |words: [&str; 2]| shown.lines().any(|line| words.iter().all(|word| line.contains(word)));
    assert!(
        has_row(["service icmp", "203.0.113.9 (100%)"]) && has_row(["service expiring", "many senders"]),
        "{shown}"
    );
    let metrics = scrape(&guard, "GET /metrics");
    let sender =
        r#"hopguard_flood_sender_share{link="link0",lane="unknown",service="icmp",session="",sender="203.0.113.9"} 1"#;
    assert!(metrics.contains(sender), "{metrics}");
    assert!(!metrics.contains("hopguard_service_dropped_packets_total{link=\"link0\",service=\"arp\"} 0\n"));
    assert!(metrics.contains("hopguard_service_dropped_packets_total{link=\"link0\",service=\"ssh\"} 0\n"));
    eventually("the log names the storm", || {
        guard.process.log().lines().any(|line| line.contains("service arp") && line.contains("02:00:00:00:00:66"))
    });
    let socket = guard.socket();
    let line =
        format!("stty rows 40 cols 120; exec {} top --socket {}", binary("hopguard").display(), socket.display());
    let mut top = Process::spawn(Command::new("script").args(["-qfec", &line, "/dev/null"]));
    top.await_log("02:00:00:00:00:66", 1);
    top.type_line("q");
    assert!(top.wait().success());
}

#[test]
fn show_points_to_router_tunnels_when_a_strangers_tunnel_carries_transit() {
    let folder = Folder::default();
    let inner = Packet::tcp(ip("198.18.0.1"), ip("198.18.0.2"), 1, 2).ttl(60).frame();
    let gre = Packet::gre(ip("203.0.113.9"), ip("192.0.2.1"), 0, &inner).ttl(60).frame().padded();
    let link = link(&looping(&folder.capture("in.pcap", [gre])), "net_null0");
    for (key, reason, is_hinted) in
        [("", "undeclared_tunnel", true), ("router.tunnels = '203.0.113.9'", "transit", false)]
    {
        let guard = Guard::start(&format!("{key}{SESSIONS}{link}"));
        guard.await_counter(&format!("/reasons/{reason}"), 1);
        assert_eq!(succeed(&mut guard.command(&["show"])).contains("`router.tunnels`"), is_hinted);
    }
}

#[test]
fn services_reload_under_a_flood_without_loss_and_what_was_learned_stays() {
    let (folder, client, router) = (Folder::default(), ip("203.0.113.9"), ip("192.0.2.1"));
    let spoofed = |port| Packet::tcp(client, router, port, 22).ttl(60).frame().padded();
    let frames = (0..LOOP_FRAMES as u16).map(|at| spoofed(40_000 + at));
    let answer = Packet::segment(router, client, [22, 40_000], tcp_flag::ACK, &[1]).frame().padded();
    let (from_router, to_router) = (folder.capture("out.pcap", [answer]), folder.path("router.pcap"));
    let router_port = format!("net_pcap1,rx_pcap={},tx_pcap={}", from_router.display(), to_router.display());
    let link = link(&looping(&folder.capture("in.pcap", frames)), &router_port);
    let config = |round: usize| {
        let other = format!("[[service]]\nname = 'other{round}'\nprotocol = 'tcp/1'\n");
        format!("rates.total = 50000{SESSIONS}{other}[[service]]\nname = 'noc'\nfrom = '203.0.113.9'\n{link}")
    };
    let mut guard = Guard::start(&config(0));
    guard.await_counter("/established", 1);
    let first_loop = guard.counter("/received") / LOOP_FRAMES + 1;
    for round in 1..=30 {
        guard.rewrite(&config(round));
        succeed(&mut guard.command(&["reload"]));
    }
    let summary = guard.stop();
    let is_established = |frame: &&Vec<u8>| **frame == spoofed(40_000);
    let arrived = hopguard_tests::read_capture(&to_router).iter().filter(is_established).count() as u64;
    let loops = number(&summary, "/received").div_ceil(LOOP_FRAMES);
    assert!(arrived >= loops - first_loop && loops > first_loop + 10, "{arrived} of {loops}, less {first_loop}");
    assert_eq!(number(&summary, "/services/noc/delivered"), number(&summary, "/delivered"));
    assert_eq!((&summary["services"]["other29"], number(&summary, "/services/other30/dropped")), (&Value::Null, 0));
}
