//! The lab: BIRD and FRR peering through whatever joins `wire0` to the tap `hg0`.
//!
//! ```text
//!   outside                        inside
//!   daemon ── eth0 ═══ wire0 ── hopguard ── hg0 ── daemon
//! ```

use std::process::Command;

use hopguard_packet::build::Packet;
use hopguard_packet::tcp_flag;

use crate::{Bird, Frr, Namespace, eventually, ip};

pub const BIRD_CONFIG: &str = include_str!("../lab/bird.conf");
pub const FRR_CONFIG: &str = include_str!("../lab/frr.conf");

pub const LAB_LINK: &str = r#"
[[link]]
name = "lab"
wire = "af_packet:wire0"
router = "tap:hg0"
mac = "02:00:00:00:00:01"
"#;

/// For BIRD inside.
pub const LAB_SESSIONS: &str = r#"
[router]
addresses = ["192.0.2.1", "2001:db8::1"]

[defaults]
protocol = ["bgp", "bfd"]
dangerous = "drop"

[[session]]
name = "frr4"
peer = "192.0.2.2"

[[session]]
name = "frr6"
peer = "2001:db8::2"
"#;

const BIRD_ADDRESSES: [&str; 2] = ["192.0.2.1/24", "2001:db8::1/64"];
const FRR_ADDRESSES: [&str; 2] = ["192.0.2.2/24", "2001:db8::2/64"];

/// Which daemon is inside.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Bird,
    Frr,
}

pub struct Scene {
    pub outside: Namespace,
    pub inside: Namespace,
}

impl Default for Scene {
    fn default() -> Self {
        let scene = Self { outside: Namespace::default(), inside: Namespace::default() };
        scene.outside.cable("eth0", &scene.inside, "wire0");
        scene.inside.silence("wire0");
        scene
    }
}

impl Scene {
    /// Starts both daemons, once `hg0` exists, and waits until every session is up and routes have crossed.
    pub fn peer(&self, inside: Side, bird_config: &str) -> (Bird, Frr) {
        self.peer_on(["hg0", "eth0"], inside, bird_config)
    }

    /// The same, on these interfaces inside and outside.
    pub fn peer_on(&self, [inner, outer]: [&str; 2], inside: Side, bird_config: &str) -> (Bird, Frr) {
        let [mut birds, mut frrs] = [(&self.inside, inner), (&self.outside, outer)];
        if inside == Side::Frr {
            std::mem::swap(&mut birds, &mut frrs);
        }
        birds.0.add_addresses(birds.1, &BIRD_ADDRESSES);
        frrs.0.add_addresses(frrs.1, &FRR_ADDRESSES);
        let (bird, frr) = (Bird::start(birds.0, bird_config), Frr::start(frrs.0, FRR_CONFIG, &["bgpd", "bfdd"]));
        eventually("BGP is established on both families", || bird.established() == 2 && frr.established() == 2);
        eventually("BFD is up on both families", || bird.bfd_up() == 2 && frr.bfd_up() == 2);
        eventually("BIRD has FRR's routes", || {
            ["203.0.113.0/24", "2001:db8:200::/48"].iter().all(|route| bird.ask("show route").contains(route))
        });
        eventually("FRR has BIRD's routes", || {
            frr.ask("show bgp ipv4 unicast").contains("198.51.100.0/24")
                && frr.ask("show bgp ipv6 unicast").contains("2001:db8:100::/48")
        });
        (bird, frr)
    }

    /// Makes both kernels resolve each other again.
    pub fn flush_neighbours(&self) {
        [&self.inside, &self.outside].iter().for_each(|namespace| drop(namespace.run("ip neighbour flush all")));
    }

    /// Whether an echo request from outside is answered.
    pub fn ping(&self, address: &str) -> bool {
        self.outside
            .enter(|| Command::new("ping").args(["-c1", "-w10", address]).output())
            .is_ok_and(|output| output.status.success())
    }

    /// What a remote attacker sends at BIRD: SYNs, resets and BFD in FRR's name, and strangers' SYNs.
    pub fn attack() -> Vec<Vec<u8>> {
        let frame = |index: u16| {
            let (peer, router) = if index.is_multiple_of(2) {
                (ip("192.0.2.2"), ip("192.0.2.1"))
            } else {
                (ip("2001:db8::2"), ip("2001:db8::1"))
            };
            let stranger = [198, 18, (index >> 8) as u8, index as u8].into();
            let packet = match index / 2 % 4 {
                0 => Packet::segment(peer, router, [1024 + index, 179], tcp_flag::SYN, &[]),
                1 => Packet::segment(peer, router, [1024 + index, 179], tcp_flag::RST, &[]),
                2 => Packet::udp(peer, router, 49_152 + index, 3784, &[0; 24]),
                _ => Packet::segment(stranger, ip("192.0.2.1"), [1024 + index, 179], tcp_flag::SYN, &[]),
            };
            packet.ttl(60).frame().padded()
        };
        (0..4096).map(frame).collect()
    }
}
