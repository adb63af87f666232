use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Result, anyhow};
use hopguard_capture::Writer;
use hopguard_config::{Config, Machine};
use hopguard_dataplane::report::Report;
use hopguard_dataplane::{Appliance, Cores, Sessions, allowed_cores};
use hopguard_gtsm::Lane;
use hopguard_packet::Frame;
use hopguard_traffic::{Generator, Mix};
use rustix::fs::{MemfdFlags, memfd_create};

use crate::daemon::Signals;
use crate::text::{Table, count, rate};
use crate::{cli, input};

const PEERS: u8 = 100;
const ROUTER_RATE: u32 = 50_000;
/// The loop holds one frame from a real peer and one ARP request; the rest is flood.
const LOOP_FRAMES: usize = 16_384;

#[derive(clap::Args)]
pub struct Args {
    /// How long the flood lasts
    #[arg(long, value_name = "SECONDS", value_parser = cli::seconds, default_value = "3")]
    duration: Duration,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let signals = Signals::catch()?;
        // The wire is DPDK's pcap driver, looping over a file that exists only in memory.
        let capture = File::from(memfd_create("hopguard-demo", MemfdFlags::CLOEXEC)?);
        let config = config(&format!("/proc/self/fd/{}", capture.as_raw_fd()))?;
        write_traffic(&config, &capture)?;

        let mut out = io::stdout().lock();
        let (sessions, limit) = (config.rules.sessions.len(), count(ROUTER_RATE.into()));
        writeln!(
            out,
            "Flooding a router that has {sessions} BGP and BFD sessions and can take {limit} packets a second..."
        )?;
        let cores = Cores::choose(&config.dpdk, &allowed_cores());
        let mut appliance = Appliance::start(config, &cores)?;
        while appliance.uptime() < self.duration && !signals.say_stop() {
            std::thread::sleep(Appliance::TICK);
            appliance.supervise()?;
        }
        Ok(write_result(&mut out, &appliance.stop(&Sessions::None)?)?)
    }
}

fn config(capture: &str) -> Result<Config> {
    let mut text = format!(
        "router.addresses = ['192.0.2.1', '2001:db8::1']
         link = [{{ name = 'demo', wire = 'net_pcap0,rx_pcap={capture},infinite_rx=1', router = 'net_null0' }}]
         rates = {{ total = {ROUTER_RATE}, unknown = 20000 }}
         defaults.protocol = ['bgp', 'bfd']\n"
    );
    for peer in 2..2 + PEERS {
        text += &format!("[[session]]\npeer = '192.0.2.{peer}'\n[[session]]\npeer = '2001:db8::{peer}'\n");
    }
    Ok(hopguard_config::parse(&text, "the demo's configuration", &Machine::default())?)
}

fn write_traffic(config: &Config, capture: &File) -> Result<()> {
    let mut generator = Generator::new(&config.rules, 5082);
    let mut writer = Writer::new(BufWriter::new(capture))?;
    for index in 0..LOOP_FRAMES {
        let mix = match index {
            0 => Mix::Trusted,
            1 => Mix::Arp,
            _ => [Mix::SpoofedV4, Mix::SpoofedV4, Mix::SpoofedV6, Mix::Unknown][index % 4],
        };
        let frame = generator.frame(mix).map_err(|lack| anyhow!("the demo lacks {lack}"))?;
        writer.write(input::nominal_time(index), frame.padded().head())?;
    }
    Ok(writer.finish().map(drop)?)
}

fn write_result(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let mut table = Table::new(&["traffic", "lane", ">offered", ">at", ">reached the router", ">at", ">share"]);
    let kinds = [
        ("real peers, TTL 255", Lane::Trusted),
        ("ARP", Lane::OnLink),
        ("strangers' flood", Lane::Unknown),
        ("spoofed peers' flood", Lane::Dangerous),
    ];
    let lane = |lane: Lane| report.traffic.lanes.get(lane.name()).cloned().unwrap_or_default();
    for (what, name) in kinds {
        let flow = lane(name);
        let offered = flow.delivered + flow.dropped;
        let per_second = |frames: u64| rate(frames as f64 / report.seconds);
        let share = format!("{:.3}%", 100.0 * flow.delivered as f64 / offered.max(1) as f64);
        table.row(&[
            &what,
            &name,
            &count(offered),
            &per_second(offered),
            &count(flow.delivered),
            &per_second(flow.delivered),
            &share,
        ]);
    }
    table.write(out)?;
    let (speed, lost) = (rate(report.traffic.received as f64 / report.seconds), count(lane(Lane::Trusted).dropped));
    writeln!(out, "\nOne worker judged {speed} for {:.1} s. Trusted packets lost: {lost}.", report.seconds)
}
