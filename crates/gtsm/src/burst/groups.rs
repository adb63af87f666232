//! A burst's verdicts, sorted into the few ways in which frames are handled.

use super::BURST;
use super::vector::{Mask, Vector};
use crate::Verdict;
use crate::classify::MALFORMED;

/// The frames whose verdicts differ only in session and TTL. A flood's burst is one group.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Group {
    /// The first one's.
    pub model: Verdict,
    /// A bit for each.
    pub frames: u64,
    pub count: usize,
}

pub(super) struct Groups {
    /// One more than can be used, since a group is written before it is known to have frames.
    groups: [Group; BURST + 1],
    count: usize,
}

impl Default for Groups {
    fn default() -> Self {
        Self { groups: [Group { model: MALFORMED, frames: 0, count: 0 }; _], count: 0 }
    }
}

impl Groups {
    #[inline]
    pub(super) fn as_slice(&self) -> &[Group] {
        &self.groups[..self.count]
    }

    /// Sorts the verdicts that `left` has a bit for. The last burst's groups keep their order, so that the
    /// branches of whoever handles them can be predicted.
    #[inline(always)]
    pub(super) fn sort<V: Vector>(&mut self, any: V, verdicts: &[Verdict; BURST], mut left: u64) {
        let mut kinds = [any; 8];
        for (at, kind) in kinds[..BURST / V::LANES].iter_mut().enumerate() {
            *kind = any.load_tails(&verdicts[at * V::LANES..]).left(8);
        }
        let first = |frames: u64| verdicts[frames.trailing_zeros() as usize % BURST];
        let (earlier, mut turn, mut count) = (self.count, 0, 0);
        while left != 0 {
            let model = if turn < earlier { self.groups[turn].model } else { first(left) };
            let mut frames = 0;
            for (at, kind) in kinds[..BURST / V::LANES].iter().enumerate() {
                frames |= u64::from(kind.is(model.tail() << 8).bits()) << (at * V::LANES);
            }
            frames &= left;
            self.groups[count] = Group { model: first(frames), frames, count: frames.count_ones() as usize };
            (turn, count, left) = (turn + 1, count + usize::from(frames != 0), left ^ frames);
        }
        self.count = count;
    }
}
