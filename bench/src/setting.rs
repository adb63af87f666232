//! The sessions, traffic and machine that the parts have in common.

use std::fmt::Write;
use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;

use fastrand::Rng;
use hopguard_config::{Config, Machine};
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::tcp_flag;
use hopguard_traffic::{Generator, Mix};

pub const SESSIONS: usize = 10_000;
/// Enough for every session to be in the loop.
pub const LOOP_FRAMES: usize = 10_240;
/// Every worker and every peer runs here, and everything else on core 0.
pub const CORE: usize = 1;
pub const ROUTER_V4: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
pub const ROUTER_V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1));
/// What the router's CPU can take, in the parts where the lanes contend for it.
pub const TOTAL_RATE: &str = "rates.total = 50000";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Peers {
    V4,
    V6,
    Both,
    /// IPv4 /29s.
    Prefixes,
    /// IPv4, each bound to one of 4,000 VLANs.
    Vlans,
}

/// Scattered over 198.18.0.0/15 without repeats.
pub fn v4_peer(index: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(0xc612_0000 + (index as u32).wrapping_mul(40_503) % (1 << 17))
}

/// Spread over 2001:2::/48.
pub fn v6_peer(index: usize) -> Ipv6Addr {
    Ipv6Addr::from_bits(0x2001_0002 << 96 | (index as u128) << 60 | 2)
}

/// From the same range as the first [`SESSIONS`] peers, but none of them.
pub fn v4_stranger(random: &mut Rng) -> IpAddr {
    v4_peer(random.usize(SESSIONS..1 << 17)).into()
}

/// `count` BGP sessions. Settings that are not tables can go before this text, and tables after it.
pub fn sessions(peers: Peers, count: usize) -> String {
    format!("router.addresses = ['192.0.2.1', '2001:db8::1']\n{}", self::peers(peers, count))
}

/// The same [`sessions`] without the router's addresses.
pub fn peers(peers: Peers, count: usize) -> String {
    let mut text = String::from("defaults.protocol = 'bgp'\n");
    for index in 0..count {
        let peer = match (peers, index % 2) {
            (Peers::V4 | Peers::Vlans, _) | (Peers::Both, 0) => v4_peer(index).to_string(),
            (Peers::Prefixes, _) => {
                format!("{}/29", Ipv4Addr::from_bits(0xc612_0000 + 8 * index as u32))
            }
            _ => v6_peer(index).to_string(),
        };
        let _ = writeln!(text, "[[session]]\npeer = '{peer}'");
        if peers == Peers::Vlans {
            let _ = writeln!(text, "vlan = {}", 1 + index % 4000);
        }
    }
    text
}

pub fn parse(text: &str) -> Config {
    hopguard_config::parse(text, "the benchmark", &Machine::default()).unwrap_or_else(|error| panic!("{error}"))
}

/// `count` frames that take turns among `mixes`.
pub fn frames(config: &Config, mixes: &[Mix], count: usize) -> Vec<Vec<u8>> {
    let mut generator = Generator::new(&config.rules, 1);
    mixes
        .iter()
        .cycle()
        .take(count)
        .map(|mix| generator.frame(*mix).expect("a fitting configuration").padded())
        .collect()
}

/// A loop of frames from `make`, the same every time.
pub fn loop_of(mut make: impl FnMut(&mut Rng) -> Frame) -> Vec<Vec<u8>> {
    let mut random = Rng::with_seed(1);
    (0..LOOP_FRAMES).map(|_| make(&mut random).padded()).collect()
}

pub fn mean_length(frames: &[Vec<u8>]) -> usize {
    frames.iter().map(Vec::len).sum::<usize>() / frames.len()
}

/// The peer's port in every established connection.
pub const PEERS_PORT: u16 = 40_000;

/// A data segment from the router to each of [`SESSIONS`] IPv4 peers, which establishes a connection.
pub fn routers_data() -> Vec<Vec<u8>> {
    let data = |index| Packet::segment(ROUTER_V4, v4_peer(index).into(), [179, PEERS_PORT], tcp_flag::ACK, &[0xff; 19]);
    (0..SESSIONS).map(|index| data(index).frame().padded()).collect()
}

/// The pcap driver looping over `capture`.
pub fn looped(capture: &Path) -> String {
    format!("net_pcap0,rx_pcap={},infinite_rx=1", capture.display())
}

/// One worker on `wire`, guarding a router that takes 20,000 Unknown packets a second.
pub fn appliance(settings: &str, sessions: &str, wire: &str, router: &str) -> String {
    format!(
        "{settings}\ndpdk.worker_cores = [{CORE}]\ndpdk.scheduler_core = 0\nrates.unknown = 20000\n{sessions}\
         [[link]]\nwire = '{wire}'\nrouter = '{router}'\n"
    )
}

/// Whether there are enough for all the contenders at once.
pub fn has_hugepages() -> bool {
    let free = fs::read_to_string("/sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages").unwrap_or_default();
    free.trim().parse().is_ok_and(|pages: usize| pages >= 1024)
}

/// What `work` returns, and the percentage of all cores' time that a hypervisor took away meanwhile.
pub fn with_stolen_time<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let ticks = || {
        let stat = fs::read_to_string("/proc/stat").expect("/proc/stat");
        // The first line's eight counts cover all time, and the last of them is steal.
        let counts: Vec<f64> =
            stat.split_whitespace().skip(1).take(8).map(|count| count.parse().expect("a count")).collect();
        (counts[7], counts.iter().sum::<f64>())
    };
    let ((stolen_before, all_before), result, (stolen, all)) = (ticks(), work(), ticks());
    (result, 100.0 * (stolen - stolen_before) / (all - all_before))
}

pub fn machine() -> String {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let field = |name: &str| {
        cpuinfo
            .lines()
            .filter_map(|line| line.split_once(':'))
            .find(|(key, _)| key.trim() == name)
            .map_or("?", |(_, value)| value.trim())
    };
    let cores = std::thread::available_parallelism().map_or(0, usize::from);
    assert!(cores > CORE, "the benchmark needs two cores");
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    format!(
        "{} (family {}, model {}), {cores} {}cores, Linux {}, {}, {} hugepages.",
        field("model name"),
        field("cpu family"),
        field("model"),
        if field("flags").contains("hypervisor") { "virtual " } else { "" },
        kernel.split(['-', '\n']).next().unwrap_or_default(),
        dpdk::version(),
        if has_hugepages() { "with" } else { "without" }
    )
}
