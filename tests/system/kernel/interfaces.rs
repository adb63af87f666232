//! Ports on kernel interfaces: what they lose, and what they need.

use hopguard_tests::{Guard, Namespace, RawSocket, SESSIONS, Scene, eventually, number};
use nix::sys::signal::Signal;

use crate::{link, numbered};

/// More than any of the kernel's rings holds.
const FLOOD: u64 = 40_000;

/// Overflows the wire's queue twice while nothing reads it. Each frame must be received or missed, and not both.
fn overflow(inside: &Namespace, wire: &str, sender: &RawSocket) {
    let mut guard = Guard::start_in(inside, &format!("{SESSIONS}{}", link(wire, "net_null0")));
    assert_eq!(guard.counter("/nic_missed"), 0, "{wire} began with another's loss");
    let (frame, mut missed) = (numbered(1).frame().padded(), 0);
    for round in 1..=2 {
        guard.process.signal(Signal::SIGSTOP);
        (0..FLOOD).for_each(|_| sender.send(&frame));
        guard.process.signal(Signal::SIGCONT);
        eventually(&format!("{wire} accounts for every frame"), || {
            guard.counter("/received") + guard.counter("/nic_missed") >= round * FLOOD
        });
        let before = std::mem::replace(&mut missed, guard.counter("/nic_missed"));
        assert!(missed > before, "{wire} did not overflow");
    }
    guard.process.signal(Signal::SIGTERM);
    assert!(guard.process.wait().success());
    let summary = serde_json::from_slice(&std::fs::read(guard.folder.path("summary.json")).unwrap()).unwrap();
    assert_eq!(
        ["/received", "/nic_missed", "/links/0/wire/rx_missed", "/links/0/router/rx_missed"]
            .map(|counter| number(&summary, counter)),
        [2 * FLOOD - missed, missed, missed, 0],
        "{wire}"
    );
}

fn overflow_a_veth(wire: &str) {
    let scene = Scene::default();
    scene.outside.silence("eth0");
    overflow(&scene.inside, wire, &RawSocket::sender(&scene.outside, "eth0"));
}

#[test]
fn what_af_packet_has_no_room_for_is_missed() {
    overflow_a_veth("af_packet:wire0");
}

#[test]
fn what_af_xdp_has_no_room_for_is_missed() {
    overflow_a_veth("af_xdp:wire0");
}

#[test]
fn what_pcap_on_an_interface_has_no_room_for_is_missed() {
    overflow_a_veth("net_pcap0,iface=wire0");
}

#[test]
fn what_a_tap_has_no_room_for_is_missed_and_a_restart_counts_from_zero() {
    let namespace = Namespace::default();
    namespace.tap("wire0");
    for _ in 0..2 {
        overflow(&namespace, "tap:wire0", &RawSocket::sender(&namespace, "wire0"));
    }
}
