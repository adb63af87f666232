//! Unknown floods, each frame of which needs a service, a sender, and a look among the established connections.

use std::net::IpAddr;

use fastrand::Rng;
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::tcp_flag;
use hopguard_tests::ip;
use hopguard_traffic::Mix;

use crate::case::{Case, Fate};
use crate::program::Program;
use crate::race::race_afresh;
use crate::setting::{self, Peers, ROUTER_V4, SESSIONS, v4_stranger};
use crate::testpmd::Mode;
use crate::{Args, samples};

/// The last takes in a part of the flood, and the others must be tried on all of it.
const SERVICES: &str = "service = [
    { name = 'noc', protocol = ['tcp/22', 'udp/161'], from = ['203.0.113.0/26', '2001:db8:1::/48'] },
    { name = 'collectors', from = ['203.0.113.64/28', '198.51.100.7'] },
    { name = 'rpki', protocol = 'tcp/323', from = ['198.51.100.16/29'] },
    { name = 'netconf', protocol = 'tcp/830', rate = 2000 },
    { name = 'customers', from = ['198.19.0.0/18'] },
]";

type Kind = fn(IpAddr, &mut Rng) -> Packet;
type Sender = fn(&mut Rng) -> IpAddr;

/// A name, what is sent, by whom, and more keys.
const FLOODS: &[(&str, Kind, Sender, &str)] = &[
    ("TCP, random sources", tcp, v4_stranger, ""),
    ("TCP, one source", tcp, one_source, ""),
    ("UDP, random sources", udp, v4_stranger, ""),
    ("UDP, one source", udp, one_source, ""),
    ("pings, random sources", ping, v4_stranger, ""),
    ("pings, one source", ping, one_source, ""),
    ("all three shuffled", any, v4_stranger, ""),
    ("all three shuffled, five `[[service]]` tables", any, v4_stranger, SERVICES),
];

fn one_source(_: &mut Rng) -> IpAddr {
    ip("203.0.113.200")
}

/// Uniform ports would hardly ever name a service, so half are below 1024, where the services are.
fn port(random: &mut Rng) -> u16 {
    if random.bool() { random.u16(1..1024) } else { random.u16(1024..) }
}

/// Acknowledgements, which unlike SYNs could belong to an established connection.
fn tcp(from: IpAddr, random: &mut Rng) -> Packet {
    Packet::segment(from, ROUTER_V4, [port(random), port(random)], tcp_flag::ACK, &[])
}

fn udp(from: IpAddr, random: &mut Rng) -> Packet {
    Packet::udp(from, ROUTER_V4, port(random), port(random), &[0; 18])
}

fn ping(from: IpAddr, random: &mut Rng) -> Packet {
    Packet::icmp(from, ROUTER_V4, 8, 0, &random.u64(..).to_be_bytes())
}

fn any(from: IpAddr, random: &mut Rng) -> Packet {
    [tcp, udp, ping][random.usize(..3)](from, random)
}

fn case(name: &'static str, make: impl FnMut(&mut Rng) -> Frame) -> Case {
    let sessions = setting::sessions(Peers::V4, SESSIONS);
    Case::new(name, sessions, &setting::loop_of(make), Fate::Dropped("unknown")).established()
}

/// Every kind from random sources.
pub fn shuffled(name: &'static str) -> Case {
    case(name, |random| any(v4_stranger(random), random).ttl(60).frame())
}

/// One frame over and over.
pub fn monotonous(name: &'static str) -> Case {
    case(name, |random| Packet::udp(one_source(random), ROUTER_V4, 9, 9, &[]).ttl(60).frame())
}

pub fn compare(args: &Args) -> String {
    let flood = |&(name, kind, sender, keys): &(&'static str, Kind, Sender, &'static str)| {
        let mut case = case(name, |random| kind(sender(random), random).ttl(random.u8(40..=250)).frame());
        case.recent_keys = keys;
        case
    };
    let spoofed = |name| Case::of_mix(name, Mix::SpoofedV4, Peers::V4, Fate::Dropped("dangerous")).established();
    let measure = |case: Case| {
        let ([ours, io, rxonly], rival) = race_afresh(
            [case.hopguard(&Program::Ours, ""), case.testpmd(Mode::Io), case.testpmd(Mode::RxOnly)],
            args.against.as_ref().map(|rival| case.hopguard(rival, "")),
            args.rounds,
        );
        eprintln!("{}: {:.2} of io", case.name, ours.rate.over(&io.rate));
        let ratios = [rxonly, io].map(|peer| format!("{:.2}", ours.rate.over(&peer.rate)));
        let cells = [case.name.to_owned(), ours.rate.to_string()].into_iter().chain(ratios).collect();
        (cells, rival.map(|rival| ours.rate.over(&rival.rate)))
    };
    let floods = FLOODS.iter().filter(|(name, ..)| args.wants(name)).map(flood);
    let cases = floods.chain(Some("spoofed IPv4, for comparison").filter(|name| args.wants(name)).map(spoofed));
    samples::table_against(&["flood", "hopguard, Mpps", "÷ `rxonly`", "÷ `io`"], cases.map(measure))
}
