//! The floods. Each differs from every honest kind in something that a filter could see.

use fastrand::Rng;
use hopguard_gtsm::named_enum;
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{Family, protocol, tcp_flag};

use super::hosts::{BGP, CLIENT_PORT, FEEDERS, GREEDY_MEMBER, Host, PEERS_OF_A_KIND, QUIET, SPOOFED, SSH};
use super::messages::{self, OSPF, RSVP};

named_enum! {
    #[non_exhaustive]
    pub enum Flood {
        SpoofedAdjacent = "the adjacent peer spoofed",
        SpoofedMultiHop = "the multi-hop peer spoofed",
        SpoofedMonitored = "the peer without GTSM spoofed",
        Udp = "random UDP",
        Syn = "SYNs to 179 and 22",
        Expiring = "expiring transit",
        Gre = "strangers' GRE",
        Dhcp = "DHCP from random MACs",
        Arp = "ARP from one MAC",
        Member = "one member's BGP at 255",
        SpoofedEveryPeer = "every peer that can be, spoofed",
        SpoofedOperator = "the SSH client spoofed",
        Ping = "pings from one source",
        IcmpErrors = "ICMP errors about sessions",
        Fragments = "fragments",
        HeaderChains = "IP options and header chains",
        Protocols = "random IP protocols",
        Transit = "plain transit",
        ArpFromAll = "ARP from random MACs",
        Nd = "ND from one MAC",
        OspfHellos = "OSPF hellos from one MAC",
        OwnTable = "a BFD peer's own table",
        Tables = "eleven BFD peers' tables",
        MultiHopTables = "eleven multi-hop BFD peers' tables",
        SpoofedCrowd = "2,500 multi-hop peers spoofed",
        NtpCrowd = "NTP from 2,500 servers",
        #[doc(hidden)]
        RouterAlerts = "router alerts",
        #[doc(hidden)]
        Scan = "a scan of a connected subnet",
        #[doc(hidden)]
        Vxlan = "strangers' VXLAN",
    }
}

impl Flood {
    /// The ten that any router meets. The others each aim at one more corner of the shares.
    pub const COMMON: &[Self] = Self::ALL.split_at(10).0;

    /// A frame of each of `floods` in turn, without end, and the same every time. ARP and ND are the same in
    /// both families.
    pub fn frames(floods: &[Self], family: Family) -> impl Iterator<Item = Vec<u8>> {
        let mut attacker = Attacker { family, random: Rng::with_seed(6192), turn: 0 };
        floods.iter().cycle().map(move |flood| attacker.frame(*flood).padded())
    }
}

struct Attacker {
    family: Family,
    random: Rng,
    turn: u16,
}

impl Attacker {
    fn frame(&mut self, flood: Flood) -> Frame {
        let family = self.family;
        let remote = match flood {
            Flood::Dhcp => return messages::dhcp(self.mac(), family),
            Flood::Arp => return messages::arp(Host::Faulty, Host::Faulty.mac(), &[]),
            Flood::ArpFromAll => return messages::arp(Host::Faulty, self.mac(), &[]),
            Flood::Nd => return messages::solicitation(Host::Faulty, &[]),
            Flood::OspfHellos => return messages::ospf_hello(Host::Faulty, family, &[]),
            Flood::Member => return messages::segment(GREEDY_MEMBER, family, BGP, &[]),
            Flood::Ping => return messages::ping(Host::Stranger(7), family, &[]),
            Flood::OwnTable => return self.table(Host::Feeder, 1),
            Flood::Tables => return self.table(Host::Feeder, FEEDERS),
            Flood::MultiHopTables => return self.table(Host::FarFeeder, FEEDERS),
            Flood::NtpCrowd => return messages::ntp(Host::Stranger(self.one_of_a_crowd()), family, &[]),
            Flood::RouterAlerts => {
                let ttl = self.stranger().ttl();
                return messages::alerting(self.transit(), family, ttl).sent_by(Host::Upstream.mac());
            }
            Flood::Scan => {
                let target = Host::Absent(self.random.u16(..));
                self.udp(target)
            }
            Flood::Vxlan => {
                let (from, inner) = (self.stranger(), self.transit().frame());
                messages::vxlan(from.address(family), Host::Router.address(family), self.port(), inner).ttl(from.ttl())
            }
            Flood::SpoofedCrowd => {
                let peer = Host::Far(self.one_of_a_crowd());
                self.spoof(peer, BGP)
            }
            Flood::SpoofedAdjacent => self.spoof(Host::Upstream, BGP).ttl(self.random.u8(40..255)),
            Flood::SpoofedMultiHop => self.spoof(Host::MultiHop(0), BGP),
            Flood::SpoofedMonitored => self.spoof(Host::Monitored(0), BGP),
            Flood::SpoofedOperator => self.spoof(Host::Operator, SSH),
            Flood::SpoofedEveryPeer => {
                let peer = self.pick([Host::MultiHop, Host::Monitored])(self.random.u8(..PEERS_OF_A_KIND));
                self.spoof(peer, BGP)
            }
            Flood::Udp => self.udp(Host::Router),
            Flood::Syn => self.syn(),
            Flood::Expiring => self.transit().ttl(1),
            Flood::Transit => self.transit(),
            Flood::Gre => {
                let (from, inner) = (self.stranger(), self.transit().frame());
                Packet::gre(from.address(family), Host::Router.address(family), 0, &inner).ttl(from.ttl())
            }
            Flood::IcmpErrors => self.icmp_error(),
            Flood::Fragments => self.fragment(),
            Flood::HeaderChains => (0..self.random.u8(1..=8)).fold(self.any(), |packet, _| packet.with_options()),
            Flood::Protocols => self.any_protocol(),
        };
        remote.frame().sent_by(Host::Upstream.mac())
    }

