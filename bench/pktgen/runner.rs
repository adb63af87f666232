//! A zero-loss search in the manner of RFC 2544 §26.1, with Pktgen-DPDK as the sender.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use clap::Parser;
use hopguard_tests::{Folder, Guard, PATIENCE, Process, hopguard, number, read_capture, succeed, within};

/// The checksum, the preamble and the gap between frames.
const WIRE_OVERHEAD: f64 = 24.0;

#[derive(Parser)]
struct Args {
    /// Your Pktgen-DPDK binary
    pktgen: PathBuf,
    /// "virtio", or two cabled NICs as "SENDER,RECEIVER" by PCI address
    #[arg(long, default_value = "virtio")]
    over: String,
    /// The traffic; `hopguard traffic --help` lists the choices
    #[arg(long, default_value = "mix")]
    mix: String,
    /// A configuration with no [[link]] [default: sessions.toml beside this runner]
    #[arg(long)]
    config: Option<PathBuf>,
    /// hopguard's router port
    #[arg(long, default_value = "net_null0")]
    router: String,
    /// The NICs' speed, in Gbit/s
    #[arg(long, default_value_t = 10.0)]
    speed: f64,
    /// Pktgen's cores: one for its display and one to send
    #[arg(long, default_values_t = [0, 0], num_args = 2)]
    cores: Vec<usize>,
    /// The length of a trial; RFC 2544 asks for 60
    #[arg(long, default_value_t = 5)]
    seconds: u64,
    /// How many times the range of rates is halved
    #[arg(long, default_value_t = 10)]
    steps: u32,
}

/// Both ends of the wire, and its speed in bits a second.
struct Cable {
    hopguard: String,
    pktgen: Vec<String>,
    speed: f64,
}

impl Cable {
    fn new(args: &Args, folder: &Folder) -> Self {
        let socket = folder.path("wire.sock").display().to_string();
        match (args.over.as_str(), args.over.split_once(',')) {
            ("virtio", _) => {
                let vdev = format!("net_virtio_user0,path={socket},speed=10000,queue_size=4096");
                let pktgen =
                    ["--no-pci", "--no-huge", "-m3072", "--no-shconf", "--vdev", &vdev].map(String::from).into();
                Self { hopguard: format!("net_vhost0,iface={socket}"), pktgen, speed: 10e9 }
            }
            (_, Some((sender, receiver))) => Self {
                hopguard: receiver.into(),
                pktgen: vec!["--in-memory".into(), format!("--allow={sender}")],
                speed: args.speed * 1e9,
            },
            _ => {
                panic!("--over takes virtio, or two PCI addresses with a comma between them")
            }
        }
    }
}

fn main() {
    let (args, folder) = (Args::parse(), Folder::default());
    let sessions = args
        .config
        .as_ref()
        .map_or(include_str!("sessions.toml").into(), |path| fs::read_to_string(path).expect("the configuration"));
    let (cable, capture) = (Cable::new(&args, &folder), folder.path("traffic.pcap"));
    succeed(
        hopguard()
            .args(["traffic", &args.mix, "--config"])
            .arg(folder.write("sessions.toml", &sessions))
            .arg("--output")
            .arg(&capture),
    );
    let frames = read_capture(&capture);
    let mean_length = frames.iter().map(Vec::len).sum::<usize>() as f64 / frames.len() as f64;
    let line_rate = cable.speed / 8.0 / (mean_length + WIRE_OVERHEAD);
    let config = format!("{sessions}\n[[link]]\nwire = '{}'\nrouter = '{}'\n", cable.hopguard, args.router);

    let passes = |percent: f64| {
        let count = (line_rate * percent / 100.0 * args.seconds as f64) as u64 / 64 * 64;
        let commands = include_str!("trial.pkt")
            .replace("@RATE@", &format!("{percent:.3}"))
            .replace("@COUNT@", &count.to_string())
            .replace("@MILLISECONDS@", &(1100 * args.seconds + 200).to_string());
        let mut guard = Guard::start(&config);
        let mut command = Command::new(&args.pktgen);
        command
            .arg(format!("--lcores=0@{},1@{}", args.cores[0], args.cores[1]))
            .arg("--no-telemetry")
            .args(&cable.pktgen);
        command
            .args(["--", "-m", "1.0", "-s", &format!("0:{}", capture.display()), "-f"])
            .arg(folder.write("trial.pkt", commands));
        let mut pktgen = Process::spawn(&mut command);
        within(PATIENCE + Duration::from_secs(2 * args.seconds), || !pktgen.is_running());
        assert!(pktgen.wait().success(), "Pktgen failed");
        let summary = guard.stop();
        let [received, missed, trusted_lost] =
            ["/received", "/nic_missed", "/lanes/trusted/dropped"].map(|counter| number(&summary, counter));
        let passed = received >= count && missed + trusted_lost == 0;
        let rate = line_rate * percent / 1e8;
        println!(
            "{percent:7.3}% {rate:8.3} Mpps {count:11} {received:11} {missed:11} {trusted_lost:13}  {}",
            if passed { "pass" } else { "fail" }
        );
        passed
    };
    println!("    rate                     due    received      missed  Trusted lost");
    let (mut good, mut bad) = (0.0, 100.0);
    if passes(bad) {
        good = bad;
    }
    for _ in 0..if good == 0.0 { args.steps } else { 0 } {
        let middle = f64::midpoint(good, bad);
        *(if passes(middle) { &mut good } else { &mut bad }) = middle;
    }
    println!(
        "No loss at {:.3} Mpps, {good:.2}% of line rate, for {} s of {} traffic.",
        line_rate * good / 1e8,
        args.seconds,
        args.mix
    );
}
