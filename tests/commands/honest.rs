//! Replayed under the configuration made from it, a capture of honest peers has no Dangerous frame.

use std::collections::BTreeSet;
use std::net::IpAddr;

use fastrand::Rng;
use hopguard_config::Machine;
use hopguard_gtsm::DangerousPolicy;
use hopguard_packet::build::{Frame, Packet, ROUTER_MAC};
use hopguard_packet::protocol;
use hopguard_packet::tcp_flag::{ACK, FIN, RST, SYN};
use hopguard_tests::{Folder, ip};

use crate::captures::snapped;
use crate::{replay, run};

const ROUTER: &str = "192.0.2.1,192.0.2.129,2001:db8::1,2001:db8:1::1";

/// How one side's packets look where the capture is taken.
#[derive(Clone, Copy)]
struct Side {
    address: IpAddr,
    mac: [u8; 6],
    /// What its daemon starts from.
    ttl: u8,
    routers_between: u8,
    /// How much lower its label's TTL is.
    label: Option<u8>,
    tunnel: Option<[IpAddr; 2]>,
    is_captured: bool,
}

struct Network {
    dice: Rng,
    frames: Vec<Vec<u8>>,
    vlans: &'static [u16],
}

impl Network {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.dice.usize(..choices.len())]
    }

    fn one_in(&mut self, odds: u8) -> bool {
        self.dice.u8(..odds) == 0
    }

    fn send(&mut self, side: Side, packet: Packet, initial_ttl: u8) {
        let detour = u8::from(side.routers_between != 0 && self.one_in(30));
        let ttl = initial_ttl.saturating_sub(side.routers_between + detour).max(1);
        for part in self.perhaps_in_fragments(packet.ttl(ttl)) {
            // A label comes and goes with the session that distributes it.
            let label = side.label.filter(|_| !self.one_in(8));
            let inner = label.map_or(part.frame(), |lower| part.frame().label(0, ttl.saturating_sub(lower).max(1)));
            let frames = match side.tunnel.filter(|_| !self.one_in(60)) {
                None => vec![inner],
                Some([from, to]) => {
                    let outer = if label.is_none() && self.dice.bool() {
                        part.inside(from, to)
                    } else {
                        Packet::gre(from, to, 0x2000, &inner)
                    };
                    self.perhaps_in_fragments(outer.ttl(60)).iter().map(Packet::frame).collect()
                }
            };
            let tagged = |frame: Frame| self.vlans.iter().fold(frame, |frame, id| frame.vlan(*id)).sent_by(side.mac);
            self.frames.extend(frames.into_iter().filter(|_| side.is_captured).map(|frame| tagged(frame).padded()));
        }
    }

    fn perhaps_in_fragments(&mut self, packet: Packet) -> Vec<Packet> {
        if packet.bytes().len() > 400 && self.one_in(3) {
            packet.fragments(self.dice.u32(..), 256)
        } else {
            vec![packet]
        }
    }

    fn tcp(&mut self, [peer, router]: [Side; 2], port: u16) {
        let ports = [port, self.dice.u16(32_768..)];
        let [from_peer, from_router] =
            [(peer, router, ports), (router, peer, [ports[1], ports[0]])].map(|(from, to, ports)| {
                move |flags, length| Packet::segment(from.address, to.address, ports, flags, &vec![0xff; length])
            });
        let kernel = self.pick(&[255, 255, 255, 255, peer.ttl, peer.ttl, 64]);
        match self.dice.u8(..3) {
            0 => self.send(peer, from_peer(SYN, 0), kernel),
            1 => {
                self.send(router, from_router(SYN, 0), router.ttl);
                self.send(peer, from_peer(SYN | ACK, 0), kernel);
                self.send(peer, from_peer(ACK, 0), kernel);
            }
            _ => {}
        }
        for _ in 0..self.dice.u8(1..5) {
            let length = self.pick(&[19, 19, 700]);
            self.send(router, from_router(ACK, length), router.ttl);
            self.send(peer, from_peer(ACK, 0), peer.ttl);
            self.send(peer, from_peer(ACK, length), peer.ttl);
        }
        match self.dice.u8(..12) {
            0 | 1 => self.send(peer, from_peer(RST, 0), 64),
            2 => {
                self.send(router, from_router(FIN | ACK, 0), router.ttl);
                self.send(peer, from_peer(FIN | ACK, 0), peer.ttl);
                let last = self.pick(&[peer.ttl, 64]);
                self.send(peer, from_peer(ACK, 0), last);
            }
            3 | 4 => self.error(peer, router, &from_router(ACK, 600)),
            5 => self.send(router, from_peer(ACK, 19).unreachable(router.address), 64),
            _ => {}
        }
    }

    /// From the peer, or from a router on the way to it.
    fn error(&mut self, peer: Side, router: Side, about: &Packet) {
        let is_v4 = peer.address.is_ipv4();
        let reporter = self.pick(&[peer.address, ip(if is_v4 { "203.0.113.77" } else { "2001:db8:77::7" })]);
        let (kind, code) = self.pick(if is_v4 { &[(3, 3), (3, 4), (11, 0)] } else { &[(1, 4), (2, 0), (3, 0)] });
        let tunnel = peer.tunnel.filter(|_| self.dice.bool());
        let ttl = self.pick(&[64, 254, 255]);
        self.send(Side { tunnel, ..peer }, Packet::icmp(reporter, router.address, kind, code, &about.bytes()), ttl);
    }

    fn bfd(&mut self, [peer, router]: [Side; 2], port: u16) {
        let control = |from: Side, to: Side| Packet::udp(from.address, to.address, 49_200, port, &[0x20, 0xc0, 3, 24]);
        for _ in 0..3 {
            self.send(router, control(router, peer), router.ttl);
            self.send(peer, control(peer, router), peer.ttl);
        }
        if self.one_in(5) {
            self.error(peer, router, &control(router, peer));
        }
        if self.one_in(5) {
            let echo = Packet::udp(router.address, router.address, 3785, 3785, &[0; 24]);
            self.send(router, echo.clone(), 255);
            self.send(peer, echo, 254);
        }
    }

    fn neighbour(&mut self, number: u8) {
        let (peer, locals) = match self.dice.u8(..3) {
            0 => (format!("198.51.100.{number}"), ["192.0.2.1", "192.0.2.129"]),
            1 => (format!("2001:db8:2::{number}"), ["2001:db8::1", "2001:db8:1::1"]),
            _ => (format!("fe80::{}", self.dice.u8(2..5)), ["fe80::1", "fe80::1"]),
        };
        let is_link_local = peer.starts_with("fe80");
        self.vlans = self.pick(&[&[][..], &[], &[10], &[20], &[10, 30], &[10, 20, 30]]);
        let ends = self.pick(&[["203.0.113.9", "192.0.2.1"], ["2001:db8:9::9", "2001:db8:1::1"]]).map(ip);
        let tunnel = self.one_in(6).then_some(ends);
        let peer = Side {
            address: ip(&peer),
            mac: [2, 0, 0, 0, 1, number],
            ttl: self.pick(&[255, 255, 255, 255, 64, 1]),
            routers_between: if is_link_local { 0 } else { self.pick(&[0, 0, 0, 1, 4]) },
            label: self.pick(&[None, None, None, Some(0), Some(1), Some(200)]),
            tunnel,
            is_captured: !self.one_in(12),
        };
        let mut router = Side {
            address: ip(locals[0]),
            mac: ROUTER_MAC,
            ttl: self.pick(&[255, 255, 1]),
            routers_between: 0,
            label: self.pick(&[None, None, Some(1)]),
            tunnel: tunnel.filter(|_| !self.one_in(6)).map(|[far, near]| [near, far]),
            is_captured: !self.one_in(6),
        };
        for _ in 0..self.dice.u8(1..4) {
            router.address = ip(self.pick(&locals));
            match self.pick(&[179, 179, 179, 646, 639, 3784, 4784, 6784]) {
                port @ ..1024 => self.tcp([peer, router], port),
                port => self.bfd([peer, router], port),
            }
        }
        if self.one_in(3) {
            self.send(peer, Packet::segment(peer.address, router.address, [50_000, 22], ACK, &[0; 600]), 64);
            self.send(peer, Packet::udp(peer.address, router.address, 123, 123, &[0; 48]).with_options(), 64);
        }
        if self.one_in(3) && (is_link_local || peer.address.is_ipv4()) {
            let group = ip(if is_link_local { "ff02::12" } else { "224.0.0.18" });
            let master = Side { routers_between: 0, label: None, tunnel: None, ..self.pick(&[peer, peer, router]) };
            let advertisement = Packet::new(master.address, group, protocol::VRRP, vec![0x31; 12]);
            (0..2).for_each(|_| self.send(master, advertisement.clone(), 255));
        }
    }
}

