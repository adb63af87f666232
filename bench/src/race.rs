//! Contenders on the same cores.
//!
//! They take turns in short slices, so that each round sees the same neighbours, and rates are per second
//! of CPU time, so that time stolen by a hypervisor does not count.

use std::thread::{self, sleep};
use std::time::Duration;

use hopguard_tests::Process;
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::samples::Samples;

const SLICE: Duration = Duration::from_millis(40);
const SLICES: usize = 8;

/// Something that polls a port, paused except during its turns.
pub trait Contender: Send {
    fn process(&mut self) -> &mut Process;
    /// The frames that it has credit for so far. It is running while this is called.
    fn frames(&mut self) -> u64;
    /// Ends it, checks its work, and gives its summary if it has one.
    fn finish(self: Box<Self>) -> Value;
}

pub fn paused<C: Contender>(mut contender: C) -> C {
    sleep(SLICE);
    contender.process().signal(Signal::SIGSTOP);
    contender
}

/// One contender's rounds.
#[derive(Clone, Default)]
pub struct Score {
    /// Millions of frames for each second of its busier thread, which is what bounds it.
    pub rate: Samples,
    /// Millions of frames for each second of the worker and the scheduler together.
    pub rate_a_core: Samples,
    pub summaries: Vec<Value>,
}

#[derive(Clone, Copy)]
struct Reading {
    frames: u64,
    cpu_times: [Duration; 2],
}

impl Score {
    fn add(&mut self, before: Reading, now: Reading) {
        let millions = (now.frames - before.frames) as f64 / 1e6;
        let [worker, scheduler] = [0, 1].map(|at| (now.cpu_times[at] - before.cpu_times[at]).as_secs_f64());
        assert!(millions > 0.0, "a contender moved no frames");
        self.rate.0.push(millions / worker.max(scheduler));
        self.rate_a_core.0.push(millions / (worker + scheduler));
    }
}

/// Runs it for a slice, and asks it `question` before pausing it again.
fn turn<T>(contender: &mut dyn Contender, question: impl FnOnce(&mut dyn Contender) -> T) -> T {
    contender.process().signal(Signal::SIGCONT);
    sleep(SLICE);
    let answer = question(contender);
    contender.process().signal(Signal::SIGSTOP);
    sleep(Duration::from_millis(2));
    answer
}

fn counted_turn(contender: &mut dyn Contender) -> Reading {
    let frames = turn(contender, |contender| contender.frames());
    // Paused, a thread's CPU time is exact.
    Reading { frames, cpu_times: ["worker", "scheduler"].map(|thread| contender.process().cpu_time(thread)) }
}

/// Leaves them all running.
pub fn race(contenders: &mut [Box<dyn Contender>], rounds: u32) -> Vec<Score> {
    let mut scores = vec![Score::default(); contenders.len()];
    let mut before: Vec<Reading> = contenders.iter_mut().map(|contender| counted_turn(&mut **contender)).collect();
    for _ in 0..rounds {
        for _ in 1..SLICES {
            contenders.iter_mut().for_each(|contender| turn(&mut **contender, |_| ()));
        }
        for ((contender, before), score) in contenders.iter_mut().zip(&mut before).zip(&mut scores) {
            let now = counted_turn(&mut **contender);
            score.add(std::mem::replace(before, now), now);
        }
    }
    contenders.iter_mut().for_each(|contender| contender.process().signal(Signal::SIGCONT));
    scores
}

/// Starts a contender, paused.
pub type Start<'a> = Box<dyn Fn() -> Box<dyn Contender> + Sync + 'a>;

/// A race with new processes for each round, since one can be a tenth slower than its twin for as long as
/// it lives. A different one goes first each time. A `rival` joins in if there is one.
pub fn race_afresh<const N: usize>(
    starts: [Start<'_>; N],
    rival: Option<Start<'_>>,
    rounds: u32,
) -> ([Score; N], Option<Score>) {
    let starts: Vec<&Start<'_>> = starts.iter().chain(&rival).collect();
    let mut scores = vec![Score::default(); starts.len()];
    for round in 0..rounds as usize {
        let order = || (0..starts.len()).map(|at| (at + round) % starts.len());
        let mut contenders = at_once(order(), |which| starts[which]());
        let measured = race(&mut contenders, 1);
        for ((which, measured), summary) in order().zip(measured).zip(at_once(contenders, Contender::finish)) {
            scores[which].rate.0.extend(measured.rate.0);
            scores[which].rate_a_core.0.extend(measured.rate_a_core.0);
            scores[which].summaries.push(summary);
        }
    }
    let mut scores = scores.into_iter();
    (std::array::from_fn(|_| scores.next().expect("a score each")), scores.next())
}

/// Starting and stopping are mostly waiting, and would otherwise take longer than the race.
fn at_once<T: Send, U: Send>(items: impl IntoIterator<Item = T>, work: impl Fn(T) -> U + Sync) -> Vec<U> {
    thread::scope(|scope| {
        let threads: Vec<_> = items.into_iter().map(|item| scope.spawn(|| work(item))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a contender")).collect()
    })
}
