//! The real data path between DPDK's pcap devices, on files and a pipe that exist only in memory.

mod script;

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use hopguard_capture::Writer;
use hopguard_config::{Config, Machine};
use hopguard_dataplane::report::Report;
use hopguard_dataplane::{Appliance, Cores, Sessions, allowed_cores};
use hopguard_packet::Frame;
use hopguard_traffic::scenario::{self, Flood, Honest};
use rustix::fs::{MemfdFlags, memfd_create};

use self::script::{Counts, FAMILY, Script};
use crate::daemon::Signals;
use crate::text::{Table, count, rate};
use crate::{cli, input};

const ROUTER_RATE: u32 = 50_000;
/// A fifth of a second at that rate, so that the router port does not wait for its reader.
const PIPE_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// How long the flood lasts
    #[arg(long, value_name = "SECONDS", value_parser = cli::seconds, default_value = "3")]
    duration: Duration,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let signals = Signals::catch()?;
        let script = Arc::new(Script::new());
        let (from_wire, from_router) = (capture(script.frames())?, capture(&scenario::from_router(FAMILY))?);
        let (router, to_router) = io::pipe()?;
        // A smaller pipe only makes for a slower router.
        let _ = rustix::pipe::fcntl_setpipe_size(&to_router, PIPE_BYTES);
        let config = config([from_wire.as_raw_fd(), from_router.as_raw_fd(), to_router.as_raw_fd()])?;

        let mut out = io::stdout().lock();
        let (floods, limit) = (Flood::COMMON.len(), count(ROUTER_RATE.into()));
        writeln!(out, "Sending {floods} floods at once at a router that can take {limit} packets a second...")?;
        let cores = Cores::choose(&config.dpdk, &allowed_cores());
        let mut appliance = Appliance::start(config, &cores)?;
        // The driver has opened the pipe for itself, so the reader will see its end when the port closes.
        drop(to_router);
        let own_script = Arc::clone(&script);
        let counter = std::thread::spawn(move || own_script.count(router));
        while appliance.uptime() < self.duration && !signals.say_stop() {
            std::thread::sleep(Appliance::TICK);
            appliance.supervise()?;
        }
        let report = appliance.stop(&Sessions::None)?;
        let arrivals = counter.join().map_err(|_| anyhow!("the thread that counts at the router port died"))??;
        Ok(write_result(&mut out, &report, &script.offered(report.traffic.received), &arrivals)?)
    }
}

fn capture(frames: &[Vec<u8>]) -> Result<File> {
    let file = File::from(memfd_create("hopguard-demo", MemfdFlags::CLOEXEC)?);
    let mut writer = Writer::new(BufWriter::new(&file))?;
    for (index, frame) in frames.iter().enumerate() {
        writer.write(input::nominal_time(index), frame.head())?;
    }
    writer.finish()?;
    Ok(file)
}

fn config(descriptors: [i32; 3]) -> Result<Config> {
    let [from_wire, from_router, to_router] = descriptors.map(|number| format!("/proc/self/fd/{number}"));
    let text = format!(
        "rates.total = {ROUTER_RATE}
         {}
         [[link]]
         name = 'demo'
         wire = 'net_pcap0,rx_pcap={from_wire},infinite_rx=1'
         router = 'net_pcap1,rx_pcap={from_router},tx_pcap={to_router}'",
        scenario::configuration()
    );
    Ok(hopguard_config::parse(&text, "the demo's configuration", &Machine::default())?)
}

fn write_result(out: &mut impl Write, report: &Report, offered: &Counts, arrived: &Counts) -> io::Result<()> {
    let floods = Flood::COMMON.iter().map(|flood| (flood.name(), offered.flood(*flood), arrived.flood(*flood)));
    table("flood", floods, report.seconds).write(out)?;
    let speed = rate(report.traffic.received as f64 / report.seconds);
    writeln!(
        out,
        "\nOne worker judged {speed} for {:.1} s. Meanwhile, with no rate set but the total:",
        report.seconds
    )?;
    let honest = Honest::COMMON.iter().map(|kind| (kind.name(), offered.honest(*kind), arrived.honest(*kind)));
    table("honest traffic", honest, report.seconds).write(out)
}

/// Each row is a name, the frames offered, and those that reached the router.
fn table(heading: &str, rows: impl Iterator<Item = (&'static str, u64, u64)>, seconds: f64) -> Table {
    let mut table = Table::new(&[heading, ">offered", ">at", ">reached the router", ">at", ">share"]);
    let per_second = |frames: u64| rate(frames as f64 / seconds);
    for (name, offered, arrived) in rows {
        let share = format!("{:.3}%", 100.0 * arrived as f64 / offered.max(1) as f64);
        table.row(&[&name, &count(offered), &per_second(offered), &count(arrived), &per_second(arrived), &share]);
    }
    table
}
