//! Contenders on one core.
//!
//! They take turns in short slices, so that each round sees the same neighbours, and rates are per second
//! of the polling thread's CPU time, so that time stolen by a hypervisor does not count.

use std::thread::sleep;
use std::time::Duration;

use hopguard_tests::{Guard, Process};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::samples::Samples;

const SLICE: Duration = Duration::from_millis(80);
const SLICES: usize = 5;

/// Something that polls a port, paused except during its turns.
pub trait Contender {
    fn process(&mut self) -> &mut Process;
    /// Frames received so far. It is running while this is called.
    fn received(&mut self) -> u64;

    /// Ends it, and gives its summary if it has one.
    fn finish(self: Box<Self>) -> Value {
        Value::Null
    }
}

impl Contender for Guard {
    fn process(&mut self) -> &mut Process {
        &mut self.process
    }

    fn received(&mut self) -> u64 {
        self.counter("/received")
    }

    fn finish(mut self: Box<Self>) -> Value {
        self.stop()
    }
}

pub fn paused<C: Contender>(mut contender: C) -> C {
    sleep(SLICE);
    contender.process().signal(Signal::SIGSTOP);
    contender
}

/// Millions of packets a second for each contender.
pub fn race<const N: usize>(mut contenders: [&mut dyn Contender; N], rounds: u32) -> [Samples; N] {
    let mut rates = [(); N].map(|()| Samples::default());
    // Paused, a thread's CPU time is exact.
    let turn = |contender: &mut dyn Contender, counts: bool| {
        contender.process().signal(Signal::SIGCONT);
        sleep(SLICE);
        let received = if counts { contender.received() } else { 0 };
        contender.process().signal(Signal::SIGSTOP);
        sleep(Duration::from_millis(2));
        (received, contender.process().cpu_time("worker"))
    };
    let mut before: Vec<_> = contenders.iter_mut().map(|contender| turn(*contender, true)).collect();
    for _ in 0..rounds {
        for _ in 1..SLICES {
            contenders.iter_mut().for_each(|contender| _ = turn(*contender, false));
        }
        for ((contender, before), rates) in contenders.iter_mut().zip(&mut before).zip(&mut rates) {
            let now = turn(*contender, true);
            rates.0.push((now.0 - before.0) as f64 / (now.1 - before.1).as_secs_f64() / 1e6);
            *before = now;
        }
    }
    contenders.iter_mut().for_each(|contender| contender.process().signal(Signal::SIGCONT));
    rates
}

/// Starts a contender, paused.
pub type Start<'a> = &'a dyn Fn() -> Box<dyn Contender>;

/// The same with new processes for each round, since one can be a tenth slower than its twin for as long as
/// it lives. A different one goes first each time. Also gives the summaries of the last round.
pub fn race_afresh<const N: usize>(starts: [Start<'_>; N], rounds: u32) -> ([Samples; N], [Value; N]) {
    let (mut rates, mut summaries) = ([(); N].map(|()| Samples::default()), [const { Value::Null }; N]);
    for round in 0..rounds as usize {
        let order: [usize; N] = std::array::from_fn(|at| (at + round) % N);
        let mut contenders = order.map(|which| starts[which]());
        let measured = race(contenders.each_mut().map(|contender| &mut **contender as &mut dyn Contender), 1);
        for ((which, contender), rate) in order.into_iter().zip(contenders).zip(measured) {
            rates[which].0.extend(rate.0);
            summaries[which] = contender.finish();
        }
    }
    (rates, summaries)
}