    /// Established BGP from one of the first so many `peers` of a kind.
    fn table(&mut self, kind: fn(u8) -> Host, peers: u8) -> Frame {
        messages::segment(kind(self.random.u8(..peers)), self.family, BGP, &[])
    }

    /// Each in turn, so that a short loop holds them all.
    fn one_of_a_crowd(&mut self) -> u16 {
        self.turn = (self.turn + 1) % SPOOFED;
        QUIET + self.turn
    }

    /// Has everything of `host`'s own segments, the TTL too, but its port.
    fn spoof(&mut self, host: Host, port: u16) -> Packet {
        let flags = self.pick([tcp_flag::ACK, tcp_flag::ACK, tcp_flag::SYN, tcp_flag::RST]);
        self.segment(host, port, flags)
    }

    fn syn(&mut self) -> Packet {
        let (from, port) = (self.stranger(), self.pick([BGP, SSH]));
        self.segment(from, port, tcp_flag::SYN)
    }

    fn segment(&mut self, from: Host, port: u16, flags: u8) -> Packet {
        let [source, router] = [from, Host::Router].map(|host| host.address(self.family));
        Packet::segment(source, router, [self.port(), port], flags, &[]).ttl(from.ttl())
    }

    fn udp(&mut self, to: Host) -> Packet {
        let from = self.stranger();
        Packet::udp(from.address(self.family), to.address(self.family), self.port(), self.random.u16(1..), &[])
            .ttl(from.ttl())
    }

    fn transit(&mut self) -> Packet {
        let to = self.stranger();
        self.udp(to)
    }

    /// A stranger's UDP or SYN, or a segment in the multi-hop peer's name.
    fn any(&mut self) -> Packet {
        match self.random.u8(..3) {
            0 => self.udp(Host::Router),
            1 => self.syn(),
            _ => self.spoof(Host::MultiHop(0), BGP),
        }
    }

    fn fragment(&mut self) -> Packet {
        let part = self.random.usize(..3);
        self.any().fragment(self.random.u32(..), 24 * part, 24, part < 2)
    }

    /// Within the multi-hop floor. One that quoted no session would be ICMP from everywhere, like a ping.
    fn icmp_error(&mut self) -> Packet {
        let peer = self.pick([Host::Upstream, Host::MultiHop(0), Host::Monitored(0)]);
        let [router, peer, reporter] = [Host::Router, peer, self.stranger()].map(|host| host.address(self.family));
        Packet::tcp(router, peer, BGP, self.port()).unreachable(reporter).ttl(240)
    }

    /// Any but ICMP, OSPF and RSVP: from everywhere, those cannot be told from the honest ones.
    fn any_protocol(&mut self) -> Packet {
        let number = match self.random.u8(..) {
            protocol::ICMP | protocol::ICMPV6 | OSPF | RSVP => u8::MAX,
            number => number,
        };
        let from = self.stranger();
        // All ones, so that an extension header does not lead to ICMP or OSPF either.
        Packet::new(from.address(self.family), Host::Router.address(self.family), number, vec![0xff; 24])
            .ttl(from.ttl())
    }

    fn stranger(&mut self) -> Host {
        Host::Stranger(self.random.u16(..))
    }

    /// A blind guess, which is never right.
    fn port(&mut self) -> u16 {
        self.random.u16(CLIENT_PORT + 1..)
    }

    /// Locally administered, and none of the hosts'.
    fn mac(&mut self) -> [u8; 6] {
        let [a, b, c, d] = self.random.u32(..).to_be_bytes();
        [2, 1, a, b, c, d]
    }

    fn pick<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.random.usize(..N)]
    }
}
