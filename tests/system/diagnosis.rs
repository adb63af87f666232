//! What `show` and the summary say of a peer that is cut off, and of one that is only spoofed.

use std::net::IpAddr;

use hopguard_packet::Family;
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::tcp_flag::{ACK, FIN, RST, SYN};
use hopguard_tests::{Folder, Guard, RawSocket, Scene, eventually, ip, succeed};
use serde_json::Value;

use crate::{link, reading};

const PORT: u16 = 40_000;

/// One address of one case's session.
#[derive(Clone, Copy)]
struct Host {
    family: Family,
    case: usize,
    member: u8,
}

impl Host {
    fn address(self) -> IpAddr {
        let Self { case, member, .. } = self;
        ip(&if self.family == Family::V4 {
            format!("198.18.{case}.{member}")
        } else {
            format!("2001:2:0:{case}::{member}")
        })
    }

    fn router(self) -> IpAddr {
        ip(if self.family == Family::V4 { "192.0.2.1" } else { "2001:db8::1" })
    }

    fn member(self, member: u8) -> Self {
        Self { member, ..self }
    }

    fn bare(self, flags: u8, port: u16, ttl: u8) -> Frame {
        Packet::segment(self.address(), self.router(), [179, port], flags, &[]).ttl(ttl).frame()
    }

    fn data(self, ttl: u8) -> Frame {
        Packet::segment(self.address(), self.router(), [179, PORT], ACK, &[0xff; 19]).ttl(ttl).frame()
    }

    fn tunnelled(self) -> Frame {
        Packet::gre(self.member(99).address(), self.router(), 0, &self.data(255)).frame()
    }

    fn gre(self, ttl: u8) -> Frame {
        Packet::gre(self.address(), self.router(), 0, &self.member(99).data(60)).ttl(ttl).frame()
    }

    fn bfd(self) -> Frame {
        Packet::udp(self.address(), self.router(), 49_152, 3784, &[0; 24]).frame()
    }

    fn unreachable(self) -> Frame {
        Packet::tcp(self.router(), self.address(), PORT, 179).unreachable(self.member(99).address()).ttl(62).frame()
    }

    /// Some data at 255, and then `rest` five times.
    fn falls_to(self, rest: Frame) -> Vec<Frame> {
        [vec![self.data(255); 3], vec![rest; 5]].concat()
    }

    /// Data at 255, with two of `other` after each.
    fn beside(self, other: Frame) -> Vec<Frame> {
        [self.data(255), other.clone(), other].into_iter().cycle().take(15).collect()
    }
}

struct Case {
    name: &'static str,
    /// The session's own. `PREFIX` makes its peer a prefix.
    keys: &'static str,
    frames: fn(Host) -> Vec<Frame>,
    state: &'static str,
    /// `MEMBER` stands for member 3.
    words: &'static str,
}

const PREFIX: &str = "# a prefix";

const fn case(
    name: &'static str,
    keys: &'static str,
    frames: fn(Host) -> Vec<Frame>,
    state: &'static str,
    words: &'static str,
) -> Case {
    Case { name, keys, frames, state, words }
}

fn handshakes_then_resets(peer: Host) -> Vec<Frame> {
    let attempt = |port| [peer.bare(SYN | ACK, port, 255), peer.bare(ACK, port, 255), peer.bare(RST, port, 64)];
    (PORT..PORT + 2).flat_map(attempt).chain([peer.bare(SYN | ACK, PORT + 2, 255)]).collect()
}

