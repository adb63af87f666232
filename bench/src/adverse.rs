//! The least favourable configuration: every feature that makes a remote frame worth reading, in both families.

use std::fmt::Write;
use std::net::IpAddr;

use fastrand::Rng;
use hopguard_tests::ip;

use crate::setting::{self, Peers, ROUTER_V4, ROUTER_V6, SESSIONS, TOTAL_RATE, v4_peer, v4_stranger, v6_peer};

/// How many VLANs share one peer address, from VLAN 1 on.
pub const VLANS: u16 = 1000;
/// The adjacent sessions of each family that make up the rest of [`SESSIONS`].
pub const ORDINARY: usize = SESSIONS / 2 - VLANS as usize - 2;

/// The addresses of one family.
#[derive(Clone, Copy)]
pub struct Cast {
    pub router: IpAddr,
    /// Its floor is 192.
    pub multi_hop: IpAddr,
    /// It is reached through `tunnel`.
    pub tunnelled: IpAddr,
    pub tunnel: IpAddr,
    /// It has a session on each of the [`VLANS`].
    pub shared: IpAddr,
}

impl Cast {
    pub fn v4() -> Self {
        Self::of(ROUTER_V4, ["198.51.100.1", "198.51.100.2", "203.0.113.9", "192.0.2.3"])
    }

    pub fn v6() -> Self {
        Self::of(ROUTER_V6, ["2001:db8:1::1", "2001:db8:2::2", "2001:db8:9::9", "2001:db8::3"])
    }

    fn of(router: IpAddr, others: [&str; 4]) -> Self {
        let [multi_hop, tunnelled, tunnel, shared] = others.map(ip);
        Self { router, multi_hop, tunnelled, tunnel, shared }
    }

    /// One of the [`ORDINARY`] peers.
    pub fn adjacent(self, random: &mut Rng) -> IpAddr {
        let index = 2 * random.usize(..ORDINARY);
        if self.router.is_ipv4() { v4_peer(index).into() } else { v6_peer(index + 1).into() }
    }

    pub fn stranger(self, random: &mut Rng) -> IpAddr {
        if self.router.is_ipv4() { v4_stranger(random) } else { v6_peer(random.usize(SESSIONS..1 << 20)).into() }
    }
}

/// As [`setting::sessions`].
pub fn sessions() -> String {
    let mut text = format!("fragments.mode = 'verify'\n{TOTAL_RATE}\n{}", setting::sessions(Peers::Both, 2 * ORDINARY));
    for Cast { multi_hop, tunnelled, tunnel, shared, .. } in [Cast::v4(), Cast::v6()] {
        let _ = writeln!(text, "[[session]]\npeer = '{multi_hop}'\nmin_ttl = 192");
        let _ = writeln!(text, "[[session]]\npeer = '{tunnelled}'\ntunnel = '{tunnel}'");
        for vlan in 1..=VLANS {
            let _ = writeln!(text, "[[session]]\nname = '{shared} on {vlan}'\npeer = '{shared}'\nvlan = {vlan}");
        }
    }
    text
}
