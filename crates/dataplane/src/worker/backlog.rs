//! Whether a worker is losing ground to its RX queue.

/// A NIC is asked whether this many frames are waiting, which leaves room to catch up.
pub(super) const DEEP: u16 = 1024;
/// Some drivers never return more than this at once.
pub(super) const FULL_BURST: usize = 32;
/// No virtual device's queue is this long, so only lasting overload gives so many frames without a pause.
const UNBROKEN: usize = 16_384;
/// Once that has happened, this many will do for a second.
const UNBROKEN_AGAIN: usize = 256;
const WARY_NANOSECONDS: u64 = 1_000_000_000;

/// The estimate for a driver that cannot tell how full its queue is.
#[derive(Default)]
pub(crate) struct Backlog {
    /// Frames received since the queue last ran dry.
    unbroken: usize,
    wary_until: u64,
}

impl Backlog {
    #[inline]
    pub(super) fn note(&mut self, received: usize) {
        self.unbroken = if received < FULL_BURST { 0 } else { self.unbroken.saturating_add(received) };
    }

    pub(super) fn is_growing(&mut self, now: u64) -> bool {
        let is_growing = self.unbroken >= if now < self.wary_until { UNBROKEN_AGAIN } else { UNBROKEN };
        if is_growing {
            self.wary_until = now + WARY_NANOSECONDS;
        }
        is_growing
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(backlog: &mut Backlog, frames: usize, now: u64) -> bool {
        backlog.note(1);
        (0..frames / 64).for_each(|_| backlog.note(64));
        backlog.is_growing(now)
    }

    #[test]
    fn catching_up_on_a_full_queue_is_not_overload() {
        let mut backlog = Backlog::default();
        assert!((0..100).all(|now| !after(&mut backlog, 8192, now)));
    }

    #[test]
    fn a_flood_that_pauses_is_known_again_at_once_and_later_forgotten() {
        let mut backlog = Backlog::default();
        assert!(after(&mut backlog, 20_000, 0));
        assert!(!after(&mut backlog, 0, 1));
        assert!(after(&mut backlog, 256, 2));
        assert!(!after(&mut backlog, 256, 2 + WARY_NANOSECONDS));
    }
}
