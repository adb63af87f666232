//! What a link adds to the process, and whether senders add to that.

use std::thread::sleep;
use std::time::Duration;

use crate::case::Case;
use crate::program::Program;
use crate::{Args, samples, unknown};

/// Long enough for the flood to touch whatever was only reserved at the start.
const FLOOD: Duration = Duration::from_secs(2);

/// Resident, hugepages included.
fn mebibytes(case: &Case, program: &Program, links: usize) -> f64 {
    let mut config = case.config(program, "");
    let first = config[config.find("[[link]]").expect("a link")..].to_owned();
    config.extend((1..links).map(|link| first.replace("net_pcap", &format!("net_pcap{link}"))));
    let hopguard = case.start(program, &config);
    sleep(FLOOD);
    let kilobytes: u64 = ["VmRSS", "HugetlbPages"].iter().map(|field| hopguard.guard.process.kilobytes(field)).sum();
    hopguard.stop();
    kilobytes as f64 / 1024.0
}

pub fn compare(args: &Args) -> String {
    let (one, many) = (unknown::monotonous("one sender"), unknown::shuffled("random senders"));
    let measure = |program| {
        let [one, many, two_links] =
            [(&one, 1), (&many, 1), (&many, 2)].map(|(case, links)| mebibytes(case, program, links));
        (program.name(), [one, many, two_links - many])
    };
    let mut rows: Vec<(&str, [f64; 3])> = args.programs().map(measure).collect();
    if let [(_, ours), (_, theirs)] = rows[..] {
        rows.push(("the difference", [0, 1, 2].map(|at| ours[at] - theirs[at])));
    }
    let row = |(name, sizes): (&str, [f64; 3])| {
        [name.to_owned()].into_iter().chain(sizes.map(|size| format!("{size:.1}"))).collect()
    };
    samples::table(
        &["resident, MiB", "one link, one sender", "one link, random senders", "a second link adds"],
        rows.into_iter().map(row),
    )
}
