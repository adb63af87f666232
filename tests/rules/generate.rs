//! Random configurations and frames over a few addresses, so that they often meet.

use std::net::IpAddr;
use std::sync::Arc;

use fastrand::Rng;
use hopguard_config::parse_prefix;
use hopguard_gtsm::{
    DangerousPolicy, FragmentMode, IcmpErrors, LinkId, MplsModel, Policy, Protocol, Rules, SendPolicy, Session,
    TcpResets,
};
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{Ttl, Vlans, ethertype, protocol, tcp_flag};
use hopguard_tests::ip;

struct Pool {
    peers: &'static [&'static str],
    locals: &'static [&'static str],
    sources: &'static [&'static str],
    destinations: &'static [&'static str],
}

const POOLS: [Pool; 2] = [
    Pool {
        peers: &["192.0.2.2", "192.0.2.2", "192.0.2.3", "192.0.2.2/31", "192.0.2.0/24", "169.254.0.2"],
        locals: &["192.0.2.1", "192.0.2.1", "192.0.2.1", "198.51.100.1", "198.51.100.0/28", "224.0.0.0/23"],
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
            "224.0.1.1",
            "255.255.255.255",
        ],
    },
    Pool {
        peers: &["2001:db8::2", "2001:db8::2", "2001:db8::3", "2001:db8::/64", "fe80::2", "fe80::/10"],
        locals: &["2001:db8::1", "2001:db8::1", "2001:db8::1", "2001:db8:1::/48", "fe80::1", "fe80::/10"],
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
            "2001:db8:bad::80",
            "ff02::5",
            "ff05::5",
        ],
    },
];
const SERVICES: &[Protocol] = &[
    Protocol::Tcp(179),
    Protocol::Tcp(179),
    Protocol::Tcp(646),
    Protocol::UdpTo(3784),
    Protocol::Udp(646),
    Protocol::Ip(112),
    Protocol::Ip(6),
];
const TTLS: &[u8] = &[255, 255, 255, 254, 253, 250, 64, 2, 1, 0];
const TUNNEL_HEADS: &[&str] = &["203.0.113.9", "203.0.113.10", "2001:db8:bad::9"];

pub struct Dice(pub Rng);

