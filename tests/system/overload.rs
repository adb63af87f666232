//! A looped capture is a wire that no worker can keep up with.

use hopguard_packet::build::Packet;
use hopguard_tests::{Folder, Guard, SESSIONS, ip, number, succeed};
use hopguard_traffic::Mix;

use crate::{link, looping, numbered, reading, traffic};

/// In every hundred frames: a costly Trusted one, an OSPF hello, transit with options, and a flood.
fn hundreds(count: usize) -> Vec<Vec<u8>> {
    let spared = [
        numbered(0).with_options(),
        Packet::new(ip("192.0.2.2"), ip("224.0.0.5"), 89, vec![0; 44]).ttl(1),
        Packet::tcp(ip("203.0.113.9"), ip("198.51.100.9"), 1, 2).extension(hopguard_packet::protocol::AH).ttl(50),
    ]
    .map(|packet| packet.frame().padded());
    traffic(Mix::NestedTunnels, 97 * count).chunks(97).flat_map(|flood| [&spared, flood].concat()).collect()
}

#[test]
fn a_worker_that_cannot_keep_up_sheds_only_the_flood() {
    let folder = Folder::default();
    let wire = looping(&folder.capture("in.pcap", hundreds(10)));
    let mut guard = Guard::start(&format!("{SESSIONS}{}", link(&wire, "net_null0")));
    guard.await_counter("/drops/overload", 100_000);
    let summary = guard.stop();
    let received = number(&summary, "/received");
    for (place, reason) in ["ttl_ok", "on_link", "transit"].into_iter().enumerate() {
        assert_eq!(
            number(&summary, &format!("/reasons/{reason}")),
            (received - place as u64).div_ceil(100),
            "{reason}"
        );
    }
    assert_eq!(number(&summary, "/reasons/overload"), number(&summary, "/lanes/dangerous/drops/overload"));
    assert!(number(&summary, "/reasons/tunnelled") >= 1000, "too little of the flood was read: {summary}");
}

#[test]
fn a_costly_flood_takes_no_costly_frame_of_another_service_or_of_a_declared_tunnel() {
    let (folder, router) = (Folder::default(), ip("192.0.2.1"));
    let honest = [
        Packet::new(ip("203.0.113.7"), router, 89, vec![0; 44]).with_options().ttl(60),
        Packet::tcp(ip("192.0.2.3"), router, 40_000, 179).inside(ip("203.0.113.8"), router).ttl(60),
    ];
    // A worker has time for one frame of this flood in a few hundred.
    let frames = [honest.map(|packet| packet.frame().padded()).to_vec(), traffic(Mix::NestedTunnels, 8190)].concat();
    let session = "[[session]]\nname = 'far'\nprotocol = 'bgp'\npeer = '192.0.2.3'\ntunnel = '203.0.113.8'";
    let wire = looping(&folder.capture("in.pcap", frames));
    let mut guard = Guard::start(&format!("{SESSIONS}{session}{}", link(&wire, "net_null0")));
    guard.await_counter("/drops/overload", 10_000_000);
    let summary = guard.stop();
    let loops = number(&summary, "/received").div_ceil(8192);
    assert_eq!(["/services/ospf/delivered", "/lanes/trusted/delivered"].map(|at| number(&summary, at)), [loops; 2]);
}

#[test]
fn with_overload_set_to_read_nothing_is_shed_until_a_reload_says_so() {
    let folder = Folder::default();
    let config = format!("{SESSIONS}{}", link(&looping(&folder.capture("in.pcap", hundreds(10))), "net_null0"));
    let guard = Guard::start(&format!("dpdk.overload = 'read'{config}"));
    guard.await_counter("/received", 500_000);
    assert_eq!(guard.counter("/reasons/overload"), 0);
    guard.rewrite(&config);
    succeed(&mut guard.command(&["reload"]));
    guard.await_counter("/reasons/overload", 1);
}

#[test]
fn a_file_that_is_read_once_is_read_in_full() {
    let folder = Folder::default();
    let wire = reading(&folder.capture("in.pcap", hundreds(1000)));
    let summary = Guard::start(&format!("{SESSIONS}{}", link(&wire, "net_null0"))).summary();
    assert_eq!(number(&summary, "/reasons/tunnelled"), 97_000);
}
