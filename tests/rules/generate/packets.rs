//! Random IP packets.

use std::net::IpAddr;

use hopguard_gtsm::{Protocol, Session};
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{Prefix, protocol, tcp_flag};
use hopguard_tests::ip;

use super::{Dice, OPENS, POOLS, Pool, TTLS};

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    In,
    Out,
}

/// Where a packet is going, before anything is done to it.
#[derive(Clone, Copy)]
pub struct Aim {
    from: IpAddr,
    to: IpAddr,
    protocol: Protocol,
    /// The source of the tunnel that its session expects it in.
    pub tunnel: Option<IpAddr>,
}

const VRRP_GROUPS: [&str; 2] = ["224.0.0.18", "ff02::12"];
const BFD_CONTROL: [u8; 24] = [0x20, 0xc0, 3, 24, 0, 0, 0, 7, 0, 0, 0, 9, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0];

fn pool_of(address: IpAddr) -> &'static Pool {
    &POOLS[usize::from(address.is_ipv6())]
}

impl Dice {
    /// Between any two addresses of a family.
    pub(super) fn astray(&mut self, direction: Direction) -> Aim {
        let pool = &POOLS[self.0.usize(..2)];
        let (from, to) = (ip(self.pick(pool.sources)), ip(self.pick(pool.destinations)));
        let ports = [179, 179, 646, 3784, 22, 40_000];
        let protocol = match self.0.u8(..12) {
            0 => Protocol::VRRP,
            5 => Protocol::Ip(self.pick(&[50, 50, 46, 89, 132])),
            6 => Protocol::Udp(self.pick(&OPENS).port),
            1..=4 => Protocol::Udp(self.pick(&ports)),
            _ => Protocol::Tcp(self.pick(&ports)),
        };
        Aim { from, to, protocol, tunnel: None }.going(direction)
    }

    /// Between the addresses of one of `sessions`, and nearly always in its protocol.
    pub(super) fn aim(&mut self, sessions: &[Session], direction: Direction) -> Aim {
        let stray = self.astray(direction);
        let Some(session) = self.0.choice(sessions) else { return stray };
        let pool = pool_of(session.peer.network().into());
        let mut within = |addresses: &[&str], prefix: Prefix| {
            let fitting: Vec<_> =
                addresses.iter().map(|text| ip(text)).filter(|a| prefix.contains((*a).into())).collect();
            self.0.choice(fitting).unwrap_or(prefix.network().into())
        };
        let from = within(pool.sources, session.peer);
        let mut to = within(pool.destinations, *session.locals.last().unwrap());
        if session.policy.services.contains(&Protocol::VRRP) && self.one_in(2) {
            to = ip(VRRP_GROUPS[usize::from(from.is_ipv6())]);
        }
        let protocol = if self.one_in(8) { stray.protocol } else { self.pick(&session.policy.services) };
        Aim { from, to, protocol, tunnel: session.policy.binding.tunnel.map(IpAddr::from) }.going(direction)
    }

    /// The packet that was aimed, or an ICMP message about its answer, behind any extension headers.
    pub(super) fn datagram(&mut self, aim: Aim) -> Packet {
        let packet = if self.one_in(5) { self.icmp(aim) } else { self.transport(aim) };
        self.extended(packet, aim)
    }

    /// A datagram or a fragment of one, at any TTL.
    pub(super) fn packet(&mut self, aim: Aim) -> Packet {
        let mut packet = self.datagram(aim);
        if aim.from.is_ipv6() && self.one_in(10) {
            let stop = ip(self.pick(&POOLS[1].destinations[..5]));
            packet = packet.routed(stop, self.pick(&[4, 4, 0]), self.pick(&[1, 1, 0]));
        }
        if self.one_in(8) {
            let odd = if aim.from.is_ipv4() { self.pick(&[0, 0, 0, 4, 6]) } else { 0 };
            packet = self.part(&packet, odd);
            if aim.from.is_ipv6() && self.one_in(8) {
                packet = packet.routed(ip(self.pick(&POOLS[1].destinations[..5])), 4, 1);
            }
        }
        (if self.one_in(12) { packet.with_options() } else { packet }).ttl(self.pick(TTLS))
    }

    /// A fragment of `packet`, with `odd` bytes beyond a multiple of eight.
    pub(super) fn part(&mut self, packet: &Packet, odd: usize) -> Packet {
        let (id, length) = (self.0.u32(..1 << 16), self.pick(&[8, 16, 24, 32, 48, 64, 128, 128]));
        let whole = packet.bytes().len() - packet.clone().cut(0).bytes().len();
        // A first fragment that is longer than its datagram would be filled out with bytes that are no headers.
        let (offset, length) = if self.one_in(4) || whole < 8 { (16, length) } else { (0, length.min(whole / 8 * 8)) };
        packet.fragment(id, offset, length + odd, true)
    }

