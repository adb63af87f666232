//! Floods pushed into a ring that can overflow, each beside a plain one in the same process.

use std::time::Duration;

use hopguard_tests::pushed::{Outcome, Trial};

use crate::floods::{self, FLOODS, Flood};
use crate::program::Program;
use crate::rig::Rig;
use crate::samples::{self, Samples};
use crate::search::{Found, kept_pace, zero_loss_rate};
use crate::{Args, adverse};

/// The places of the two loops in the pusher.
const COSTLY: usize = 0;
const PLAIN: usize = 1;

const RINGS_FROM_COLD: u64 = 16;
/// A pulse must be longer than the ring, or nothing could be lost.
const RINGS_A_PULSE: u64 = 4;
const PULSES: u32 = 4;
const GAP: Duration = Duration::from_millis(10);

struct Contest<'a> {
    args: &'a Args,
    program: &'a Program,
    sessions: String,
    loops: [Vec<Vec<u8>>; 2],
}

impl<'a> Contest<'a> {
    fn new(args: &'a Args, program: &'a Program, flood: &Flood) -> Self {
        let frames = flood.frames();
        let plain = floods::plain(frames.iter().map(Vec::len));
        Self { args, program, sessions: adverse::sessions(), loops: [frames, plain] }
    }

    fn rig(&self) -> Rig {
        Rig::start(self.program, &self.sessions, self.args.ring, &self.loops)
    }

    /// For the costly flood and for the plain one, in turns.
    fn search(&self) -> [Vec<Found>; 2] {
        let (mut rig, mut found) = (self.rig(), <[Vec<Found>; 2]>::default());
        for flood in (0..self.args.rounds).flat_map(|_| [COSTLY, PLAIN]) {
            found[flood].push(zero_loss_rate(flood, self.args.ring, |trial| rig.run(trial)));
        }
        rig.stop();
        found
    }

    /// With a new process for each round, and no second attempts: the costly flood as the first frames that
    /// it ever sees, the same in pulses, and both again with the plain flood.
    fn trials(&self, rate: f64) -> [Vec<Outcome>; 4] {
        let ring = self.args.ring as u64;
        let steady = |flood| Trial::steady(flood, rate, RINGS_FROM_COLD * ring);
        let pulsed = |flood| Trial { frames: RINGS_A_PULSE * ring, pulses: PULSES, gap: GAP, ..steady(flood) };
        let mut outcomes = <[Vec<Outcome>; 4]>::default();
        for _ in 0..self.args.rounds {
            let mut rig = self.rig();
            let trials = [steady(COSTLY), pulsed(COSTLY), steady(PLAIN), pulsed(PLAIN)];
            outcomes.iter_mut().zip(trials).for_each(|(outcomes, trial)| outcomes.push(rig.run(trial)));
            rig.stop();
        }
        outcomes
    }
}

fn millions(rates: impl Iterator<Item = f64>) -> Samples {
    Samples(rates.map(|rate| rate / 1e6).collect())
}

/// Marked as a lower bound if most searches ended at the source's limit.
fn zero_loss(found: &[Found]) -> (Samples, String) {
    let rates = millions(found.iter().map(|found| found.rate));
    let is_bound = 2 * found.iter().filter(|found| found.is_sources_limit).count() > found.len();
    let cell = format!("{}{rates}", if is_bound { "≥ " } else { "" });
    (rates, cell)
}

/// A trial that lost nothing proves nothing if the source fell behind, so it is left out.
fn losses(outcomes: &[Outcome], rate: f64) -> String {
    let valid: Vec<_> = outcomes.iter().filter(|outcome| !outcome.is_lossless() || kept_pace(outcome, rate)).collect();
    let clean = valid.iter().filter(|outcome| outcome.is_lossless()).count();
    let [lost, offered] = [Outcome::probes_lost, |outcome: &Outcome| outcome.probes_offered]
        .map(|count| valid.iter().map(|outcome| count(outcome)).sum::<u64>());
    format!("{lost} of {offered}; {clean}/{} clean", valid.len())
}

/// Two tables: the zero-loss rates, and what is lost at half of the plain flood's.
pub fn compare(args: &Args) -> String {
    let (mut searches, mut trials) = (Vec::new(), Vec::new());
    for flood in FLOODS.iter().filter(|flood| args.wants(flood.name)) {
        for program in args.programs() {
            let name = if program.is_ours() { flood.name.to_owned() } else { format!("the same, {}", program.name()) };
            let contest = Contest::new(args, program, flood);
            let [(costly, costly_cell), (plain, plain_cell)] = contest.search().map(|found| zero_loss(&found));
            assert!(plain.median() > 0.0, "even the plain flood is never free of loss; is the machine busy?");
            eprintln!("{name}: no loss at {costly_cell} Mpps, {:.2} of a plain flood", costly.over(&plain));
            searches.push(vec![name.clone(), costly_cell, plain_cell, format!("{:.2}", costly.over(&plain))]);

            let half = plain.median() * 1e6 / 2.0;
            let [cold, pulses, plain_steady, plain_pulses] = contest.trials(half);
            let cells = [cold, pulses, [plain_steady, plain_pulses].concat()].map(|outcomes| losses(&outcomes, half));
            trials.push([name, format!("{:.1}", half / 1e6)].into_iter().chain(cells).collect());
        }
    }
    let searches = samples::table(&["flood", "no loss up to, Mpps", "a plain flood", "÷ a plain flood"], searches);
    let trials = samples::table(
        &["flood", "pushed at, Mpps", "Trusted lost from a cold start", "in pulses", "under a plain flood"],
        trials,
    );
    format!("{searches}\n{trials}")
}
