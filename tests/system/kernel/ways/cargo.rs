//! The packets that reach a session's socket once they are unwrapped. Each holds its case's number.

use std::net::IpAddr;

use hopguard_packet::build::Packet;
use hopguard_tests::ip;

pub const BFD: u16 = 3784;
pub const EPHEMERAL: u16 = 49_152;

/// Each session's peer and local address. Every list of two here has IPv4 first.
pub const DIRECT: [[&str; 2]; 2] = [["192.0.2.2", "192.0.2.1"], ["2001:db8::2", "2001:db8::1"]];
pub const TUNNELLED: [[&str; 2]; 2] = [["198.51.100.2", "192.0.2.1"], ["2001:db8:1::2", "2001:db8::1"]];
pub const GROUPED: [[&str; 2]; 2] = [["192.0.2.4", "233.252.0.1"], ["2001:db8::4", "ff3e::db8:1"]];
pub const LINK_LOCAL: [&str; 2] = ["fe80::2", "fe80::1"];

/// The far end of the sessions' tunnels, another that is declared, and a stranger.
pub const FAR: [&str; 2] = ["203.0.113.1", "2001:db8:f::1"];
pub const DECLARED: [&str; 2] = ["203.0.113.2", "2001:db8:f::2"];
pub const STRANGER: [&str; 2] = ["203.0.113.9", "2001:db8:bad::9"];

/// Routed groups that the router has joined, and that the configuration does not name.
pub const JOINED: [&str; 2] = ["233.252.0.2", "ff3e::db8:2"];

/// The addresses at which Linux takes a packet, though `router.addresses` does not list them.
pub const UNLISTED: [&[&str]; 2] =
    [&[JOINED[0], "224.0.0.1", "192.0.2.255", "255.255.255.255"], &[JOINED[1], "ff02::1", "2001:db8::", "fe80::1"]];

#[derive(Clone, Copy)]
pub struct Cargo {
    pub session: [&'static str; 2],
    /// The source and destination of an ICMP error about the router's packet. Without them, it is the peer's packet.
    pub error: Option<[&'static str; 2]>,
}

impl Cargo {
    pub fn of(session: [&'static str; 2]) -> Self {
        Self { session, error: None }
    }

    /// A packet of each session, and an error to each address that the router has.
    pub fn all() -> Vec<Self> {
        let mut all: Vec<_> =
            [DIRECT, TUNNELLED, GROUPED].concat().into_iter().chain([LINK_LOCAL]).map(Self::of).collect();
        for (family, session) in DIRECT.into_iter().enumerate() {
            let targets = UNLISTED[family].iter().chain([&session[1]]);
            all.extend(targets.map(|target| Self { session, error: Some([STRANGER[family], target]) }));
        }
        all
    }

    pub fn name(self) -> String {
        match self.error {
            Some([reporter, target]) => format!("{reporter}'s error to {target}"),
            None => format!("BFD from {}", self.session[0]),
        }
    }

    pub fn packet(self, number: u32) -> Packet {
        let ([peer, local], data) = (self.session.map(ip), number.to_be_bytes().repeat(4));
        let Some([reporter, target]) = self.error.map(|ends| ends.map(ip)) else {
            return Packet::udp(peer, local, EPHEMERAL, BFD, &data);
        };
        let (kind, code) = if matches!(peer, IpAddr::V4(_)) { (3, 3) } else { (1, 4) };
        Packet::icmp(reporter, target, kind, code, &Packet::udp(local, peer, EPHEMERAL, BFD, &data).bytes())
    }
}