const CUT_OFF: &[Case] = &[
    case("one more hop", "", |peer| peer.falls_to(peer.data(254)), "extra_hops", "may have grown by a hop"),
    case(
        "a multi-hop path grows",
        "min_ttl = 200",
        |peer| [vec![peer.data(201)], vec![peer.data(196); 3]].concat(),
        "extra_hops",
        "grown by 5 hops. If that is expected, set min_ttl = 196",
    ),
    case(
        "the path grows under a spoofer",
        "",
        |peer| [peer.falls_to(peer.data(253)), vec![peer.bare(SYN, 7, 60); 5]].concat(),
        "extra_hops",
        "from TTL 255 to 253",
    ),
    case(
        "a restart without GTSM",
        "",
        |peer| vec![peer.data(255), peer.bare(FIN | ACK, PORT, 255), peer.bare(SYN, 7, 64), peer.bare(SYN, 8, 64)],
        "no_gtsm",
        "at TTL 64",
    ),
    case(
        "only the handshake at 255",
        "",
        |peer| vec![peer.bare(SYN | ACK, PORT, 255), peer.data(128)],
        "no_gtsm",
        "may lack GTSM",
    ),
    case(
        "another VLAN",
        "vlan = 7",
        |peer| vec![peer.data(255).vlan(7), peer.data(255), peer.data(255)],
        "misplaced",
        "VLAN",
    ),
    case("a label", "mpls = 'deny'", |peer| peer.falls_to(peer.data(255).label(0, 255)), "misplaced", "labelled"),
    case(
        "a tunnel's own path grows",
        "protocol = 'ip/47'",
        |peer| [255, 254, 254].map(|ttl| peer.gre(ttl)).into(),
        "extra_hops",
        "a hop",
    ),
    case("a tunnel", "", |peer| peer.falls_to(peer.tunnelled()), "misplaced", "tunnel"),
    case(
        "the daemon stops",
        "",
        |peer| {
            [(FIN | ACK, 255), (ACK, 64), (ACK, 64), (RST, 64), (RST, 64)]
                .map(|(flags, ttl)| peer.bare(flags, PORT, ttl))
                .into()
        },
        "refused",
        "daemon is probably down",
    ),
    case(
        "only monitored",
        "dangerous = 'monitor'",
        |peer| vec![peer.data(1)],
        "no_gtsm",
        "GTSM. The session is only monitored",
    ),
    case("handshakes and resets", "", handshakes_then_resets, "refused", "tcp_resets = \"unknown\""),
    case("allowed resets", "tcp_resets = 'unknown'", handshakes_then_resets, "refused", "daemon is probably down"),
    case("data, then resets", "", |peer| peer.falls_to(peer.bare(RST, PORT, 64)), "refused", "tcp_resets"),
    case("data, then ICMP errors", "", |peer| peer.falls_to(peer.unreachable()), "refused", "icmp_errors"),
    case("a low member", PREFIX, |peer| peer.beside(peer.member(3).bare(SYN, 7, 64)), "no_gtsm", "member MEMBER: "),
    case("a member at TTL 1", PREFIX, |peer| peer.beside(peer.member(3).data(1)), "no_gtsm", "member MEMBER: "),
    case(
        "a member's path grows",
        PREFIX,
        |peer| [vec![peer.member(3).data(255)], peer.beside(peer.member(3).data(254))].concat(),
        "extra_hops",
        "member MEMBER: The peer's packets fell",
    ),
    case(
        "BGP is low beside good BFD",
        "protocol = ['bgp', 'bfd']",
        |peer| vec![peer.bfd(), peer.data(64), peer.bfd(), peer.data(64), peer.bfd()],
        "no_gtsm",
        "bgp: Its packets",
    ),
];

const ALIVE: &[Case] = &[
    case("spoofed from afar", "", |peer| peer.beside(peer.data(64)), "spoofed", "are Trusted"),
    case("spoofed between keepalives", "", |peer| peer.falls_to(peer.data(64)), "spoofed", "probably spoofed"),
    case("spoofed from nearby", "", |peer| peer.beside(peer.data(254)), "spoofed", "are Trusted"),
    case(
        "spoofed at every TTL",
        "",
        |peer| [peer.data(255)].into_iter().chain((200..255).map(|ttl| peer.bare(ACK, ttl.into(), ttl))).collect(),
        "spoofed",
        "are Trusted",
    ),
    case(
        "a blind flood from nearby",
        "",
        |peer| [peer.data(255)].into_iter().chain((1..150).map(|port| peer.bare(SYN, port, 250))).collect(),
        "spoofed",
        "are Trusted",
    ),
    case(
        "spoofed on another VLAN",
        "vlan = 7",
        |peer| vec![peer.data(255).vlan(7), peer.data(60), peer.data(60)],
        "spoofed",
        "",
    ),
    case("a spoofed member", PREFIX, |peer| peer.beside(peer.data(64)), "spoofed", "a member may lack GTSM"),
    case(
        "invented members",
        PREFIX,
        |peer| [peer.data(255)].into_iter().chain((3..40).map(|member| peer.member(member).data(64))).collect(),
        "spoofed",
        "a member may lack GTSM",
    ),
    case("one old reset", "", |peer| vec![peer.bare(RST, PORT, 64), peer.data(255)], "ok", "are Trusted"),
    case("one new reset", "", |peer| vec![peer.data(255), peer.bare(RST, PORT, 64)], "ok", "are Trusted"),
    case("resets beside data", "", |peer| peer.beside(peer.bare(RST, PORT, 64)), "ok", "are Trusted"),
    case("the daemon came up", "", |peer| [handshakes_then_resets(peer), vec![peer.data(255)]].concat(), "ok", ""),
    case(
        "the path came back",
        "",
        |peer| [peer.falls_to(peer.data(254)), vec![peer.data(255)]].concat(),
        "spoofed",
        "",
    ),
];

