//! The whole appliance beside `dpdk-testpmd` doing the like, on the same looped capture and the same core.

use fastrand::Rng;
use hopguard_packet::build::{Frame, Packet};
use hopguard_tests::ip;
use hopguard_traffic::Mix;

use crate::case::Case;
use crate::case::Fate::{self, Delivered, Dropped, Mixed, SentBack};
use crate::program::Program;
use crate::race::{Score, race_afresh};
use crate::samples::{self, Samples};
use crate::setting::{self, LOOP_FRAMES, Peers, ROUTER_V4, SESSIONS, v4_stranger};
use crate::testpmd::Mode;
use crate::{Args, adverse, floods};

/// An ARP storm is then dropped in the worker, as the other floods are.
const SETTINGS: &str = "rates.on_link = 5000";

enum Source {
    Generated(Mix, Peers),
    /// Made for IPv4 sessions, with these keys set as well.
    Made(fn(&mut Rng) -> Frame, &'static str),
    /// The flood that the costly ones are compared with, under their configuration.
    Adverse,
}

use Source::{Adverse, Generated, Made};

const TRAFFIC: &[(&str, Source, Fate)] = &[
    ("spoofed IPv4", Generated(Mix::SpoofedV4, Peers::V4), Dropped("dangerous")),
    ("spoofed IPv6", Generated(Mix::SpoofedV6, Peers::V6), Dropped("dangerous")),
    ("spoofed, VLAN-tagged", Generated(Mix::Tagged, Peers::V4), Dropped("dangerous")),
    ("spoofed, prefix peers", Generated(Mix::Prefix, Peers::Prefixes), Dropped("dangerous")),
    ("spoofed, a VLAN a peer", Generated(Mix::SpoofedV4, Peers::Vlans), Dropped("dangerous")),
    ("spoofed, least favourable setting", Adverse, Dropped("dangerous")),
    ("Unknown, random sources", Generated(Mix::Unknown, Peers::V4), Dropped("unknown")),
    ("reflected fragments, pings", Generated(Mix::Reflected, Peers::Both), Dropped("unknown")),
    ("ARP", Generated(Mix::Arp, Peers::V4), Dropped("unknown")),
    ("shuffled mix", Generated(Mix::Shuffled, Peers::Both), Mixed),
    ("transit, from the wire", Generated(Mix::Transit, Peers::V4), Delivered("transit")),
    ("transit, from the router", Generated(Mix::Transit, Peers::V4), SentBack),
    ("transit, labelled", Made(labelled, ""), Delivered("transit")),
    ("transit, in a declared tunnel", Made(tunnelled, "router.tunnels = ['203.0.113.16/28']"), Delivered("transit")),
    ("all Trusted", Generated(Mix::Trusted, Peers::V4), Delivered("trusted")),
];

pub fn transit(random: &mut Rng) -> Frame {
    Packet::udp(v4_stranger(random), v4_stranger(random), random.u16(49_152..), 443, &[]).ttl(60).frame()
}

fn labelled(random: &mut Rng) -> Frame {
    transit(random).label(random.u32(16..100_000), 60)
}

fn tunnelled(random: &mut Rng) -> Frame {
    Packet::gre(ip("203.0.113.17"), ROUTER_V4, 0, &transit(random)).ttl(60).frame()
}

impl Source {
    fn case(&self, name: &'static str, fate: Fate) -> Case {
        match *self {
            Generated(mix, peers) => Case::of_mix(name, mix, peers, fate),
            Made(make, keys) => {
                let mut case = Case::new(name, setting::sessions(Peers::V4, SESSIONS), &setting::loop_of(make), fate);
                case.recent_keys = keys;
                case
            }
            Adverse => Case::new(name, adverse::sessions(), &floods::plain([60; LOOP_FRAMES]), fate),
        }
    }
}

pub struct Row {
    pub name: &'static str,
    bytes: usize,
    pub hopguard: Score,
    pub mode: Mode,
    pub testpmd: Samples,
    rival: Option<Score>,
}

pub fn by_traffic(args: &Args) -> Vec<Row> {
    let row = |&(name, ref source, fate): &(&'static str, Source, Fate)| {
        measure(&source.case(name, fate), SETTINGS, args.against.as_ref(), args.rounds)
    };
    TRAFFIC.iter().filter(|(name, ..)| args.wants(name)).map(row).collect()
}

pub fn measure(case: &Case, settings: &str, rival: Option<&Program>, rounds: u32) -> Row {
    let (name, mode) = (case.name, case.fate.peer());
    let ([hopguard, testpmd], rival) = race_afresh(
        [case.hopguard(&Program::Ours, settings), case.testpmd(mode)],
        rival.map(|rival| case.hopguard(rival, settings)),
        rounds,
    );
    eprintln!("{name}: {} Mpps, {:.2} of {}", hopguard.rate, hopguard.rate.over(&testpmd.rate), mode.name());
    Row { name, bytes: case.mean_length, hopguard, mode, testpmd: testpmd.rate, rival }
}

pub fn table(rows: &[Row]) -> String {
    let row = |Row { name, bytes, hopguard, mode, testpmd, rival }: &Row| {
        let cells = vec![
            (*name).to_owned(),
            bytes.to_string(),
            hopguard.rate.to_string(),
            format!("`{}` {:.1}", mode.name(), testpmd.median()),
            format!("{:.2}", hopguard.rate.over(testpmd)),
            format!("{:.2}", hopguard.rate_a_core.over(testpmd)),
        ];
        (cells, rival.as_ref().map(|rival| hopguard.rate.over(&rival.rate)))
    };
    samples::table_against(
        &["traffic", "bytes", "hopguard, Mpps", "testpmd, Mpps", "÷ testpmd", "the same, both threads counted"],
        rows.iter().map(row),
    )
}
