//! Token buckets in one word each.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Meters count in sixteenths of a nanosecond, so that high rates are not rounded.
const TICKS_PER_NANOSECOND: u64 = 16;
const TICKS_PER_SECOND: u64 = TICKS_PER_NANOSECOND * 1_000_000_000;
/// Time starts here, so that a new bucket is full.
const EPOCH: u64 = 1000 * TICKS_PER_SECOND;

/// A packet rate, and how many may pass at once after a pause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    /// Ticks per packet.
    interval: u64,
    burst: u32,
    per_second: u32,
}

impl Rate {
    /// A limit with no long queue in front of it: it lets 50 ms of traffic pass at once, or 64 packets, but never more than
    /// a second's worth.
    pub fn policing(per_second: u32) -> Self {
        Self::new(per_second, (per_second / 20).max(64).min(per_second))
    }

    /// A limit with queues in front of it, which needs only enough slack to cover a sleeping thread.
    pub fn shaping(per_second: u32) -> Self {
        Self::new(per_second, (per_second / 100).max(8))
    }

    fn new(per_second: u32, burst: u32) -> Self {
        Self { interval: TICKS_PER_SECOND / u64::from(per_second.max(1)), burst, per_second }
    }

    #[inline]
    pub fn burst(self) -> usize {
        self.burst as usize
    }

    #[inline]
    pub fn per_second(self) -> u32 {
        self.per_second
    }
}

/// The time at which a bucket was, or will be, empty.
#[derive(Default)]
pub struct Meter(AtomicU64);

impl Meter {
    /// Takes up to `wanted` tokens from a bucket that threads share. An empty one is only read, so
    /// a flood moves no cache line between workers.
    #[inline]
    pub fn take(&self, rate: Rate, now: u64, wanted: usize) -> usize {
        let mut taken = 0;
        let _ = self.0.fetch_update(Relaxed, Relaxed, |empty_at| {
            taken = tokens(rate, now, empty_at).min(wanted);
            (taken != 0).then(|| after(rate, now, empty_at, taken))
        });
        taken
    }

    #[inline]
    pub fn available(&self, rate: Rate, now: u64) -> usize {
        tokens(rate, now, self.0.load(Relaxed))
    }

    /// Takes `count` tokens, on credit if need be, from a bucket that threads share.
    pub fn borrow(&self, rate: Rate, now: u64, count: usize) {
        let _ = self.0.fetch_update(Relaxed, Relaxed, |empty_at| Some(after(rate, now, empty_at, count)));
    }

    /// Takes `count` tokens, on credit if need be, from a bucket that only this thread uses.
    #[inline]
    pub fn spend(&self, rate: Rate, now: u64, count: usize) {
        self.0.store(after(rate, now, self.0.load(Relaxed), count), Relaxed);
    }

    /// Spends one token, and returns the time at which it will have come if it is not there yet.
    #[inline]
    pub fn reserve(&self, rate: Rate, now: u64) -> Option<u64> {
        self.spend(rate, now, 1);
        let empty_at = self.0.load(Relaxed);
        (empty_at > ticks(now)).then(|| (empty_at - EPOCH).div_ceil(TICKS_PER_NANOSECOND))
    }
}

#[inline]
fn ticks(nanoseconds: u64) -> u64 {
    EPOCH + nanoseconds * TICKS_PER_NANOSECOND
}

#[inline]
fn tokens(rate: Rate, now: u64, empty_at: u64) -> usize {
    match ticks(now).saturating_sub(empty_at) {
        elapsed if elapsed < rate.interval => 0,
        elapsed => (elapsed / rate.interval).min(rate.burst.into()) as usize,
    }
}

#[inline]
fn after(rate: Rate, now: u64, empty_at: u64, count: usize) -> u64 {
    empty_at.max(ticks(now) - u64::from(rate.burst) * rate.interval) + count as u64 * rate.interval
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;

    fn passed_in_ten_seconds(per_second: u32) -> usize {
        let meter = Meter::default();
        (0..=10 * SECOND).step_by(100_000).map(|now| meter.take(Rate::policing(per_second), now, 1000)).sum()
    }

    #[test]
    fn a_flood_gets_the_rate_and_one_burst() {
        assert_eq!(passed_in_ten_seconds(1), 10 + 1);
        assert_eq!(passed_in_ten_seconds(100), 1000 + 64);
        assert_eq!(passed_in_ten_seconds(20_000), 200_000 + 1000);
    }

    #[test]
    fn a_rate_of_zero_passes_nothing() {
        assert_eq!(passed_in_ten_seconds(0), 0);
    }

    #[test]
    fn a_pause_saves_up_no_more_than_a_burst() {
        assert_eq!(Meter::default().take(Rate::policing(100), 3600 * SECOND, 1000), 64);
    }

    #[test]
    fn borrowed_tokens_are_paid_back_first() {
        let (meter, rate) = (Meter::default(), Rate::policing(100));
        meter.borrow(rate, 0, 164);
        assert_eq!(meter.available(rate, SECOND), 0);
        assert_eq!(meter.available(rate, SECOND + SECOND / 10), 10);
    }
}
