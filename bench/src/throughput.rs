//! The whole appliance beside `dpdk-testpmd`, on the same looped capture and the same core.

use std::path::PathBuf;
use std::time::Instant;

use hopguard_gtsm::Table;
use hopguard_tests::{Folder, Guard, number};
use hopguard_traffic::Mix;
use serde_json::Value;

use crate::Args;
use crate::race::{Contender, paused, race, race_afresh};
use crate::samples::{self, Samples};
use crate::setting::{self, Peers, SESSIONS};
use crate::testpmd::Testpmd;
use crate::testpmd::Tuning::{self, Stock, Tuned};

/// Enough for every session to be in the loop.
pub const LOOP_FRAMES: usize = 10_240;
const VERIFY: &str = "fragments.mode = 'verify'";

/// A name, the traffic, whose it is, more settings, and the class that it must be given.
type Traffic = (&'static str, Mix, Peers, &'static str, &'static str);

const TRAFFIC: &[Traffic] = &[
    ("spoofed IPv4", Mix::SpoofedV4, Peers::V4, "", "dangerous"),
    ("spoofed IPv6", Mix::SpoofedV6, Peers::V6, "", "dangerous"),
    ("Unknown, random sources", Mix::Unknown, Peers::V4, "", "unknown"),
    ("spoofed, VLAN-tagged", Mix::Tagged, Peers::V4, "", "dangerous"),
    ("shuffled mix", Mix::Shuffled, Peers::Both, "", ""),
    ("spoofed, prefix peers", Mix::Prefix, Peers::Prefixes, "", "dangerous"),
    ("spoofed, a VLAN a peer", Mix::SpoofedV4, Peers::Vlans, "", "dangerous"),
    ("transit", Mix::Transit, Peers::V4, "", "transit"),
    ("all Trusted", Mix::Trusted, Peers::V4, "", "trusted"),
    ("reflected fragments, pings", Mix::Reflected, Peers::Both, "", "unknown"),
];

/// What the vector stages leave to the plain rules.
const COSTLY: &[Traffic] = &[
    ("ICMP errors", Mix::IcmpErrors, Peers::V4, "", "dangerous"),
    ("IPv4 fragments, verify", Mix::Fragments, Peers::V4, VERIFY, ""),
    ("IPv6 fragments, verify", Mix::Fragments, Peers::V6, VERIFY, ""),
    ("longest header chains", Mix::HeaderChains, Peers::V6, "", "dangerous"),
    ("nested IPv4 tunnels", Mix::NestedTunnels, Peers::V4, "", "dangerous"),
    ("nested IPv6 tunnels", Mix::NestedTunnels, Peers::V6, "", "dangerous"),
    ("all of these at random, verify", Mix::Costly, Peers::Both, VERIFY, ""),
];

pub struct Row {
    pub name: &'static str,
    bytes: usize,
    pub hopguard: Samples,
    /// `io` and `rxonly`, tuned and then stock.
    pub testpmd: [Samples; 4],
}

/// A loop of one kind of traffic, and the sessions that it is aimed at.
pub struct Flood {
    _folder: Folder,
    capture: PathBuf,
    sessions: String,
    mean_length: usize,
}

impl Flood {
    pub fn new(mix: Mix, peers: Peers) -> Self {
        let (folder, sessions) = (Folder::default(), setting::sessions(peers, SESSIONS));
        let frames = setting::frames(&setting::parse(&sessions), &[mix], LOOP_FRAMES);
        let mean_length = frames.iter().map(Vec::len).sum::<usize>() / frames.len();
        Self { capture: folder.capture("loop.pcap", &frames), _folder: folder, sessions, mean_length }
    }

    /// Paused.
    pub fn hopguard(&self, settings: &str) -> Box<Guard> {
        let config = setting::appliance(settings, &self.sessions, &setting::looped(&self.capture), "net_null0");
        Box::new(paused(Guard::start(&config)))
    }

    fn testpmd(&self, mode: &str, tuning: Tuning) -> Box<dyn Contender> {
        Box::new(paused(Testpmd::start(mode, tuning, &self.capture, LOOP_FRAMES)))
    }
}

pub fn by_traffic(args: &Args) -> Vec<Row> {
    let measure = |&(name, mix, peers, settings, class): &Traffic| {
        let flood = Flood::new(mix, peers);
        let ([hopguard, testpmd @ ..], [summary, ..]) = race_afresh(
            [
                &|| flood.hopguard(settings),
                &|| flood.testpmd("io", Tuned),
                &|| flood.testpmd("rxonly", Tuned),
                &|| flood.testpmd("io", Stock),
                &|| flood.testpmd("rxonly", Stock),
            ],
            args.rounds,
        );
        assert_class(name, &summary, class);
        eprintln!("{name}: {hopguard} Mpps, {:.2} of io", hopguard.over(&testpmd[0]));
        Row { name, bytes: flood.mean_length, hopguard, testpmd }
    };
    TRAFFIC.iter().filter(|(name, ..)| name.contains(&args.traffic)).map(measure).collect()
}

/// Costly traffic at the defaults, under which a saturated worker sheds it, and with every frame read.
pub fn costly(args: &Args) -> String {
    let measure = |&(name, mix, peers, settings, class): &Traffic| {
        let (flood, plain) = (Flood::new(mix, peers), Flood::new(Mix::SpoofedV4, Peers::V4));
        let ([shed, read, io, plain], [summary, read_summary, ..]) = race_afresh(
            [
                &|| flood.hopguard(settings),
                &|| flood.hopguard(&format!("{settings}\ndpdk.overload = 'read'")),
                &|| flood.testpmd("io", Tuned),
                &|| plain.hopguard(""),
            ],
            args.rounds,
        );
        assert_class(name, &read_summary, class);
        let unread = 100 * number(&summary, "/reasons/overload") / number(&summary, "/received");
        eprintln!("{name}: {:.2} of spoofed IPv4", shed.over(&plain));
        let facts = [name.to_owned(), flood.mean_length.to_string(), format!("{:.1}", io.median())];
        let rates = [shed, read].map(|rate| [rate.to_string(), format!("{:.2}", rate.over(&plain))]);
        [&facts[..], &rates[0], &[format!("{unread}%")], &rates[1]].concat()
    };
    samples::table(
        &[
            "traffic",
            "bytes",
            "`io`",
            "`shed`, Mpps",
            "÷ spoofed IPv4",
            "left unread",
            "`read`, Mpps",
            "÷ spoofed IPv4",
        ],
        COSTLY.iter().filter(|(name, ..)| name.contains(&args.traffic)).map(measure),
    )
}

fn assert_class(name: &str, summary: &Value, class: &str) {
    let is_all = || number(summary, &format!("/classes/{class}")) == number(summary, "/received");
    assert!(class.is_empty() || is_all(), "{name} was misjudged");
}

pub fn table(rows: &[Row]) -> String {
    let row = |Row { name, bytes, hopguard, testpmd }: &Row| {
        let facts =
            [(*name).to_owned(), bytes.to_string(), hopguard.to_string(), format!("{:.1}", testpmd[0].median())];
        facts.into_iter().chain(testpmd.iter().map(|peer| format!("{:.2}", hopguard.over(peer)))).collect()
    };
    samples::table(
        &["traffic", "bytes", "hopguard, Mpps", "`io`", "÷ `io`", "÷ `rxonly`", "÷ stock `io`", "÷ stock `rxonly`"],
        rows.iter().map(row),
    )
}

/// Every table gets a loop of the same length, long enough to visit all of the largest.
pub fn by_table_size(args: &Args) -> String {
    const SIZES: [usize; 3] = [10, 10_000, 100_000];
    let mut rows = Vec::new();
    for (family, peers, mix) in [("IPv4", Peers::V4, Mix::SpoofedV4), ("IPv6", Peers::V6, Mix::SpoofedV6)] {
        let folder = Folder::default();
        let mut loads = Vec::new();
        let mut guards = SIZES.map(|size| {
            let sessions = setting::sessions(peers, size);
            let config = setting::parse(&sessions);
            let capture = folder.capture(&format!("{size}.pcap"), setting::frames(&config, &[mix], 10 * LOOP_FRAMES));
            let guard = Guard::start(&setting::appliance("", &sessions, &setting::looped(&capture), "net_null0"));
            let reload = |_| {
                let began = Instant::now();
                hopguard_tests::succeed(&mut guard.command(&["reload"]));
                began.elapsed().as_secs_f64()
            };
            loads.push((
                Samples((0..args.rounds).map(reload).collect()),
                Table::new(config.rules).lookup_bytes() / size,
            ));
            paused(guard)
        });
        let [small, medium, large] = &mut guards;
        let rates = race([small, medium, large], args.rounds);
        for ((size, rate), (load, bytes)) in SIZES.iter().zip(&rates).zip(loads) {
            rows.push(vec![
                format!("{size} {family}"),
                rate.to_string(),
                format!("{:.2}", rate.over(&rates[0])),
                format!("{load:.2}"),
                bytes.to_string(),
            ]);
        }
    }
    samples::table(&["sessions", "Mpps", "÷ 10 sessions", "reload, seconds", "lookup bytes a session"], rows)
}
