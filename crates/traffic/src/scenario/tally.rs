//! Counting honest frames where they arrive.

use super::Honest;

/// What has reached the router of each honest kind.
#[derive(Clone, Debug, Default)]
pub struct Tally([Arrivals; Honest::ALL.len()]);

#[derive(Clone, Copy, Debug, Default)]
struct Arrivals {
    count: u64,
    last: Option<u32>,
    out_of_order: bool,
    most_late: u32,
}

impl Tally {
    /// Counts `frame` if it is honest.
    pub fn note(&mut self, frame: &[u8]) {
        let Some((kind, sequence)) = Honest::of(frame) else { return };
        let newest = self.0.iter().filter_map(|arrivals| arrivals.last).max().unwrap_or(0);
        let arrivals = &mut self.0[kind as usize];
        arrivals.most_late = arrivals.most_late.max(newest.saturating_sub(sequence));
        arrivals.count += 1;
        arrivals.out_of_order |= arrivals.last.replace(sequence) >= Some(sequence);
    }

    pub fn arrived(&self, kind: Honest) -> u64 {
        self.0[kind as usize].count
    }

    /// The most that a frame's sequence number was behind that of any honest frame that came before it.
    #[doc(hidden)]
    pub fn most_late(&self, kind: Honest) -> u32 {
        self.0[kind as usize].most_late
    }

    /// Whether each had a higher sequence number than the one before.
    pub fn is_in_order(&self, kind: Honest) -> bool {
        !self.0[kind as usize].out_of_order
    }
}

#[cfg(test)]
mod tests {
    use hopguard_packet::Family;

    use super::*;
    use crate::scenario::Flood;

    fn tally(frames: impl IntoIterator<Item = Vec<u8>>) -> Tally {
        let mut tally = Tally::default();
        frames.into_iter().for_each(|frame| tally.note(&frame));
        tally
    }

    #[test]
    fn each_honest_frame_is_counted_as_its_own_kind_and_no_flood_is() {
        for family in [Family::V4, Family::V6] {
            let honest = Honest::ALL.iter().map(|kind| kind.frame(family, 0));
            let tally = tally(honest.chain(Flood::frames(Flood::ALL, family).take(10_000)));
            assert!(Honest::ALL.iter().all(|kind| tally.arrived(*kind) == 1), "{tally:?}");
        }
    }

    #[test]
    fn a_gap_keeps_the_order_and_a_swap_or_a_repeat_does_not() {
        let is_in_order = |numbers: [u32; 3]| {
            tally(numbers.map(|number| Honest::Ssh.frame(Family::V4, number))).is_in_order(Honest::Ssh)
        };
        assert_eq!([[0, 1, 70_000], [0, 2, 1], [0, 1, 1]].map(is_in_order), [true, false, false]);
    }
}
