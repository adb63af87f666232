//! Frames leave as they came, but for the sending rule.

use hopguard_packet::build::{Frame, PEER_MAC, Packet, ROUTER_MAC};
use hopguard_packet::tcp_flag;
use hopguard_tests::{SESSIONS, ip, number};

use crate::cable::{Cables, Plug};
use crate::guard::Guard;
use crate::machine::Machine;
use crate::model::Model;

/// A tag's type and control word, the innermost first.
const TAGGINGS: [&[(u16, u16)]; 5] =
    [&[], &[(0x8100, 0xa064)], &[(0x8100, 0xe000)], &[(0x8100, 100), (0x8100, 200)], &[(0x8100, 100), (0x88a8, 200)]];
/// The peer, the router and a host beyond it.
const HOSTS: [[&str; 3]; 2] =
    [["192.0.2.2", "192.0.2.1", "198.51.100.9"], ["2001:db8::2", "2001:db8::1", "2001:db8:100::9"]];

pub fn standard(machine: &Machine) -> String {
    cross(machine, 1500)
}

pub fn jumbo(machine: &Machine) -> String {
    cross(machine, 9000)
}

fn cross(machine: &Machine, mtu: usize) -> String {
    let guard = Guard::start(machine, SESSIONS, mtu);
    let Cables { outside, inside } = &Cables::joined(machine);
    let inward = |to: usize, ttl| segments(mtu, [0, to], ttl, |frame| frame);
    let outward = |from: usize, ttl| segments(mtu, [from, 0], ttl, |frame| frame.to(PEER_MAC).sent_by(ROUTER_MAC));
    let (trusted, transit, forwarded) = (inward(1, 255), inward(2, 60), outward(2, 63));
    carry("Trusted", outside, inside, &trusted, &trusted);
    carry("transit", outside, inside, &transit, &transit);
    carry("forwarded", inside, outside, &forwarded, &forwarded);
    carry("the router's", inside, outside, &outward(1, 64), &outward(1, 255));

    let (summary, each) = (guard.stop(), trusted.len() as u64);
    let counted = ["/classes/trusted", "/classes/transit", "/outbound/raised"].map(|pointer| number(&summary, pointer));
    assert_eq!(counted, [each; 3], "Trusted, transit and raised frames");
    // The EAL tries MSI-X, which an e1000 lacks, before it falls back.
    let is_harmless = |line: &str| machine.model == Model::E1000 && line.contains("Error enabling MSI-X");
    let complaint = guard.log().lines().find(|line| line.contains("DPDK:") && !is_harmless(line)).map(String::from);
    assert_eq!(complaint, None, "DPDK complained of a healthy run");
    let longest = trusted.iter().map(Vec::len).max().expect("frames");
    format!("{} frames of up to {longest} bytes, {each} of them raised to 255", 4 * each)
}

/// BGP segments between two of [`HOSTS`]: small, middling and of the whole MTU, in each family, under each tagging.
fn segments(mtu: usize, [from, to]: [usize; 2], ttl: u8, address: impl Fn(Frame) -> Frame) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    for hosts in HOSTS {
        let segment = |data: &[u8]| Packet::segment(ip(hosts[from]), ip(hosts[to]), [40_000, 179], tcp_flag::ACK, data);
        for length in [64, mtu / 2 + 1, mtu - 1, mtu] {
            let data: Vec<u8> = (segment(&[]).bytes().len()..length).map(|at| (at % 251) as u8).collect();
            let frame = address(segment(&data).ttl(ttl).frame());
            let tagged = |tags: &[(u16, u16)]| tags.iter().fold(frame.clone(), |frame, tag| frame.tag(tag.0, tag.1));
            frames.extend(TAGGINGS.map(|tags| tagged(tags).bytes()));
        }
    }
    frames
}

#[track_caller]
fn carry(kind: &str, from: &Plug, to: &Plug, sent: &[Vec<u8>], expected: &[Vec<u8>]) {
    sent.iter().for_each(|frame| from.send(frame));
    let arrived = to.collect(expected.len());
    let lacking = |these: &[Vec<u8>], those: &[Vec<u8>]| -> Vec<String> {
        let describe = |frame: &Vec<u8>| format!("{} bytes, type {:02x}{:02x}", frame.len(), frame[12], frame[13]);
        these.iter().filter(|frame| !those.contains(frame)).map(describe).collect()
    };
    let (missing, strange) = (lacking(expected, &arrived), lacking(&arrived, expected));
    assert!(missing.is_empty() && strange.is_empty(), "{kind} frames: missing {missing:?}, not sent {strange:?}");
    assert_eq!(arrived.len(), expected.len(), "{kind} frames were doubled");
}
