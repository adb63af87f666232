//! What lets a rule be written once, for one frame and for many.

use std::ops::{BitAnd, BitOr, Not};

use crate::Verdict;

/// A `bool` for one frame, or a mask with a bit for each of several.
pub(crate) trait Truth: Copy + BitAnd<Output = Self> + BitOr<Output = Self> + Not<Output = Self> {
    /// False, for every frame.
    #[inline(always)]
    fn never(self) -> Self {
        self & !self
    }
}

impl<B: Copy + BitAnd<Output = B> + BitOr<Output = B> + Not<Output = B>> Truth for B {}

/// A table in which the first row that applies decides. A verdict in it has a TTL of zero, for the caller to fill in.
pub(crate) struct Rows<B, const N: usize, T = Verdict> {
    pub(crate) rows: [(B, T); N],
    pub(crate) otherwise: T,
}

impl<const N: usize, T: Copy> Rows<bool, N, T> {
    #[inline(always)]
    pub(crate) fn first(self) -> T {
        self.rows.iter().find(|(applies, _)| *applies).map_or(self.otherwise, |(_, answer)| *answer)
    }
}

impl<const N: usize, T: Copy> Rows<u64, N, T> {
    /// Visits each answer that any of `frames` has, with those that have it. It is unrolled, so that each visit is
    /// compiled for its own answer.
    #[inline(always)]
    pub(crate) fn each(self, mut frames: u64, mut visit: impl FnMut(u64, T)) {
        macro_rules! unrolled {
            ($($at:literal)+) => {
                const { assert!(N < [$($at),+].len()) };
                $({
                    let (applies, answer) = self.rows.get($at).copied().unwrap_or((frames, self.otherwise));
                    if frames & applies != 0 {
                        visit(frames & applies, answer);
                    }
                    frames &= !applies;
                })+
            };
        }
        unrolled!(0 1 2 3 4 5 6 7 8);
        debug_assert_eq!(frames, 0);
    }
}
