//! The highest rate at which nothing is lost, after RFC 2544 §26.1.
//!
//! A shared machine takes a core away for milliseconds now and then, which fills any ring at these rates. That
//! can fail a trial but never pass one, so trials are short and a rate gets several attempts.

use hopguard_tests::pushed::{Outcome, Trial};

/// So many times the ring's depth, which can therefore hide an excess of no more than 3%.
const RINGS_A_TRIAL: u64 = 32;
const ATTEMPTS: usize = 3;
/// The search ends when a rate that passed is this near to one that failed, or after so many steps.
const NEAR: f64 = 0.95;
const MOST_STEPS: usize = 8;
/// A slow flood gets fewer frames rather than longer trials. The two together set the lowest rate that is tried.
const LONGEST_SECONDS: f64 = 0.25;
const FEWEST_RINGS: u64 = 8;

pub struct Found {
    /// Frames a second, as offered in the fastest trial that lost nothing. Zero if every trial lost some.
    pub rate: f64,
    /// The source fell behind before the guard did, so the true rate is higher.
    pub is_sources_limit: bool,
}

/// Whether the source came near enough to the rate that it was asked for.
pub fn kept_pace(outcome: &Outcome, rate: f64) -> bool {
    outcome.rate() >= 0.9 * rate
}

pub fn zero_loss_rate(flood: usize, ring: usize, mut run: impl FnMut(Trial) -> Outcome) -> Found {
    let ring = ring as u64;
    let lowest = (FEWEST_RINGS * ring) as f64 / LONGEST_SECONDS;
    let flat_out = run(Trial::steady(flood, Trial::FLAT_OUT, RINGS_A_TRIAL * ring));
    // How fast a full ring is emptied is only a first guess.
    let mut rate = (flat_out.offered - flat_out.refused).saturating_sub(ring) as f64 / flat_out.seconds;
    let (mut passed, mut failed) = (0.0_f64, f64::INFINITY);
    let mut found = Found { rate: 0.0, is_sources_limit: false };
    for _ in 0..MOST_STEPS {
        rate = rate.max(lowest);
        let frames = ((rate * LONGEST_SECONDS) as u64).min(RINGS_A_TRIAL * ring);
        let trial = Trial { stops_at_loss: true, ..Trial::steady(flood, rate, frames) };
        let mut has_lost = false;
        let passes = (0..ATTEMPTS).map(|_| run(trial)).any(|outcome| {
            has_lost |= !outcome.is_lossless();
            found.rate = found.rate.max(if outcome.is_lossless() { outcome.rate() } else { 0.0 });
            outcome.is_lossless() && kept_pace(&outcome, rate)
        });
        if passes {
            passed = rate;
        } else {
            (failed, found.is_sources_limit) = (rate, !has_lost);
        }
        if passed.max(lowest) >= NEAR * failed {
            break;
        }
        rate = ((passed + failed) / 2.0).min(1.25 * rate);
    }
    found
}
