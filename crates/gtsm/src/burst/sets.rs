//! A burst's verdicts, sorted into the few ways in which frames are handled.

use hopguard_packet::BURST;

use crate::Verdict;
use crate::rules::wrapping::MALFORMED;
use crate::vector::{Mask, Vector};

/// The frames whose verdicts differ only in session and TTL. A flood's burst is one set.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct VerdictSet {
    /// The verdict of the first frame.
    pub model: Verdict,
    /// A bit for each frame.
    pub frames: u64,
    pub count: usize,
}

pub(super) struct VerdictSets {
    /// One more than can be used, since a set is written before it is known to have frames.
    sets: [VerdictSet; BURST + 1],
    count: usize,
}

impl Default for VerdictSets {
    fn default() -> Self {
        Self { sets: [VerdictSet { model: MALFORMED, frames: 0, count: 0 }; _], count: 0 }
    }
}

impl VerdictSets {
    #[inline]
    pub(super) fn as_slice(&self) -> &[VerdictSet] {
        &self.sets[..self.count]
    }

    /// Sorts the verdicts that `left` has a bit for. The last burst's sets keep their order, so that the
    /// branches of whoever handles them can be predicted.
    #[inline(always)]
    pub(super) fn sort<V: Vector>(&mut self, any: V, verdicts: &[Verdict; BURST], mut left: u64) {
        let mut kinds = [any; 8];
        for (at, kind) in kinds[..BURST / V::WIDTH].iter_mut().enumerate() {
            *kind = any.load_codes(&verdicts[at * V::WIDTH..]).left(8);
        }
        let first = |frames: u64| verdicts[frames.trailing_zeros() as usize % BURST];
        let (earlier, mut turn, mut count) = (self.count, 0, 0);
        while left != 0 {
            let model = if turn < earlier { self.sets[turn].model } else { first(left) };
            let mut frames = 0;
            for (at, kind) in kinds[..BURST / V::WIDTH].iter().enumerate() {
                frames |= u64::from(kind.is(model.code() << 8).bits()) << (at * V::WIDTH);
            }
            frames &= left;
            self.sets[count] = VerdictSet { model: first(frames), frames, count: frames.count_ones() as usize };
            (turn, count, left) = (turn + 1, count + usize::from(frames != 0), left ^ frames);
        }
        self.count = count;
    }
}
