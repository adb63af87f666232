//! The benchmark. `docs/performance.md` explains the main parts, and holds their latest results.

mod adjacent;
mod adverse;
mod case;
mod chart;
mod classifier;
mod costly;
mod floods;
mod forwarded;
mod kernel;
mod lab;
mod matrix;
mod memory;
mod peers;
mod program;
mod pushed;
mod race;
mod restart;
mod rig;
mod samples;
mod scale;
mod search;
mod service;
mod setting;
mod testpmd;
mod throughput;
mod unknown;
mod way_back;
mod xdp;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use clap::{Parser, ValueEnum};
use hopguard_tests::pushed::DEEPEST_RING;

use self::program::Program;

/// The appliance's, so that the classifier's tables lie as they do there.
#[global_allocator]
static ALLOCATOR: dpdk::HugePageAllocator = dpdk::HugePageAllocator;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// The highest rate at which each pushed flood costs no Trusted frame, and trials from cold and in pulses
    Pushed,
    /// The whole appliance beside testpmd, for each kind of traffic
    Throughput,
    /// Each kind of traffic that looks like the router's own but is only forwarded, beside testpmd
    Forwarded,
    /// Unknown floods beside testpmd, with 10,000 connections established
    Unknown,
    /// The floods that are costliest to judge, under the least favourable configuration
    Costly,
    /// 10, 10,000 and 100,000 sessions
    Scale,
    /// The classifier alone beside rte_acl, rte_hash and XDP
    Classifier,
    /// nftables, IP_MINTTL and XDP beside hopguard on one veth
    Kernel,
    /// A Trusted frame's time inside, under flood
    Latency,
    /// An adjacent session's latency while another floods the Trusted lane
    Adjacent,
    /// The cost of `top`, a metrics scrape and `capture`
    Watching,
    /// BGP and BFD under a flood, with and without the lanes
    Lab,
    /// Honest traffic beside each flood, under hopguard and under nftables
    Matrix,
    /// How long a restart cuts the link, and whether BFD notices
    Restart,
    /// How much of what the router sends gets through its tap
    WayBack,
    /// The memory of a link
    Memory,
    /// Memory before and after a long flood
    Soak,
}

impl Part {
    fn has_kinds_of_traffic(self) -> bool {
        matches!(self, Self::Pushed | Self::Throughput | Self::Forwarded | Self::Unknown | Self::Costly)
    }
}

#[derive(Parser)]
pub struct Args {
    /// The parts to run [default: all]
    #[arg(value_enum)]
    parts: Vec<Part>,
    /// Parts to leave out
    #[arg(long, value_enum, value_delimiter = ',', value_name = "PARTS")]
    skip: Vec<Part>,
    /// Only the kinds of traffic whose names hold this
    #[arg(long, default_value = "")]
    traffic: String,
    /// How often each measurement is repeated
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Another hopguard to measure beside this build, such as the last release
    #[arg(long, value_name = "BINARY", value_parser = Program::rival)]
    against: Option<Program>,
    /// The depth of the ring that floods are pushed into. hopguard gives a NIC 4096
    #[arg(long, default_value_t = DEEPEST_RING, value_name = "FRAMES", value_parser = ring_depth)]
    ring: usize,
    /// How long the soak's flood lasts
    #[arg(long, default_value_t = 600, value_name = "SECONDS")]
    soak: u64,
    /// Put the tables in this page, between its markers, and the chart beside it
    #[arg(long, value_name = "PAGE", conflicts_with = "traffic")]
    write: Option<PathBuf>,
}

fn ring_depth(text: &str) -> Result<usize, String> {
    let depth =
        text.parse().ok().filter(|depth: &usize| depth.is_power_of_two() && (256..=DEEPEST_RING).contains(depth));
    depth.ok_or_else(|| format!("choose a power of two from 256 to {DEEPEST_RING}"))
}

impl Args {
    fn runs(&self, part: Part) -> bool {
        let is_implied = self.parts.is_empty() && (self.traffic.is_empty() || part.has_kinds_of_traffic());
        (is_implied || self.parts.contains(&part)) && !self.skip.contains(&part)
    }

    fn wants(&self, traffic: &str) -> bool {
        traffic.contains(&self.traffic)
    }

    /// This build, then any other.
    fn programs(&self) -> impl Iterator<Item = &Program> {
        [&Program::Ours].into_iter().chain(&self.against)
    }
}

fn main() {
    let args = Args::parse();
    let machine = setting::machine();
    println!("{machine}");
    for part in Part::value_variants().iter().filter(|part| args.runs(**part)) {
        let began = Instant::now();
        let table = match part {
            Part::Pushed => pushed::compare(&args),
            Part::Throughput => {
                let rows = throughput::by_traffic(&args);
                if let Some(page) = &args.write {
                    fs::write(page.with_extension("svg"), chart::draw(&rows)).expect("a writable chart");
                }
                throughput::table(&rows)
            }
            Part::Forwarded => forwarded::compare(&args),
            Part::Unknown => unknown::compare(&args),
            Part::Costly => costly::compare(&args),
            Part::Scale => scale::compare(&args),
            Part::Classifier => classifier::compare(&args),
            Part::Kernel => kernel::compare(&args),
            Part::Latency => service::latency(&args),
            Part::Adjacent => adjacent::latency(&args),
            Part::Watching => service::watching(&args),
            Part::Lab => lab::compare(),
            Part::Matrix => matrix::compare(&args),
            Part::Restart => restart::compare(&args),
            Part::WayBack => way_back::compare(&args),
            Part::Memory => memory::compare(&args),
            Part::Soak => service::soak(&args),
        };
        let name = part.to_possible_value().expect("a name").get_name().to_owned();
        println!("\n{name}, in {} s\n\n{table}", began.elapsed().as_secs());
        if let Some(page) = &args.write {
            replace(page, &name, &table);
            replace(page, "machine", &format!("{machine}\n"));
        }
    }
}

/// Replaces what lies between `<!-- NAME -->` and `<!-- end -->`. A table that the page lacks is only printed.
fn replace(page: &Path, name: &str, text: &str) {
    let old = fs::read_to_string(page).expect("the page");
    let marker = format!("<!-- {name} -->\n");
    let Some((before, rest)) = old.split_once(&marker) else { return };
    let after = &rest[rest.find("<!-- end -->").expect("an end marker")..];
    fs::write(page, format!("{before}{marker}{text}{after}")).expect("a writable page");
}
