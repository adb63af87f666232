//! Test traffic for a given configuration: the floods that the demo, the benchmark and a packet
//! generator send. Frames are as small as Ethernet and their headers allow, and the same seed gives
//! the same frames.

mod hosts;
pub mod scenario;

use std::net::IpAddr;

use fastrand::Rng;
use hopguard_gtsm::{Protocol, Rules, Session, named_enum};
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{Family, HEADER_BUDGET, protocol};

use self::hosts::Hosts;

named_enum! {
    #[non_exhaustive]
    pub enum Mix {
        SpoofedV4 = "spoofed-v4",
        SpoofedV6 = "spoofed-v6",
        Unknown = "unknown",
        Trusted = "trusted",
        Transit = "transit",
        Tagged = "tagged",
        Prefix = "prefix",
        Shuffled = "mix",
        Expiring = "expiring",
        Arp = "arp",
        IcmpErrors = "icmp-errors",
        Fragments = "fragments",
        HeaderChains = "header-chains",
        NestedTunnels = "nested-tunnels",
        Reflected = "reflected",
        Costly = "costly",
    }
}

impl Mix {
    pub fn description(self) -> &'static str {
        match self {
            Self::SpoofedV4 => "IPv4 sessions' packets with a low TTL",
            Self::SpoofedV6 => "IPv6 sessions' packets with a low hop limit",
            Self::Unknown => "BGP from random strangers",
            Self::Trusted => "sessions' packets at TTL 255",
            Self::Transit => "packets through the router",
            Self::Tagged => "spoofed packets with a VLAN tag",
            Self::Prefix => "spoofed packets from within prefix peers",
            Self::Shuffled => "spoofed, tagged, Unknown and transit of both families, and 1% Trusted",
            Self::Expiring => "transit with TTL 1",
            Self::Arp => "ARP requests",
            Self::IcmpErrors => "low-TTL ICMP errors that quote sessions",
            Self::Fragments => "low-TTL fragments that never complete",
            Self::HeaderChains => "spoofed IPv6 behind the longest header chain that is walked",
            Self::NestedTunnels => "spoofed packets inside four tunnels",
            Self::Reflected => "UDP fragments and ping replies from random strangers",
            Self::Costly => "spoofed packets, ICMP errors and fragments in random header chains and tunnels",
        }
    }
}

/// The configuration has nothing that the mix could be aimed at. The text says what it lacks.
pub type Lack = &'static str;

pub struct Generator<'a> {
    random: Rng,
    hosts: Hosts<'a>,
    has_transit: bool,
    all: Deck<'a>,
    v4: Deck<'a>,
    v6: Deck<'a>,
    prefixes: Deck<'a>,
}

/// Deals sessions in random order, each once before any twice, so that a short loop visits them all.
struct Deck<'a> {
    sessions: Vec<&'a Session>,
    dealt: usize,
}

impl<'a> Deck<'a> {
    fn deal(&mut self, random: &mut Rng) -> Option<&'a Session> {
        let at = self.dealt.checked_rem(self.sessions.len())?;
        if at == 0 {
            random.shuffle(&mut self.sessions);
        }
        self.dealt += 1;
        self.sessions.get(at).copied()
    }
}

impl<'a> Generator<'a> {
    pub fn new(rules: &'a Rules, seed: u64) -> Self {
        let sessions = |wanted: fn(&Session) -> bool| Deck {
            sessions: rules.sessions.iter().filter(|session| wanted(session) && !session.locals.is_empty()).collect(),
            dealt: 0,
        };
        Self {
            random: Rng::with_seed(seed),
            hosts: Hosts::new(rules),
            has_transit: !rules.router_addresses.is_empty(),
            all: sessions(|_| true),
            v4: sessions(|session| session.peer.family() == Family::V4),
            v6: sessions(|session| session.peer.family() == Family::V6),
            prefixes: sessions(|session| !session.peer.is_host()),
        }
    }