/// Each case in each family.
fn hosts(cases: &[Case]) -> impl Iterator<Item = (&Case, Host)> {
    let both = cases.iter().flat_map(|case| [Family::V4, Family::V6].map(|family| (case, family)));
    both.enumerate().map(|(index, (case, family))| (case, Host { family, case: index, member: 2 }))
}

fn configuration(cases: &[Case]) -> String {
    let session = |(case, host): (&Case, Host)| {
        let peer = match (case.keys, host.family) {
            (PREFIX, Family::V4) => format!("{}/24", host.member(0).address()),
            (PREFIX, Family::V6) => format!("{}/64", host.member(0).address()),
            _ => host.address().to_string(),
        };
        format!("[[session]]\nname = 'case{}'\npeer = '{peer}'\n{}\n", host.case, case.keys)
    };
    "router.addresses = ['192.0.2.1', '2001:db8::1']\ndefaults.protocol = 'bgp'\n".to_owned()
        + &hosts(cases).map(session).collect::<String>()
}

fn frames(cases: &[Case]) -> impl Iterator<Item = Vec<u8>> {
    hosts(cases).flat_map(|(case, host)| (case.frames)(host)).map(|frame| frame.padded())
}

fn wrong_diagnoses(cases: &[Case], report: &Value) -> Vec<String> {
    let wrong = |(case, host): (&Case, Host)| {
        // The session for neighbour discovery is the first.
        let session = &report["sessions"][host.case + 1];
        let words = case.words.replace("MEMBER", &host.member(3).address().to_string());
        let is_right = session["state"] == case.state && session["diagnosis"].as_str().unwrap().contains(&words);
        (!is_right).then(|| format!("{}, {:?}: {} {}", case.name, host.family, session["state"], session["diagnosis"]))
    };
    hosts(cases).filter_map(wrong).collect()
}

#[track_caller]
fn assert_summary_is_right(cases: &[Case]) {
    let folder = Folder::default();
    let ports = link(&reading(&folder.capture("in.pcap", frames(cases))), "net_null0");
    let wrong = wrong_diagnoses(cases, &Guard::start(&(configuration(cases) + &ports)).summary());
    assert!(wrong.is_empty(), "\n{}", wrong.join("\n"));
}

#[test]
fn the_summary_of_a_capture_says_why_each_peer_is_cut_off() {
    assert_summary_is_right(CUT_OFF);
}

#[test]
fn a_live_peer_is_not_blamed_for_what_others_send() {
    assert_summary_is_right(ALIVE);
}

#[test]
fn a_peer_that_moves_to_another_link_is_misplaced() {
    let (scene, peer) = (Scene::default(), Host { family: Family::V6, case: 0, member: 2 });
    scene.outside.cable("eth1", &scene.inside, "wire1");
    let ports = |at| link(&format!("af_packet:wire{at}"), &format!("net_null{at},no-rx=1"));
    let session = format!("[[session]]\nprotocol = 'bgp'\npeer = '{}'\nlink = 'link0'", peer.address());
    let config = format!("router.addresses = ['{}']\n{session}{}{}", peer.router(), ports(0), ports(1));
    let guard = Guard::start_in(&scene.inside, &config);
    for (cable, counter, state) in [("eth0", "/reasons/ttl_ok", "ok"), ("eth1", "/reasons/wrong_link", "misplaced")] {
        let wire = RawSocket::sender(&scene.outside, cable);
        (0..3).for_each(|_| wire.send(&peer.data(255).bytes()));
        guard.await_counter(counter, 3);
        eventually(state, || guard.show()["sessions"][1]["state"] == state);
    }
}

#[test]
fn show_says_the_same_of_frames_that_come_one_by_one_and_a_reload_that_mends_the_session_is_seen() {
    let scene = Scene::default();
    scene.outside.silence("eth0");
    let config = configuration(CUT_OFF) + &link("af_packet:wire0", "net_null0,no-rx=1");
    let (mut guard, wire) = (Guard::start_in(&scene.inside, &config), RawSocket::sender(&scene.outside, "eth0"));
    for (sent, frame) in (1..).zip(frames(CUT_OFF)) {
        wire.send(&frame);
        if sent % 8 == 0 {
            guard.await_counter("/received", sent);
        }
    }
    eventually("every diagnosis is right", || wrong_diagnoses(CUT_OFF, &guard.show()).is_empty());

    guard.rewrite(&config.replacen("name = 'case0'", "name = 'case0'\nmin_ttl = 254", 1));
    succeed(&mut guard.command(&["reload"]));
    wire.send(&hosts(CUT_OFF).next().unwrap().1.data(254).bytes());
    eventually("the peer is Trusted", || guard.show()["sessions"][1]["seen"]["trusted"]["last_ttl"] == 254);
    assert_eq!(guard.stop()["sessions"][1]["state"], "ok");
}
