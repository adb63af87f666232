//! A trial of `peers/rfc6192.nft`, on a router at the end of a veth.
//!
//! Two things favour nftables. The sender's core also runs the receiving kernel, so the flood never comes faster
//! than the rules are run. And what they pass is counted and then dropped, so the flood draws no answer and
//! leaves nothing in the table of connections.

use std::fmt::Write;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::thread::sleep;
use std::time::Instant;

use hopguard_packet::{Family, ethertype};
use hopguard_tests::{Folder, Namespace, Outcome, PATIENCE, RawSocket, Scene, Trial, eventually};
use hopguard_traffic::scenario::{Flood, Honest, large};
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, SockaddrStorage, sendto, socket};
use serde_json::Value;

const RULES: &str = include_str!("../../peers/rfc6192.nft");
const ETHERNET_HEADER: usize = 14;

pub fn trial(floods: &[Flood], family: Family) -> Outcome {
    let (Scene { outside, inside }, folder) = (Scene::default(), Folder::default());
    outside.silence("eth0");
    inside.set("net/ipv6/conf/wire0/disable_ipv6", "0");
    inside.run("ip link set wire0 address 02:00:00:00:00:01 arp on");
    inside.add_addresses("wire0", &["192.0.2.1/24", "2001:db8::1/64"]);
    inside.run("ip -4 route add default dev wire0");
    inside.run("ip -6 route add default dev wire0");
    inside.run(&format!("nft -f {}", folder.write("rules", format!("{RULES}{}", counting(family))).display()));
    // The scenario's segments all have one sequence number.
    inside.set("net/netfilter/nf_conntrack_tcp_be_liberal", "1");
    large::from_router(family).iter().for_each(|frame| send_as_router(&inside, family, &frame[ETHERNET_HEADER..]));

    let frames = Flood::frames(floods, family).take(Trial::LOOP_FRAMES).collect();
    let wire = RawSocket::sender(&outside, "eth0");
    let flood = hopguard_tests::Flood::start(RawSocket::sender(&outside, "eth0"), frames, 0, PATIENCE);
    eventually("the flood has used up the limits' bursts", || Counters::read(&inside).sum("offered") > 20_000);
    let (began, before) = (Instant::now(), Counters::read(&inside));
    for round in 0..Trial::ROUNDS {
        Honest::ALL.iter().for_each(|kind| wire.send(&kind.frame(family, round)));
        sleep(Trial::PACE);
    }
    let (after, seconds) = (Counters::read(&inside), began.elapsed().as_secs_f64());
    flood.stop();
    let last = Counters::read(&inside);
    Outcome {
        arrived: Honest::ALL.iter().map(|kind| (*kind, last.sum(&format!("{kind:?}")))).collect(),
        // Nothing here has a queue.
        adjacent_in_order: true,
        bfd_late: 0,
        offered: after.sum("offered") - before.sum("offered"),
        delivered: after.sum("passed") - before.sum("passed"),
        seconds,
        excess: 0,
    }
}

/// Through the kernel's own output, where connection tracking sees it.
fn send_as_router(inside: &Namespace, family: Family, packet: &[u8]) {
    let (domain, destination) = match family {
        Family::V4 => (AddressFamily::Inet, Ipv4Addr::from_octets(field(packet, 16)).into()),
        Family::V6 => (AddressFamily::Inet6, Ipv6Addr::from_octets(field(packet, 24)).into()),
    };
    let raw = inside.enter(|| socket(domain, SockType::Raw, SockFlag::SOCK_CLOEXEC, SockProtocol::Raw));
    let (raw, destination) = (raw.expect("a raw socket"), SockaddrStorage::from(SocketAddr::new(destination, 0)));
    sendto(raw.as_raw_fd(), packet, &destination, MsgFlags::empty()).expect("a packet to go");
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    *bytes[at..].first_chunk().expect("a whole header")
}

fn type_of(frame: &[u8]) -> u16 {
    u16::from_be_bytes(field(frame, 12))
}

/// Tables that count what comes, and what the rules have passed for the router's CPU.
fn counting(family: Family) -> String {
    let table = |name: &str, hook: &str, types: &[u16], first: &str| {
        let (mut counters, mut rules) = (String::new(), String::new());
        for kind in Honest::ALL {
            let frame = kind.frame(family, 0);
            if types.contains(&type_of(&frame)) {
                let (mark, bit) = (u32::from_be_bytes(Honest::MARK), 8 * (frame.len() - ETHERNET_HEADER - 8));
                let _ = writeln!(counters, "counter {kind:?} {{ }}");
                let _ = writeln!(rules, "@nh,{bit},40 {mark:#x}{:02x} counter name {kind:?}", *kind as u8);
            }
        }
        format!(
            "table {name} count {{\ncounter passed {{ }}\n{counters}\
             chain passed {{\ntype filter hook {hook} priority 100; policy drop;\n{first}\n{rules}counter name passed\n}}\n}}\n"
        )
    };
    let transit = "ip daddr 198.18.0.0/15 ip ttl > 1 ip hdrlength 5 drop
                   ip6 daddr 2001:2::/48 ip6 hoplimit > 1 exthdr hbh missing drop";
    let link_types = [Honest::Lacp, Honest::LcpEcho, Honest::Bpdu].map(|kind| type_of(&kind.frame(family, 0)));
    [
        table("inet", "prerouting", &[ethertype::IPV4, ethertype::IPV6], transit),
        table("arp", "input", &[ethertype::ARP], ""),
        table("netdev", "ingress device wire0", &link_types, "meta protocol { ip, ip6, arp } accept"),
        "table netdev count {
           counter offered { }
           chain offered { type filter hook ingress device wire0 priority -100; counter name offered; }
         }\n"
        .to_owned(),
    ]
    .concat()
}

struct Counters(Value);

impl Counters {
    fn read(inside: &Namespace) -> Self {
        Self(serde_json::from_str(&inside.run("nft --json list counters")).expect("JSON"))
    }

    /// Over the tables that have a counter of that name.
    fn sum(&self, name: &str) -> u64 {
        let counters = self.0["nftables"].as_array().expect("a list").iter().map(|entry| &entry["counter"]);
        counters.filter(|counter| counter["name"] == name).filter_map(|counter| counter["packets"].as_u64()).sum()
    }
}
