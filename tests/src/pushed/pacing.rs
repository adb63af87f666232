//! The running of one trial.

use std::thread;
use std::time::{Duration, Instant};

use hopguard_packet::BURST;

use super::memif::{Memif, Stored};
use super::probes::Probes;
use super::{Outcome, Trial};
use crate::PATIENCE;

/// 10,000 a second, which is well within an adjacent session's share of any router in the benchmark.
const PROBE_SECONDS: f64 = 100e-6;
const SWEEP_INTERVAL: Duration = Duration::from_millis(1);
/// The most frames that are made up for after this thread has lost its core. More would be a burst that no
/// wire at this rate could carry, so the pulse runs late instead, and its measured rate shows that.
const MOST_OWED: f64 = 1024.0;

pub struct Run<'a> {
    pub trial: Trial,
    pub flood: &'a [Stored],
    pub probes: Probes,
    pub wire: &'a mut Memif,
    pub router: &'a mut Memif,
    pub outcome: Outcome,
}

impl Run<'_> {
    pub fn finish(mut self) -> Outcome {
        for pulse in 0..self.trial.pulses {
            self.wait(if pulse == 0 { Duration::ZERO } else { self.trial.gap });
            self.pulse();
        }
        let offered = self.probes.offered();
        self.sweep();
        Outcome { probes_offered: offered as u64, delays: self.probes.delays(0..offered), ..self.outcome }
    }

    fn pulse(&mut self) {
        let (began, interval, mut bursts) = (Instant::now(), 1.0 / self.trial.rate, self.flood.chunks(BURST).cycle());
        let (mut left, mut burst_due, mut probe_due) = (self.trial.frames as usize, 0.0, 0.0);
        while left != 0 && !(self.trial.stops_at_loss && self.outcome.refused != 0) {
            let now = began.elapsed().as_secs_f64();
            if now >= probe_due {
                let is_taken = self.probes.offer(self.wire);
                self.count(1, is_taken.into());
                self.outcome.probes_refused += u64::from(!is_taken);
                probe_due = now + PROBE_SECONDS;
            }
            if now >= burst_due {
                let burst = bursts.next().expect("a flood");
                let burst = &burst[..left.min(burst.len())];
                let taken = self.wire.send_stored(burst);
                self.count(burst.len(), taken);
                left -= burst.len();
                burst_due = f64::max(burst_due, now - MOST_OWED * interval) + burst.len() as f64 * interval;
            }
            self.probes.collect(self.router);
        }
        self.outcome.seconds += began.elapsed().as_secs_f64();
    }

    fn count(&mut self, offered: usize, taken: usize) {
        self.outcome.offered += offered as u64;
        self.outcome.refused += (offered - taken) as u64;
    }

    fn wait(&mut self, length: Duration) {
        let began = Instant::now();
        while began.elapsed() < length {
            self.probes.collect(self.router);
            thread::yield_now();
        }
    }

    /// An adjacent session keeps its order, so once a later probe is through, the missing ones are lost and
    /// not merely late. No timeout decides that.
    fn sweep(&mut self) {
        let (first, began) = (self.probes.offered(), Instant::now());
        while !self.probes.has_arrived_from(first) {
            assert!(began.elapsed() < PATIENCE, "no Trusted frame gets through");
            self.outcome.sweepers += u64::from(self.probes.offer(self.wire));
            self.wait(SWEEP_INTERVAL);
        }
    }
}
