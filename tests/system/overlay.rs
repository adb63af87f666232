//! Real BIRD and real FRR at the two ends of a VXLAN tunnel between Linux kernels.

use std::net::IpAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use hopguard_packet::build::Frame;
use hopguard_packet::{Family, Ttl, set_ttl};
use hopguard_tests::{BIRD_CONFIG, Folder, Guard, LAB_LINK, RawSocket, Scene, Side, flooded_wire, ip, number};
use hopguard_traffic::scenario::vxlan;

const NEAR_END: &str = "198.19.0.1";
const FAR_END: &str = "198.19.0.2";
/// Over five times as long as BFD waits.
const SIEGE: Duration = Duration::from_secs(5);

fn config(wire: &str) -> String {
    let session = |peer| format!("[[session]]\npeer = '{peer}'\ntunnel = '{FAR_END}'\n");
    format!(
        "rates.total = 2000\nrouter.addresses = ['{NEAR_END}', '192.0.2.1', '2001:db8::1']\nrouter.opens = ['vxlan']\n\
         defaults.protocol = ['bgp', 'bfd']\ndefaults.dangerous = 'drop'\n{}{}",
        ["192.0.2.2", "2001:db8::2"].map(session).concat(),
        LAB_LINK.replace("af_packet:wire0", wire)
    )
}

/// [`Scene::attack`] in VXLAN, from the `source` of each index and with this TTL inside.
fn attack(source: impl Fn(u16) -> IpAddr, ttl: u8) -> Vec<Vec<u8>> {
    let wrap = |(index, frame): (u16, Vec<u8>)| {
        let mut packet = frame[14..].to_vec();
        set_ttl(if packet[0] >> 4 == 4 { Family::V4 } else { Family::V6 }, &mut packet, Ttl(ttl));
        let inner = Frame::new(u16::from_be_bytes([frame[12], frame[13]]), packet);
        vxlan(source(index), ip(NEAR_END), 49_152 + index, inner).ttl(60).frame().bytes()
    };
    (0..512).zip(Scene::attack()).map(wrap).collect()
}

fn from_strangers() -> Vec<Vec<u8>> {
    attack(|index| [198, 18, (index >> 8) as u8, index as u8].into(), 255)
}

/// Strangers' VXLAN, and in the far end's name the sessions' packets at a low TTL and others that are in no session.
fn flood() -> Vec<Vec<u8>> {
    [from_strangers(), attack(|_| ip(FAR_END), 60)].concat()
}

/// The `looped` frames saturate the worker from the start. The `paced` ones begin once the sessions are up, at up to
/// eight times the total. Much of the flood must have each of the `reasons`.
fn assert_sessions_stay_up(overload: &str, looped: &[Vec<u8>], paced: &[Vec<u8>], reasons: [&str; 2]) {
    let (scene, folder) = (Scene::default(), Folder::default());
    let wire = match looped {
        [] => "af_packet:wire0".to_owned(),
        _ => flooded_wire(&folder.capture("flood.pcap", looped)),
    };
    let mut guard = Guard::start_in(&scene.inside, &format!("dpdk.overload = '{overload}'\n{}", config(&wire)));
    for (namespace, port, station, [local, remote]) in
        [(&scene.inside, "hg0", 1, [NEAR_END, FAR_END]), (&scene.outside, "eth0", 2, [FAR_END, NEAR_END])]
    {
        namespace.add_addresses(port, &[&format!("{local}/30")]);
        // A device that learns would send the peer's frames to whichever stranger last used its MAC.
        let tunnel = format!("type vxlan id 1 local {local} remote {remote} dstport 4789 nolearning");
        namespace.run(&format!("ip link add vxlan0 address 02:00:00:00:00:0{station} up {tunnel}"));
    }
    let (bird, frr) = scene.peer_on(["vxlan0"; 2], Side::Bird, BIRD_CONFIG);
    let (bgp_before, bfd_before) = (frr.bgp_drops(), frr.bfd_drops());

    let (wire, mut paced) = (RawSocket::sender(&scene.outside, "eth0"), paced.iter().cycle());
    let mut besiege = || {
        let began = Instant::now();
        while began.elapsed() < SIEGE / 2 {
            paced.by_ref().take(32).for_each(|frame| wire.send(frame));
            sleep(Duration::from_millis(2));
        }
    };
    besiege();
    scene.flush_neighbours();
    besiege();

    let up = [bird.established(), frr.established(), bird.bfd_up(), frr.bfd_up()];
    let drops = [frr.bgp_drops() - bgp_before, frr.bfd_drops() - bfd_before];
    let summary = guard.stop();
    let losses = format!("the port missed {}, and hopguard dropped {}", summary["nic_missed"], summary["drops"]);
    assert_eq!((up, drops), ([2; 4], [0; 2]), "{losses}");
    assert_eq!(number(&summary, "/lanes/dangerous/delivered"), 0);
    for reason in reasons {
        assert!(number(&summary, &format!("/reasons/{reason}")) > 1000, "too little of the flood was {reason}");
    }
}

#[test]
fn bgp_and_bfd_stay_up_across_vxlan_under_a_flood_in_the_far_ends_name() {
    // Whoever forges the far end also picks the TTL inside. At 255, only what is established tells the peer from them.
    let flood = [flood(), attack(|_| ip(FAR_END), 255)].concat();
    assert_sessions_stay_up("shed", &[], &flood, ["tunnelled", "low_ttl"]);
}

/// A worker that sheds cannot tell the forgeries from the sessions' packets, since it leaves both unread.
#[test]
fn bgp_and_bfd_stay_up_across_vxlan_while_that_flood_saturates_a_worker_that_reads_all() {
    assert_sessions_stay_up("read", &flood(), &[], ["tunnelled", "low_ttl"]);
}

#[test]
fn bgp_and_bfd_stay_up_across_vxlan_while_strangers_saturate_a_worker_that_sheds() {
    assert_sessions_stay_up("shed", &from_strangers(), &[], ["tunnelled", "overload"]);
}