    fn extended(&mut self, mut packet: Packet, aim: Aim) -> Packet {
        let kinds: &[u8] = if aim.from.is_ipv4() { &[protocol::AH] } else { &[0, 43, 44, 51, 60] };
        while self.one_in(8) {
            packet = packet.extension(self.pick(kinds));
        }
        if aim.from.is_ipv6() && self.one_in(100) {
            (0..30).fold(packet, |packet, _| packet.with_options())
        } else {
            packet
        }
    }

    fn icmp(&mut self, aim: Aim) -> Packet {
        let (kind, code) = match aim.from.is_ipv4() {
            true if self.one_in(4) => (self.0.u8(..20), self.0.u8(..16)),
            true => self.pick(&[(3, 3), (3, 4), (5, 0), (11, 0), (8, 0)]),
            false if self.one_in(2) => (self.0.u8(..=128), 0),
            false => self.pick(&[(1, 4), (2, 0), (135, 0), (137, 0), (128, 0), (255, 0)]),
        };
        let mut answer = self.transport(aim.going(Direction::Out));
        if aim.from.is_ipv6() && self.one_in(8) {
            answer = answer.routed(ip(self.pick(pool_of(aim.from).sources)), self.pick(&[0, 4]), 1);
        }
        let mut quote = self.extended(answer, aim).bytes();
        if self.one_in(6) {
            let header = if aim.from.is_ipv4() { 20 } else { 40 };
            quote.truncate(self.pick(&[0, 12, header, header + 2, header + 8]));
        }
        let reporter = if self.one_in(2) { aim.from } else { ip(self.pick(pool_of(aim.from).sources)) };
        Packet::icmp(reporter, aim.to, kind, code, &quote)
    }

    fn transport(&mut self, Aim { from, to, protocol, .. }: Aim) -> Packet {
        let other = self.pick(&[40_000, 40_000, 40_000, 179, 646, 3784, 53, 1023, 1024, 7784, 49_151, 49_152, 65_535]);
        let mut ports = [other, protocol.port().unwrap_or_else(|| self.pick(&[179, 646, 3784, 3785, 22]))];
        if self.one_in(5) {
            ports.reverse();
        }
        let packet = match protocol.protocol() {
            protocol::TCP => {
                Packet::segment(from, to, ports, self.pick(&[tcp_flag::ACK, tcp_flag::SYN, tcp_flag::RST]), &[0; 12])
            }
            protocol::UDP => Packet::udp(from, to, ports[0], ports[1], &self.udp_data()),
            protocol::GRE if self.one_in(5) => return Packet::gre(from, to, 0, &Frame::new(0, Vec::new())),
            number if protocol::is_tunnel(number) => {
                let inner = self.astray(Direction::In);
                let inner = self.packet(inner);
                return match number {
                    protocol::GRE => Packet::gre(from, to, 0, &inner.frame()),
                    protocol::ETHERNET => Packet::new(from, to, number, inner.frame().bytes()),
                    _ => inner.inside(from, to),
                };
            }
            number => Packet::new(from, to, number, vec![0; 24]),
        };
        if self.one_in(25) { packet.cut(self.pick(&[0, 3, 4, 13, 14])) } else { packet }
    }

    /// Nothing, what TCP would take for a reset, or a BFD control packet that may have one fault.
    fn udp_data(&mut self) -> Vec<u8> {
        let mut control = BFD_CONTROL.to_vec();
        match self.0.u8(..6) {
            0 => return Vec::new(),
            1 => return vec![tcp_flag::RST; 24],
            2 | 3 => {
                let (at, value) =
                    self.pick(&[(0, 0), (0, 0x40), (1, 0xc1), (1, 0xc4), (2, 0), (3, 23), (3, 25), (7, 0)]);
                control[at] = value;
            }
            _ => {}
        }
        control
    }
}

impl Aim {
    /// An inbound aim as it is, or turned round.
    fn going(self, direction: Direction) -> Self {
        // Nothing answers from VRRP's group.
        let from = if VRRP_GROUPS.map(ip).contains(&self.to) { ip(pool_of(self.to).destinations[0]) } else { self.to };
        if direction == Direction::In { self } else { Self { from, to: self.from, tunnel: None, ..self } }
    }
}
