//! The whole appliance beside `dpdk-testpmd`, on the same looped capture and the same core.
//!
//! The contenders take turns in short slices, so that each round sees the same neighbours, and rates are
//! per second of the polling thread's CPU time, so that time stolen by a hypervisor does not count.

use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use hopguard_gtsm::Table;
use hopguard_tests::{Folder, Guard, Process, number};
use hopguard_traffic::Mix;
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::Args;
use crate::samples::{self, Samples};
use crate::setting::{self, CORE, Peers, SESSIONS};

/// Enough for every session to be in the loop.
pub const LOOP_FRAMES: usize = 10_240;
const SLICE: Duration = Duration::from_millis(80);
const SLICES: usize = 5;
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

/// Something that polls a port, paused except during its turns.
pub trait Contender {
    fn process(&mut self) -> &mut Process;
    /// Frames received so far. It is running while this is called.
    fn received(&mut self) -> u64;
}

impl Contender for Guard {
    fn process(&mut self) -> &mut Process {
        &mut self.process
    }

    fn received(&mut self) -> u64 {
        self.counter("/received")
    }
}

struct Testpmd {
    process: Process,
    asked: usize,
}

impl Testpmd {
    fn start(mode: &str, capture: &Path, frames: usize) -> Self {
        let mut command = Command::new("stdbuf");
        command.args([
            "-oL",
            "dpdk-testpmd",
            "-l",
            &format!("0,{CORE}"),
            "--no-pci",
            "--no-telemetry",
            "--iova-mode=va",
        ]);
        let huge = setting::has_hugepages();
        command.args(if huge { &["--in-memory"][..] } else { &["--no-huge", "-m512", "--no-shconf"] });
        command.args([
            "--vdev",
            &setting::looped(capture),
            "--vdev",
            "net_null0,no-rx=1",
            "--",
            "-i",
            "--no-flush-rx",
            "--no-mlockall",
        ]);
        // hopguard's burst size and cache, and without hugepages its packed buffers too.
        command.args([
            &format!("--forward-mode={mode}"),
            "--burst=64",
            "--mbcache=256",
            &format!("--total-num-mbufs={}", frames + 16_384),
        ]);
        command.args(if huge { &[][..] } else { &["--mp-alloc=anon", "--no-iova-contig"] });
        let mut process = Process::spawn(&mut command);
        process.await_log("testpmd>", 1);
        process.type_line("start");
        Self { process, asked: 0 }
    }
}

impl Contender for Testpmd {
    fn process(&mut self) -> &mut Process {
        &mut self.process
    }

    fn received(&mut self) -> u64 {
        self.asked += 1;
        self.process.type_line("show port stats 0");
        // The CPU time is read next, so the answer must be seen at once.
        while self.process.log().matches("RX-errors").count() < self.asked {
            assert!(self.process.is_running(), "testpmd ended");
            sleep(Duration::from_micros(200));
        }
        let log = self.process.log();
        log.rsplit("RX-packets:")
            .next()
            .and_then(|rest| rest.split_whitespace().next()?.parse().ok())
            .expect("a packet count")
    }
}

pub fn paused<C: Contender>(mut contender: C) -> C {
    sleep(SLICE);
    contender.process().signal(Signal::SIGSTOP);
    contender
}

/// Millions of packets a second for each contender.
pub fn race<const N: usize>(mut contenders: [&mut dyn Contender; N], rounds: u32) -> [Samples; N] {
    let mut rates = [(); N].map(|()| Samples::default());
    // Paused, a thread's CPU time is exact.
    let turn = |contender: &mut dyn Contender, counts: bool| {
        contender.process().signal(Signal::SIGCONT);
        sleep(SLICE);
        let received = if counts { contender.received() } else { 0 };
        contender.process().signal(Signal::SIGSTOP);
        sleep(Duration::from_millis(2));
        (received, contender.process().cpu_time("worker"))
    };
    let mut before: Vec<_> = contenders.iter_mut().map(|contender| turn(*contender, true)).collect();
    for _ in 0..rounds {
        for _ in 1..SLICES {
            contenders.iter_mut().for_each(|contender| _ = turn(*contender, false));
        }
        for ((contender, before), rates) in contenders.iter_mut().zip(&mut before).zip(&mut rates) {
            let now = turn(*contender, true);
            rates.0.push((now.0 - before.0) as f64 / (now.1 - before.1).as_secs_f64() / 1e6);
            *before = now;
        }
    }
    contenders.iter_mut().for_each(|contender| contender.process().signal(Signal::SIGCONT));
    rates
}

