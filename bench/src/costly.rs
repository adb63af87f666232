//! The dearest floods beside a plain one, on a loop that saturates the worker.

use hopguard_tests::number;
use serde_json::Value;

use crate::case::{Case, Fate};
use crate::floods::{self, FLOODS, Flood};
use crate::program::Program;
use crate::race::race_afresh;
use crate::samples::{self, Samples};
use crate::{Args, adverse};

fn percent_unread(summary: &Value) -> f64 {
    100.0 * number(summary, "/reasons/overload") as f64 / number(summary, "/received") as f64
}

/// Each flood at the default, under which a saturated worker sheds it, and with every frame read.
pub fn compare(args: &Args) -> String {
    let measure = |flood: &Flood| {
        let frames = flood.frames();
        let case = Case::new(flood.name, adverse::sessions(), &frames, Fate::Shed(flood.classes));
        let control = floods::plain(frames.iter().map(Vec::len));
        let control = Case::new("the plain flood", adverse::sessions(), &control, Fate::Dropped("dangerous"));
        let ([shed, read, plain], rival) = race_afresh(
            [
                case.hopguard(&Program::Ours, ""),
                case.hopguard(&Program::Ours, "dpdk.overload = 'read'"),
                control.hopguard(&Program::Ours, ""),
            ],
            args.against.as_ref().map(|rival| case.hopguard(rival, "")),
            args.rounds,
        );
        eprintln!("{}: {:.2} of a plain flood", flood.name, shed.rate.over(&plain.rate));
        let cells = vec![
            flood.name.to_owned(),
            case.mean_length.to_string(),
            shed.rate.to_string(),
            format!("{:.2}", shed.rate.over(&plain.rate)),
            format!("{:.0}%", Samples(shed.summaries.iter().map(percent_unread).collect()).median()),
            format!("{:.2}", read.rate.over(&plain.rate)),
        ];
        (cells, rival.map(|rival| shed.rate.over(&rival.rate)))
    };
    samples::table_against(
        &["flood", "bytes", "Mpps", "÷ a plain flood", "left unread", "÷ a plain flood, all read"],
        FLOODS.iter().filter(|flood| args.wants(flood.name)).map(measure),
    )
}
