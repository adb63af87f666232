//! How much time a worker may give to costly frames that a remote sender could have made.
//!
//! It has all the time that the wire leaves, and a sixteenth of the rest.

use dpdk::Clock;

/// While the wire keeps a worker busy, one part in this many of its time still goes to costly frames.
const PARTS: u64 = 16;
/// The most that can be saved up. A flood can delay the wire by no more, from its first frame on.
const SAVINGS_NANOSECONDS: i64 = 16_000;
/// A worker that was kept from its core this long finds its queue full without any flood.
const PAUSE_NANOSECONDS: u64 = 1_000_000;
/// After a pause, a worker may spend half its length on costly frames, up to this many nanoseconds.
const MOST_AFTER_PAUSE: u64 = 2_000_000;
/// A pause earns nothing within this long of frames having waited unread, since it may be in a flood.
const WARY_NANOSECONDS: u64 = 1_000_000_000;

pub(crate) struct SpareTime {
    clock: Clock,
    budget: Budget,
    /// Since when it has been reading costly frames while the wire has more.
    spending_since: Option<u64>,
}

impl SpareTime {
    pub(crate) fn new(clock: Clock) -> Self {
        Self { clock, budget: Budget::default(), spending_since: None }
    }

    /// Starts a round.
    #[inline]
    pub(super) fn earn(&mut self, now: u64) {
        self.budget.earn(now);
    }

    /// Whether costly frames may be read from now until [`Self::end`]. That `is_free` when the wire has nothing more.
    #[inline]
    pub(super) fn begin(&mut self, is_free: bool) -> bool {
        let spends = !is_free && self.budget.credit > 0;
        if spends {
            self.spending_since.get_or_insert_with(|| self.clock.nanoseconds());
        }
        is_free || spends
    }

    #[inline]
    pub(super) fn end(&mut self) {
        if let Some(since) = self.spending_since.take() {
            // Anything longer was a pause.
            self.budget.credit -= self.clock.nanoseconds().saturating_sub(since).min(PAUSE_NANOSECONDS / PARTS) as i64;
        }
    }

    /// Frames are waiting unread.
    #[inline]
    pub(super) fn note_waiting(&mut self, now: u64) {
        self.budget.wary_until = now + WARY_NANOSECONDS;
    }
}

#[derive(Default)]
struct Budget {
    /// The nanoseconds that may still be spent.
    credit: i64,
    latest_round: u64,
    wary_until: u64,
}

impl Budget {
    #[inline]
    fn earn(&mut self, now: u64) {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.latest_round, now));
        self.credit = if elapsed >= PAUSE_NANOSECONDS && now >= self.wary_until {
            (elapsed / 2).min(MOST_AFTER_PAUSE) as i64
        } else if self.credit > SAVINGS_NANOSECONDS {
            // What a pause gave runs out whether or not it is used.
            (self.credit - (elapsed / 4) as i64).max(SAVINGS_NANOSECONDS)
        } else {
            (self.credit + (elapsed / PARTS) as i64).min(SAVINGS_NANOSECONDS)
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The time spent on costly frames in `length` of rounds that take 1 µs, and 4 µs more when they read some.
    fn spent(budget: &mut Budget, length: u64) -> u64 {
        let (mut now, mut spent) = (budget.latest_round, 0);
        let end = now + length;
        while now < end {
            budget.earn(now);
            let cost = if budget.credit > 0 { 4000 } else { 0 };
            (budget.credit, spent, now) = (budget.credit - cost as i64, spent + cost, now + 1000 + cost);
        }
        spent
    }

    #[test]
    fn a_flood_gets_a_sixteenth_of_the_time() {
        let share = spent(&mut Budget::default(), 100_000_000) as f64 / 1e8;
        assert!((0.06..0.065).contains(&share), "{share}");
    }

    #[test]
    fn a_quiet_hour_saves_up_little_for_a_floods_first_frames() {
        let mut budget = Budget::default();
        (0..3_600_000_000_000).step_by(900_000).for_each(|now| budget.earn(now));
        assert!((16_000..30_000).contains(&spent(&mut budget, 100_000)));
    }

    #[test]
    fn a_pause_gives_time_to_catch_up_except_in_a_flood() {
        for (wary_until, expected) in [(0, 1_000_000..2_200_000), (WARY_NANOSECONDS, 0..200_000)] {
            let mut budget = Budget { wary_until, ..Budget::default() };
            budget.earn(4_000_000);
            assert!(expected.contains(&spent(&mut budget, 2_000_000)), "{wary_until}");
        }
    }
}
