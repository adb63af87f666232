//! Real BIRD inside, and real FRR outside.

use std::time::Duration;

use hopguard_packet::Ip;
use hopguard_tests::{BIRD_CONFIG, Bird, Frr, LAB_SESSIONS, Scene, Side, eventually, ip, number};

use crate::cable::Cables;
use crate::guard::{Guard, in_time};
use crate::machine::Machine;

/// The flood is 2,000 frames a second for eight seconds, which an emulated NIC can take.
const BATCHES: usize = 400;
const BATCH: usize = 40;
const PAUSE: Duration = Duration::from_millis(20);

/// BIRD sends at TTL 1, so FRR hears it only by the sending rule. The timers allow for an emulator's pauses.
/// Over so slow a link the two ends' connections can collide as they open, which FRR may count as a drop.
fn peer(machine: &Machine) -> (Bird, Frr) {
    // FRR opens no IPv6 session without one.
    machine.scene.outside.add_addresses("eth0", &["fe80::2/64"]);
    machine.scene.inside.add_addresses("hg0", &["fe80::1/64"]);
    let config = BIRD_CONFIG.replace("ttl security on;", "").replace("300 ms", "1000 ms");
    machine.scene.peer(Side::Bird, &config.replace("hold time 30", "hold time 180"))
}

pub fn flood(machine: &Machine) -> String {
    let guard = Guard::start(machine, &format!("rates.total = 200\n{LAB_SESSIONS}"), 1500);
    let cables = Cables::joined(machine);
    let (bird, frr) = peer(machine);
    let collisions = frr.bgp_drops();
    let before = guard.counter("/classes/dangerous");
    for (index, batch) in Scene::attack().chunks_exact(BATCH).cycle().take(BATCHES).enumerate() {
        batch.iter().for_each(|frame| cables.outside.send(frame));
        if index == BATCHES / 4 {
            machine.scene.flush_neighbours();
        }
        std::thread::sleep(PAUSE);
    }
    // Three frames in four are in FRR's name.
    let spoofs = (BATCHES * BATCH / 4 * 3) as u64;
    in_time("every spoof is counted", || guard.counter("/classes/dangerous") >= before + spoofs);
    assert_eq!((bird.established(), frr.established(), frr.bgp_drops()), (2, 2, collisions), "BGP");
    assert_eq!((bird.bfd_up(), frr.bfd_up(), frr.bfd_drops()), (2, 2, 0), "BFD");

    let summary = guard.stop();
    let peers = [ip("192.0.2.2").into(), ip("2001:db8::2").into()];
    let arrivals = cables.inside.arrivals();
    let remote = arrivals.iter().filter_map(|frame| Ip::outermost(frame[..].into())).filter(|(_, ip)| ip.ttl.0 == 60);
    let (spoofed, strangers): (Vec<_>, Vec<_>) = remote.partition(|(_, ip)| peers.contains(&ip.source));
    assert_eq!(spoofed.len(), 0, "spoofs at the router");
    assert!(!strangers.is_empty(), "strangers got no share");
    for pointer in ["/lanes/trusted/dropped", "/lanes/on_link/dropped", "/nic_missed"] {
        assert_eq!(number(&summary, pointer), 0, "{pointer}");
    }
    assert!(number(&summary, "/lanes/unknown/dropped") > 0, "the flood was too light to prove anything");
    format!("{} flood frames, {} Trusted, none of those lost", BATCHES * BATCH, number(&summary, "/classes/trusted"))
}

pub fn restart(machine: &Machine) -> String {
    let first = Guard::start(machine, LAB_SESSIONS, 1500);
    let (bird, frr) = peer(machine);
    let collisions = frr.bgp_drops();
    first.signal("KILL");
    assert_eq!(first.wait(), 128 + 9);
    drop(first);
    eventually("BFD notices", || frr.bfd_up() == 0);

    let second = Guard::start(machine, LAB_SESSIONS, 1500);
    bird.ask("disable static1");
    bird.ask("disable static2");
    eventually("withdrawals cross both sessions", || !frr.ask("show bgp all").contains("64500"));
    eventually("BFD is up again", || bird.bfd_up() == 2 && frr.bfd_up() == 2);
    assert_eq!((bird.established(), frr.established(), frr.bgp_drops()), (2, 2, collisions), "BGP");
    second.stop();
    "BFD went down and came back; BGP stayed up".into()
}