impl Dice {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }

    fn one_in(&mut self, odds: u8) -> bool {
        self.0.u8(..odds) == 0
    }

    pub fn link(&mut self) -> Option<LinkId> {
        self.pick(&[None, Some(LinkId(0)), Some(LinkId(1))])
    }

    pub fn rules(&mut self) -> Rules {
        let mut rules = Rules::default();
        if !self.one_in(4) {
            rules.router_addresses = ["192.0.2.1", "2001:db8::1"].map(|text| parse_prefix(text).unwrap()).into();
        }
        if self.one_in(4) {
            // Enough that the set is hashed rather than scanned.
            let more = (100..120).flat_map(|host| [format!("198.51.100.{host}"), format!("2001:db8:2::{host}")]);
            rules.router_addresses.extend(more.map(|text| parse_prefix(&text).unwrap()));
        }
        if self.one_in(2) {
            rules.router_tunnels =
                ["203.0.113.8/31", "2001:db8:bad::/48"].map(|text| parse_prefix(text).unwrap()).into();
        }
        rules.fragments = self.pick(&[FragmentMode::Pass, FragmentMode::Pass, FragmentMode::Drop]);
        rules.dangerous = self.pick(DangerousPolicy::ALL);
        rules.sessions = (0..self.0.usize(..14)).map(|index| self.session(index)).collect();
        if self.one_in(4) {
            self.crowd(&mut rules.sessions);
        }
        rules
    }

    /// Gives one peer more sessions, each on a VLAN and most like its first.
    fn crowd(&mut self, sessions: &mut Vec<Session>) {
        let model = self.session(0);
        for _ in 0..self.pick(&[2, 3, 12, 20]) {
            let other = self.session(sessions.len());
            let mut policy = Policy::clone(if self.one_in(4) { &other.policy } else { &model.policy });
            let ids = [self.pick(&[100, 200, 7, 8, 9, 10]), self.pick(&[0, 0, 0, 100, 200])];
            policy.binding.vlans = Some(ids.iter().fold(Vlans::UNTAGGED, |vlans, id| vlans.with_inner(*id)));
            let has_own_locals = other.peer.family() == model.peer.family() && self.one_in(4);
            let locals = if has_own_locals { other.locals } else { model.locals.clone() };
            sessions.push(Session { name: other.name, peer: model.peer, locals, policy: Arc::new(policy) });
        }
    }

    fn session(&mut self, index: usize) -> Session {
        let pool = &POOLS[self.0.usize(..2)];
        let mut policy = Policy::new((0..self.0.usize(1..3)).map(|_| self.pick(SERVICES)).collect());
        policy.min_ttl = Ttl(self.pick(&[255, 255, 254, 250]));
        policy.binding.link = self.link().filter(|_| self.one_in(3));
        policy.binding.vlans = self.one_in(4).then(|| {
            self.pick(&[&[][..], &[100], &[100, 200]]).iter().fold(Vlans::UNTAGGED, |vlans, id| vlans.with_inner(*id))
        });
        policy.binding.tunnel = self.one_in(8).then(|| ip(self.pick(TUNNEL_HEADS)).into());
        (policy.dangerous, policy.icmp_errors) = (self.pick(DangerousPolicy::ALL), self.pick(IcmpErrors::ALL));
        (policy.tcp_resets, policy.mpls, policy.send) =
            (self.pick(TcpResets::ALL), self.pick(MplsModel::ALL), self.pick(SendPolicy::ALL));
        let locals = (0..self.0.usize(1..3)).map(|_| parse_prefix(self.pick(pool.locals)).unwrap()).collect();
        Session {
            name: format!("s{index}"),
            peer: parse_prefix(self.pick(pool.peers)).unwrap(),
            locals,
            policy: Arc::new(policy),
        }
    }

    fn transport(&mut self, from: IpAddr, to: IpAddr) -> Packet {
        let ports = [self.pick(&[40_000, 40_000, 179, 646, 3784]), self.pick(&[179, 179, 646, 3784, 22, 40_000])];
        let packet = match self.0.u8(..12) {
            0 => Packet::new(from, to, 112, vec![0; 24]),
            1..=4 => Packet::udp(from, to, ports[0], ports[1], &[tcp_flag::RST; 24][..self.pick(&[0, 24])]),
            _ => Packet::segment(from, to, ports, self.pick(&[tcp_flag::ACK, tcp_flag::SYN, tcp_flag::RST]), &[0; 12]),
        };
        if self.one_in(25) { packet.cut(self.pick(&[0, 3, 4, 13, 14])) } else { packet }
    }

    /// From the wire, or with `outbound` as the router would send it.
    fn packet(&mut self, outbound: bool) -> Packet {
        let pool = &POOLS[self.0.usize(..2)];
        let (mut from, mut to) = (ip(self.pick(pool.sources)), ip(self.pick(pool.destinations)));
        if outbound {
            std::mem::swap(&mut from, &mut to);
        }
        let mut packet = if self.one_in(6) {
            let (kind, code) = self.pick(if from.is_ipv4() {
                &[(3, 3), (3, 4), (5, 0), (11, 0), (8, 0)]
            } else {
                &[(1, 4), (2, 0), (135, 0), (137, 0), (128, 0)]
            });
            let quote = self.transport(to, from).bytes();
            Packet::icmp(if self.one_in(2) { from } else { ip(self.pick(pool.sources)) }, to, kind, code, &quote)
        } else {
            self.transport(from, to)
        };
        while self.one_in(8) {
            packet = if from.is_ipv4() {
                packet.extension(protocol::AH)
            } else {
                packet.extension(self.pick(&[0, 43, 44, 51, 60]))
            };
        }
        if self.one_in(10) {
            packet = packet.fragment(7, self.pick(&[0, 0, 16]), self.pick(&[8, 16, 64]), true);
        }
        (if self.one_in(12) { packet.with_options() } else { packet }).ttl(self.pick(TTLS))
    }

    pub fn frame(&mut self, outbound: bool) -> Vec<u8> {
        let mut frame = self.packet(outbound).frame();
        for _ in 0..self.pick(&[0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 2, 5]) {
            let head = ip(self.pick(TUNNEL_HEADS));
            let tail = ip(self.pick(&POOLS[usize::from(head.is_ipv6())].destinations[..4]));
            let inner = match self.0.u8(..4) {
                0 => frame.bridged(),
                1 => frame.label(16, self.pick(TTLS)),
                _ => frame,
            };
            frame = Packet::gre(head, tail, self.pick(&[0, 0x2000, 0xb000]), &inner).ttl(self.pick(TTLS)).frame();
        }
        if self.one_in(20) {
            let head = ip(self.pick(TUNNEL_HEADS));
            frame = self
                .packet(outbound)
                .inside(head, ip(POOLS[usize::from(head.is_ipv6())].destinations[0]))
                .ttl(50)
                .frame();
        }
        while self.one_in(14) {
            frame = frame.label(16, self.pick(TTLS));
        }
        if self.one_in(40) {
            frame = if self.one_in(2) { frame.snap() } else { Frame::new(ethertype::ARP, vec![0; 28]) };
        }
        for id in self.pick(&[
            &[][..],
            &[],
            &[],
            &[],
            &[100],
            &[100],
            &[0xe000],
            &[200, 100],
            &[0, 100],
            &[100, 0],
            &[200, 100, 300],
        ]) {
            frame = frame.tag(self.pick(&[ethertype::VLAN, ethertype::QINQ, ethertype::QINQ_LEGACY]), *id);
        }
        frame.padded()
    }

    pub fn damage(&mut self, frame: &mut Vec<u8>) {
        match self.0.u8(..3) {
            0 => frame.truncate(self.0.usize(..=frame.len())),
            1 => *self.0.choice(frame.iter_mut().take(80)).unwrap() ^= 1 << self.0.u8(..8),
            _ => *self.0.choice(frame.iter_mut().take(30)).unwrap() = self.0.u8(..),
        }
    }
}
