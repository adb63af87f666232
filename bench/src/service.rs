//! The appliance in service under a flood: latency, the cost of being watched, and memory.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::Duration;

use hopguard_tests::{Folder, Guard, Namespace, Process, binary, number};
use hopguard_traffic::Mix;

use crate::Args;
use crate::case::{Case, Fate};
use crate::program::Program;
use crate::race::{Contender, paused, race};
use crate::samples::{self, Samples};
use crate::setting::{self, LOOP_FRAMES, Peers, SESSIONS};

/// A loop of `floods` with a Trusted frame in every 2,048.
fn flood_with_peers(folder: &Folder, sessions: &str, floods: &[Mix]) -> String {
    let mixes: Vec<Mix> = [Mix::Trusted].into_iter().chain(floods.iter().copied().cycle()).take(2048).collect();
    setting::looped(&folder.capture("loop.pcap", setting::frames(&setting::parse(sessions), &mixes, LOOP_FRAMES)))
}

pub fn latency(args: &Args) -> String {
    let (folder, sessions) = (Folder::default(), setting::sessions(Peers::V4, SESSIONS));
    let wire = flood_with_peers(&folder, &sessions, &[Mix::SpoofedV4, Mix::Unknown]);
    let cases = [("net_null0", "spin"), ("tap:hg0", "spin"), ("tap:hg0", "sleep")];
    let mut results = cases.map(|_| [(); 5].map(|()| Samples::default()));
    for _ in 0..args.rounds {
        for ((router, idle), result) in cases.iter().zip(&mut results) {
            let (namespace, config) =
                (Namespace::default(), setting::appliance(&format!("dpdk.idle = '{idle}'"), &sessions, &wire, router));
            let (summary, stolen) = setting::with_stolen_time(|| {
                Guard::launch(&config, &["--duration", "1.5"], |command| namespace.spawn(command)).summary()
            });
            let quantiles = ["p50_us", "p99_us", "p999_us"]
                .map(|name| summary["trusted_latency"][name].as_f64().expect("a latency"));
            let lost = number(&summary, "/lanes/trusted/dropped") as f64;
            quantiles.into_iter().chain([lost, stolen]).zip(result).for_each(|(value, samples)| samples.0.push(value));
        }
    }
    let row = |((router, idle), [p50, p99, p999, lost, stolen]): (&(&str, &str), &[Samples; 5])| {
        vec![
            format!("`{router}`"),
            (*idle).to_owned(),
            p50.to_string(),
            format!("{p99:.0}"),
            format!("{p999:.0}"),
            lost.0.iter().sum::<f64>().to_string(),
            stolen.to_string(),
        ]
    };
    samples::table(
        &["router port", "`idle`", "p50, µs", "p99", "p99.9", "Trusted lost", "CPU stolen, %"],
        cases.iter().zip(&results).map(row),
    )
}

/// Two plain instances show the noise. Each runs a quarter of the time, so the watched one meets `top`
/// and the scrape more often in a second of its own than it would in service.
pub fn watching(args: &Args) -> String {
    let flood = Case::of_mix("spoofed IPv4", Mix::SpoofedV4, Peers::V4, Fate::Dropped("dangerous"));
    let start = |settings| paused(flood.start(&Program::Ours, &flood.config(&Program::Ours, settings)));
    let [plain, twin, watched, sampled] = ["", "", "metrics.listen = '127.0.0.1:0'", ""].map(start);
    let log = watched.guard.process.log();
    let address = log.split("http://").nth(1).and_then(|rest| rest.split('/').next()).expect("the metrics address");
    let top = format!(
        "stty rows 50 cols 160; exec {} top --socket {}",
        binary("hopguard").display(),
        watched.guard.socket().display()
    );
    let mut top = Process::spawn(Command::new("taskset").args(["-c", "0", "script", "-qec", &top, "/dev/null"]));
    let mut capture = Process::spawn(&mut sampled.guard.command(&[
        "capture",
        "--count",
        "1000000000",
        "--duration",
        "600",
        "--output",
        "/dev/null",
    ]));

    let is_over = AtomicBool::new(false);
    let scrape = || {
        while !is_over.load(Ordering::Relaxed) {
            let mut page = String::new();
            let mut stream = TcpStream::connect(address).expect("the metrics server");
            stream
                .write_all(b"GET /metrics HTTP/1.1\r\n\r\n")
                .and_then(|()| stream.read_to_string(&mut page))
                .expect("a scrape");
            assert!(page.contains("hopguard_session_dangerous_packets_total"));
            sleep(Duration::from_secs(1));
        }
    };
    let mut contenders = [plain, twin, watched, sampled].map(|guard| Box::new(guard) as Box<dyn Contender>);
    let rates: Vec<Samples> = thread::scope(|scope| {
        scope.spawn(scrape);
        let scores = race(&mut contenders, 2 * args.rounds);
        is_over.store(true, Ordering::Relaxed);
        scores.into_iter().map(|score| score.rate).collect()
    });
    assert!(top.is_running() && capture.is_running(), "a watcher ended early");
    drop((top, capture));
    contenders.into_iter().for_each(|contender| drop(contender.finish()));
    let names = [
        "nothing",
        "nothing, a second instance",
        "`top` and a scrape of every session, each second",
        "`capture` of everything",
    ];
    let row = |(name, rate): (&&str, &Samples)| {
        vec![(*name).to_owned(), rate.to_string(), format!("{:.2}", rate.over(&rates[0]))]
    };
    samples::table(&["watched by", "Mpps", "÷ first row"], names.iter().zip(&rates).map(row))
}

pub fn soak(args: &Args) -> String {
    let (folder, sessions) = (Folder::default(), setting::sessions(Peers::Both, SESSIONS));
    let wire = flood_with_peers(
        &folder,
        &sessions,
        &[Mix::Shuffled, Mix::Fragments, Mix::NestedTunnels, Mix::IcmpErrors, Mix::Arp],
    );
    let mut guard = Guard::start(&setting::appliance("fragments.mode = 'verify'", &sessions, &wire, "net_null0"));
    let mut rows = Vec::new();
    let mut elapsed = 0;
    for seconds in [0, 5.min(args.soak), args.soak] {
        sleep(Duration::from_secs(seconds - elapsed));
        elapsed = seconds;
        let memory = ["VmRSS", "HugetlbPages"].map(|field| guard.process.kilobytes(field).to_string());
        let counts = ["/received", "/lanes/trusted/dropped"].map(|counter| guard.counter(counter).to_string());
        rows.push([seconds.to_string()].into_iter().chain(memory).chain(counts).collect());
    }
    guard.stop();
    samples::table(&["seconds of flood", "resident, KiB", "hugepages, KiB", "frames", "Trusted lost"], rows)
}