    /// The next frame of `mix`, for a session picked at random.
    pub fn frame(&mut self, mix: Mix) -> Result<Frame, Lack> {
        let (sessions, lack) = match mix {
            Mix::SpoofedV4 | Mix::Arp => (&mut self.v4, "an IPv4 session"),
            Mix::SpoofedV6 | Mix::HeaderChains => (&mut self.v6, "an IPv6 session"),
            Mix::Prefix => (&mut self.prefixes, "a session whose peer is a prefix"),
            _ => (&mut self.all, "a session"),
        };
        let session = sessions.deal(&mut self.random).ok_or(lack)?;
        let (peer, local) =
            (hosts::within(session.peer, &mut self.random), hosts::within(session.locals[0], &mut self.random));
        let ceiling = session.policy.min_ttl.0.saturating_sub(1);
        let low = self.random.u8(40.min(ceiling)..=250.min(ceiling));
        let port = self.random.u16(49_152..);
        let own = |from, to| packet(session, from, to, port);
        let spoofed = own(peer, local).ttl(low);
        let mut stranger = || self.hosts.stranger(session.peer.family(), &mut self.random);

        let packet = match mix {
            Mix::SpoofedV4 | Mix::SpoofedV6 | Mix::Prefix => spoofed,
            Mix::Tagged if session.policy.binding.vlans.is_none() => {
                return Ok(spoofed.frame().vlan(100));
            }
            Mix::Tagged => spoofed,
            Mix::Trusted => match session.policy.binding.tunnel.map(IpAddr::from) {
                Some(head) => own(peer, local).inside(head, self.hosts.router_like(head).unwrap_or(local)),
                None => own(peer, local),
            },
            Mix::Unknown => Packet::tcp(stranger()?, local, port, 179).ttl(low),
            Mix::Transit | Mix::Expiring if !self.has_transit => return Err("[router] addresses"),
            Mix::Transit => Packet::udp(stranger()?, stranger()?, port, 443, &[]).ttl(low),
            Mix::Expiring => Packet::udp(stranger()?, stranger()?, port, 33_434, &[]).ttl(1),
            Mix::Arp => match (peer, local) {
                (IpAddr::V4(peer), IpAddr::V4(local)) => {
                    return Ok(arrive(session, Frame::arp_request(peer, local)));
                }
                _ => return Err(lack),
            },
            Mix::IcmpErrors => own(local, peer).cut(8).unreachable(stranger()?).ttl(low),
            Mix::Fragments => spoofed.fragment(self.random.u32(..), 8 * self.random.usize(1..200), 8, true),
            Mix::HeaderChains => {
                (1..HEADER_BUDGET).fold(spoofed, |packet, _| packet.extension(protocol::DESTINATION_OPTIONS))
            }
            Mix::NestedTunnels => {
                let head = stranger()?;
                (0..4).fold(own(peer, local), |packet, _| packet.inside(head, local)).ttl(low)
            }
            Mix::Reflected => {
                let from = stranger()?;
                let answer = Packet::udp(from, local, 53, port, &[]);
                match self.random.usize(..4) {
                    0 => Packet::icmp(from, local, if from.is_ipv4() { 0 } else { 129 }, 0, &[]),
                    part => answer.fragment(self.random.u32(..), (part - 1) * 1232, 8, part < 3),
                }
                .ttl(low)
            }
            Mix::Costly => {
                let head = stranger()?;
                let core = match self.random.u8(..3) {
                    0 => own(local, peer).cut(8).unreachable(head),
                    1 => spoofed.fragment(self.random.u32(..), 8 * self.random.usize(..3), 8, self.random.bool()),
                    _ => spoofed,
                };
                disguise(core.ttl(low), head, local, &mut self.random).ttl(low)
            }
            Mix::Shuffled => {
                let spoofed = if session.peer.family() == Family::V4 { Mix::SpoofedV4 } else { Mix::SpoofedV6 };
                let part = match self.random.u8(..100) {
                    0 => Mix::Trusted,
                    1..=50 => spoofed,
                    51..=65 => Mix::Tagged,
                    66..=75 if self.has_transit => Mix::Transit,
                    _ => Mix::Unknown,
                };
                return self.frame(part);
            }
        };
        Ok(arrive(session, packet.frame()))
    }
}

fn packet(session: &Session, from: IpAddr, to: IpAddr, port: u16) -> Packet {
    match session.policy.services.first().copied().unwrap_or(Protocol::Tcp(179)) {
        Protocol::Tcp(service) => Packet::tcp(from, to, port, service),
        Protocol::Udp(service) | Protocol::UdpTo(service) => Packet::udp(from, to, port, service, &[0; 18]),
        Protocol::Ip(number) => Packet::new(from, to, number, vec![0; 24]),
    }
}

/// Wraps a packet in up to eight headers, four of which may be tunnels, in an order that no branch predictor can learn.
fn disguise(mut packet: Packet, head: IpAddr, local: IpAddr, random: &mut Rng) -> Packet {
    let headers = [protocol::AH, protocol::DESTINATION_OPTIONS, protocol::ROUTING];
    let mut tunnels = 0;
    for _ in 0..random.u8(1..=8) {
        packet = match random.usize(..5) {
            3 if tunnels < 4 => packet.inside(head, local),
            4 if tunnels < 4 => Packet::gre(head, local, 0, &packet.frame().label(16, 255)),
            kind => {
                packet = packet.extension(headers[if local.is_ipv4() { 0 } else { kind % 3 }]);
                continue;
            }
        };
        tunnels += 1;
    }
    packet
}

/// Puts the frame on the session's VLANs.
fn arrive(session: &Session, frame: Frame) -> Frame {
    let ids: Vec<u16> = session.policy.binding.vlans.unwrap_or_default().ids().collect();
    ids.into_iter().rev().fold(frame, Frame::vlan)
}