#[test]
fn a_capture_of_honest_peers_has_no_dangerous_frame_under_its_own_configuration() {
    let (folder, mut written, mut trusted) = (Folder::default(), BTreeSet::new(), 0);
    let seeds = std::env::var("HOPGUARD_SEEDS").map_or(60, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let mut network = Network { dice: Rng::with_seed(seed), frames: Vec::new(), vlans: &[] };
        (1..=network.pick(&[2, 12, 30])).for_each(|number| network.neighbour(number));
        let short = network.dice.usize(34..130);
        let length = network.pick(&[65_535, 65_535, short]);
        let capture = folder.write("in.pcap", snapped(length, &network.frames));
        let router = network.pick(&[Some(ROUTER), Some(ROUTER), None]);
        for all in [None, Some("--all")] {
            let options: Vec<_> = router.into_iter().flat_map(|router| ["--router", router]).chain(all).collect();
            let mut args: Vec<&dyn AsRef<std::ffi::OsStr>> = vec![&"audit", &capture, &"--emit-config"];
            args.extend(options.iter().map(|option| option as &dyn AsRef<std::ffi::OsStr>));
            let config = run(&args).ok().out;
            let rules = hopguard_config::parse(&config, "", &Machine::default()).unwrap().rules;
            for line in replay(&capture, &config, &["--format", "jsonl"]).ok().lines() {
                // A monitored session is there to count what would be Dangerous, and hinders none of it.
                let is_only_counted = || {
                    let session = rules.sessions.iter().find(|session| line["session"] == *session.name);
                    all.is_some() && session.is_some_and(|session| session.policy.dangerous == DangerousPolicy::Monitor)
                };
                assert!(
                    line["class"] != "dangerous" || is_only_counted(),
                    "seed {seed}, {options:?}, snap length {length}: {line} under\n{config}"
                );
                trusted += usize::from(line["class"] == "trusted");
            }
            written.extend(config.lines().map(String::from));
        }
    }
    // Enforcing nothing would pass too.
    assert!(trusted > 2000, "only {trusted} frames were Trusted");
    let keys =
        ["mpls = \"pipe\"", "tcp_resets = \"unknown\"", "icmp_errors = \"unknown\"", "icmp_errors = \"allow-pmtu\""];
    let others = ["tunnel = \"203.0.113.9\"", "vlan = []", "vlan = [30, 10]", "min_ttl = 251", "protocol = \"vrrp\""];
    keys.iter().chain(&others).for_each(|line| assert!(written.contains(*line), "no configuration had {line}"));
}
