//! Every honest kind beside every flood, under each of hopguard's settings and under hand-tuned nftables.

mod nftables;

use hopguard_packet::Family;
use hopguard_tests::{Outcome, Rates, Trial};
use hopguard_traffic::scenario::{Flood, Honest};

use crate::Args;
use crate::samples::{self, Samples};

/// What guards the router.
#[derive(Clone, Copy)]
enum Defence {
    OneWorker(Rates),
    /// The second worker has a Dangerous flood, which takes no share: a looped queue cannot be empty.
    OneOfTwoWorkers(Rates),
    Nftables,
}

const DEFENCES: [(&str, Defence); 5] = [
    ("all rates", Defence::OneWorker(Rates::All)),
    ("only `total`", Defence::OneWorker(Rates::TotalOnly)),
    ("no rates", Defence::OneWorker(Rates::None)),
    ("two workers", Defence::OneOfTwoWorkers(Rates::TotalOnly)),
    ("nftables", Defence::Nftables),
];

impl Defence {
    fn meet(self, floods: &[Flood], family: Family) -> Outcome {
        match self {
            Self::OneWorker(rates) => Trial { family, rates, queues: &[floods] }.run(),
            Self::OneOfTwoWorkers(rates) => Trial { family, rates, queues: &[floods, &[Flood::SpoofedAdjacent]] }.run(),
            Self::Nftables => nftables::trial(floods, family),
        }
    }
}

/// A flood's outcomes under one defence, in IPv4 and IPv6.
type Cell = [Outcome; 2];

pub fn compare(args: &Args) -> String {
    let alone = Flood::ALL.chunks(1).map(|flood| (flood[0].name(), flood));
    let floods = alone.chain([("the first ten at once", Flood::COMMON)]);
    let row = |(name, floods)| {
        (name, DEFENCES.map(|(_, defence)| [Family::V4, Family::V6].map(|family| defence.meet(floods, family))))
    };
    let rows: Vec<_> = floods.filter(|(name, _)| name.contains(&args.traffic)).map(row).collect();
    if rows.is_empty() {
        return String::new();
    }
    let by_flood = rows.iter().map(|(name, cells)| line(name, cells.iter().map(worst)));
    let columns: Vec<Vec<&Outcome>> =
        (0..DEFENCES.len()).map(|column| rows.iter().flat_map(|(_, cells)| &cells[column]).collect()).collect();
    let in_all = |name, sum_up: fn(&[&Outcome]) -> String| line(name, columns.iter().map(|column| sum_up(column)));
    let totals = [
        in_all("**pairs that survive**", survivors),
        in_all("flood, Mpps", flood_rate),
        in_all("most to the router, kpps", router_rate),
    ];
    let heading: Vec<&str> = ["worst honest kind beside"].into_iter().chain(DEFENCES.map(|(name, _)| name)).collect();
    samples::table(&heading, by_flood.chain(totals))
}

fn line(name: &str, cells: impl Iterator<Item = String>) -> Vec<String> {
    [name.to_owned()].into_iter().chain(cells).collect()
}

/// The lowest share that any kind got in either family, or in bold what failed.
fn worst(cell: &Cell) -> String {
    let faults = |(version, outcome): (u8, &Outcome)| {
        let faults = outcome.faults();
        (!faults.is_empty()).then(|| format!("**IPv{version}: {}**", faults.join(", ")))
    };
    let faults: Vec<String> = [4, 6].into_iter().zip(cell).filter_map(faults).collect();
    if !faults.is_empty() {
        return faults.join("; ");
    }
    let shares = cell.iter().flat_map(|outcome| Honest::ALL.iter().map(|kind| outcome.share(*kind)));
    format!("{}%", (1000.0 * shares.fold(1.0, f64::min)).round() / 10.0)
}

fn survivors(column: &[&Outcome]) -> String {
    let pairs = column.len() * Honest::ALL.len();
    format!("{} of {pairs}", pairs - column.iter().map(|outcome| outcome.starved().len()).sum::<usize>())
}

fn flood_rate(column: &[&Outcome]) -> String {
    Samples(column.iter().map(|outcome| outcome.offered as f64 / outcome.seconds / 1e6).collect()).to_string()
}

fn router_rate(column: &[&Outcome]) -> String {
    let rates = column.iter().map(|outcome| outcome.delivered as f64 / outcome.seconds / 1e3);
    format!("{:.0}", rates.fold(0.0, f64::max))
}
