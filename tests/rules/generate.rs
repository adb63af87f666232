//! Random configurations and frames over a few addresses, so that they often meet.

mod frames;
mod packets;
mod rules;
mod wrappings;

use fastrand::Rng;
use hopguard_gtsm::LinkId;
use hopguard_packet::wrapping::udp::{Overlay, UdpTunnel};

pub use packets::Direction;

struct Pool {
    peers: &'static [&'static str],
    locals: &'static [&'static str],
    sources: &'static [&'static str],
    destinations: &'static [&'static str],
}

const POOLS: [Pool; 2] = [
    Pool {
        peers: &["192.0.2.2", "192.0.2.2", "192.0.2.3", "192.0.2.2/31", "192.0.2.0/24", "169.254.0.2"],
        locals: &[
            "192.0.2.1",
            "192.0.2.1",
            "192.0.2.1",
            "198.51.100.1",
            "198.51.100.0/28",
            "224.0.0.0/23",
            "232.0.2.1",
        ],
        sources: &["192.0.2.2", "192.0.2.2", "192.0.2.3", "192.0.2.77", "169.254.0.2", "203.0.113.9", "192.0.2.1"],
        destinations: &[
            "192.0.2.1",
            "192.0.2.1",
            "192.0.2.1",
            "198.51.100.1",
            "198.51.100.5",
            "192.0.2.2",
            "203.0.113.80",
            "224.0.0.5",
            "224.0.0.18",
            "224.0.1.1",
            "232.0.2.1",
            "233.252.0.1",
            "192.0.2.255",
            "203.0.113.81",
            "255.255.255.255",
        ],
    },
    Pool {
        peers: &["2001:db8::2", "2001:db8::2", "2001:db8::3", "2001:db8::/64", "fe80::2", "fe80::/10"],
        locals: &[
            "2001:db8::1",
            "2001:db8::1",
            "2001:db8::1",
            "2001:db8:1::/48",
            "fe80::1",
            "fe80::/10",
            "fe80::/10",
            "ff15::1",
        ],
        sources: &[
            "2001:db8::2",
            "2001:db8::2",
            "2001:db8::3",
            "2001:db8::77",
            "fe80::2",
            "2001:db8:bad::9",
            "2001:db8::1",
        ],
        destinations: &[
            "2001:db8::1",
            "2001:db8::1",
            "2001:db8::1",
            "2001:db8:1::5",
            "fe80::1",
            "2001:db8::2",
            "2001:db8::",
            "2001:db8:bad::80",
            "ff02::5",
            "ff02::12",
            "ff05::5",
            "ff12::1",
            "ff15::1",
            "ff3e::1",
            "2001:db8:bad::",
        ],
    },
];
const TTLS: &[u8] = &[255, 255, 255, 254, 253, 250, 64, 2, 1, 0];
const TUNNEL_HEADS: &[&str] = &["203.0.113.9", "203.0.113.10", "2001:db8:bad::9", "192.0.2.2", "2001:db8::2"];
const OPENS: [UdpTunnel; 5] = {
    let [vxlan, geneve, mpls, gre] = UdpTunnel::USUAL;
    [vxlan, geneve, mpls, gre, UdpTunnel { overlay: Overlay::Vxlan, port: 8472 }]
};

pub struct Dice(pub Rng);

impl Dice {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }

    fn one_in(&mut self, odds: u8) -> bool {
        self.0.u8(..odds) == 0
    }

    /// Each of `choices`, or not, at these odds.
    fn some<T: Copy>(&mut self, choices: &[T], odds: u8) -> Vec<T> {
        choices.iter().copied().filter(|_| self.one_in(odds)).collect()
    }

    pub fn link(&mut self) -> Option<LinkId> {
        self.pick(&[None, Some(LinkId(0)), Some(LinkId(1))])
    }

    pub fn damage(&mut self, frame: &mut Vec<u8>) {
        match self.0.u8(..3) {
            0 => frame.truncate(self.0.usize(..=frame.len())),
            1 => *self.0.choice(frame.iter_mut().take(130)).unwrap() ^= 1 << self.0.u8(..8),
            _ => *self.0.choice(frame.iter_mut().take(30)).unwrap() = self.0.u8(..),
        }
    }
}
