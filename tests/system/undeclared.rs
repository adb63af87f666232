//! What `show` says of traffic that the router only forwards.

use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::ethertype;
use hopguard_packet::wrapping::udp::Overlay;
use hopguard_tests::{Folder, Guard, eventually, ip, number, succeed};

use crate::{link, looping};

#[test]
fn the_lines_that_show_prints_make_each_steady_flow_transit_and_no_flood() {
    let router = ip("192.0.2.1");
    let tenant = Packet::udp(ip("198.18.0.1"), ip("198.18.0.2"), 1, 2, &[]).frame().bridged();
    let flows = [
        Packet::new(ip("203.0.113.1"), router, 50, vec![7; 40]),
        Packet::udp(ip("203.0.113.2"), router, 4500, 4500, &[7; 40]),
        Packet::udp(ip("203.0.113.3"), router, 40_000, 51_820, &[&[4, 0, 0, 0][..], &[7; 60]].concat()),
        Packet::udp(ip("203.0.113.4"), router, 40_000, 4789, &Overlay::Vxlan.wrap(&tenant, 0).unwrap()),
        Packet::udp(ip("203.0.113.66"), router, 40_000, 9, &[7; 40]),
    ];
    let frames =
        flows.map(|packet| packet.ttl(60).frame()).into_iter().chain([Frame::new(ethertype::MACSEC, vec![7; 60])]);
    let folder = Folder::default();
    let capture = folder.capture("in.pcap", frames.map(|frame| frame.padded()).cycle().take(6000));
    let config = |declared: &str| {
        let link = link(&looping(&capture), "net_null0");
        format!("rates.total = 2000\n[router]\naddresses = '192.0.2.1'\n{declared}\n{link}")
    };
    let guard = Guard::start(&config(""));
    eventually("four flows are named", || guard.show()["undeclared"].as_array().unwrap().len() == 4);
    let shown = succeed(&mut guard.command(&["show"]));
    assert!(
        shown.contains("wireguard from 203.0.113.3 to 192.0.2.1") && shown.contains("MACsec cannot be read"),
        "{shown}"
    );
    drop(guard);

    let lines: String = shown.lines().filter_map(|line| Some(format!("{}\n", line.strip_prefix("    ")?))).collect();
    let (services, keys) = lines.split_once("[router]\n").unwrap_or_else(|| panic!("{shown}"));
    let (keys, more) = keys.split_at(keys.find("[[service]]").unwrap_or(keys.len()));
    let mut guard = Guard::start(&config(&[keys, services, more].concat()));
    eventually("the capture has gone round", || number(&guard.show(), "/received") > 60_000);
    let report = guard.stop();
    let [transit, unknown] = ["/classes/transit", "/classes/unknown"].map(|pointer| number(&report, pointer));
    assert!(transit.abs_diff(5 * unknown) <= 5, "{report}");
}