pub struct Row {
    pub name: &'static str,
    bytes: usize,
    pub hopguard: Samples,
    pub io: Samples,
    rxonly: Samples,
    /// hopguard on spoofed IPv4, in the same rounds.
    plain: Samples,
}

/// A paused hopguard on a loop of `mix`, and that loop.
pub fn flooded(folder: &Folder, mix: Mix, peers: Peers, settings: &str) -> (Guard, Vec<Vec<u8>>) {
    let sessions = setting::sessions(peers, SESSIONS);
    let frames = setting::frames(&setting::parse(&sessions), &[mix], LOOP_FRAMES);
    let wire = setting::looped(&folder.capture("loop.pcap", &frames));
    (paused(Guard::start(&setting::appliance(settings, &sessions, &wire, "net_null0"))), frames)
}

pub fn by_traffic(args: &Args) -> Vec<Row> {
    let measure = |&(name, mix, peers, settings, class): &Traffic| {
        let (folder, other_folder) = (Folder::default(), Folder::default());
        let (mut plain, _) = flooded(&other_folder, Mix::SpoofedV4, Peers::V4, "");
        let (mut guard, frames) = flooded(&folder, mix, peers, settings);
        let capture = folder.path("loop.pcap");
        let [mut io, mut rxonly] = ["io", "rxonly"].map(|mode| paused(Testpmd::start(mode, &capture, frames.len())));
        let [hopguard, io, rxonly, plain] = race([&mut guard, &mut io, &mut rxonly, &mut plain], args.rounds);
        assert_class(name, &guard.stop(), class);
        eprintln!("{name}: {hopguard} Mpps, {:.2} of io", hopguard.over(&io));
        Row { name, bytes: mean_length(&frames), hopguard, io, rxonly, plain }
    };
    TRAFFIC.iter().filter(|(name, ..)| name.contains(&args.traffic)).map(measure).collect()
}

/// Costly traffic at the defaults, under which a saturated worker sheds it, and with every frame read.
pub fn costly(args: &Args) -> String {
    let measure = |&(name, mix, peers, settings, class): &Traffic| {
        let folders = [(); 3].map(|()| Folder::default());
        let (mut plain, _) = flooded(&folders[0], Mix::SpoofedV4, Peers::V4, "");
        let (mut shedding, frames) = flooded(&folders[1], mix, peers, settings);
        let (mut reading, _) = flooded(&folders[2], mix, peers, &format!("{settings}\ndpdk.overload = 'read'"));
        let mut io = paused(Testpmd::start("io", &folders[1].path("loop.pcap"), frames.len()));
        let [shed, read, io, plain] = race([&mut shedding, &mut reading, &mut io, &mut plain], args.rounds);
        assert_class(name, &reading.stop(), class);
        let summary = shedding.stop();
        let unread = 100 * number(&summary, "/reasons/overload") / number(&summary, "/received");
        eprintln!("{name}: {:.2} of spoofed IPv4", shed.over(&plain));
        let facts = [name.to_owned(), mean_length(&frames).to_string(), format!("{:.1}", io.median())];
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

fn mean_length(frames: &[Vec<u8>]) -> usize {
    frames.iter().map(Vec::len).sum::<usize>() / frames.len()
}

pub fn table(rows: &[Row]) -> String {
    let row = |Row { name, bytes, hopguard, io, rxonly, plain }: &Row| {
        let ratios = [io, rxonly, plain].map(|peer| format!("{:.2}", hopguard.over(peer)));
        let rates = [hopguard.to_string(), format!("{:.1}", io.median()), format!("{:.1}", rxonly.median())];
        [(*name).to_owned(), bytes.to_string()].into_iter().chain(rates).chain(ratios).collect()
    };
    samples::table(
        &["traffic", "bytes", "hopguard, Mpps", "`io`", "`rxonly`", "÷ `io`", "÷ `rxonly`", "÷ spoofed IPv4"],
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
