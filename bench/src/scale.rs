//! A spoofed flood over tables of three sizes.
//!
//! Each size has a loop of 102,400 frames, which slows the driver itself. The reload is timed under that flood.

use std::time::Instant;

use hopguard_gtsm::Table;
use hopguard_traffic::Mix;

use crate::Args;
use crate::case::{Case, Fate};
use crate::program::Program;
use crate::race::{Contender, paused, race};
use crate::samples::{self, Samples};
use crate::setting::{self, LOOP_FRAMES, Peers};

const SIZES: [usize; 3] = [10, 10_000, 100_000];

/// Every table gets a loop of the same length, long enough to visit all of the largest.
pub fn compare(args: &Args) -> String {
    let mut rows = Vec::new();
    for (family, peers, mix) in [("IPv4", Peers::V4, Mix::SpoofedV4), ("IPv6", Peers::V6, Mix::SpoofedV6)] {
        let mut loads = Vec::new();
        let mut contenders = SIZES.map(|size| {
            let sessions = setting::sessions(peers, size);
            let config = setting::parse(&sessions);
            let frames = setting::frames(&config, &[mix], 10 * LOOP_FRAMES);
            let case = Case::new(family, sessions, &frames, Fate::Dropped("dangerous"));
            let hopguard = case.start(&Program::Ours, &case.config(&Program::Ours, ""));
            let reload = |_| {
                let began = Instant::now();
                hopguard_tests::succeed(&mut hopguard.guard.command(&["reload"]));
                began.elapsed().as_secs_f64()
            };
            loads.push((
                Samples((0..args.rounds).map(reload).collect()),
                Table::new(config.rules).lookup_bytes() / size,
            ));
            Box::new(paused(hopguard)) as Box<dyn Contender>
        });
        let scores = race(&mut contenders, args.rounds);
        contenders.into_iter().for_each(|contender| drop(contender.finish()));
        for ((size, score), (load, bytes)) in SIZES.iter().zip(&scores).zip(loads) {
            rows.push(vec![
                format!("{size} {family}"),
                score.rate.to_string(),
                format!("{:.2}", score.rate.over(&scores[0].rate)),
                format!("{load:.2}"),
                bytes.to_string(),
            ]);
        }
    }
    samples::table(&["sessions", "Mpps", "÷ 10 sessions", "reload, seconds", "lookup bytes a session"], rows)
}
