//! What lets a rule be written once, for one frame and for many.

use std::ops::{BitAnd, BitOr, Not};

use crate::Verdict;

/// A `bool` for one frame, or a mask with a bit for each of several.
pub(crate) trait Truth: Copy + BitAnd<Output = Self> + BitOr<Output = Self> + Not<Output = Self> {}

impl<B: Copy + BitAnd<Output = B> + BitOr<Output = B> + Not<Output = B>> Truth for B {}

/// A table in which the first row that applies decides. Its verdicts have a TTL of zero, for the caller to fill in.
pub(crate) struct Rows<B, const N: usize> {
    pub(crate) rows: [(B, Verdict); N],
    pub(crate) otherwise: Verdict,
}

impl<const N: usize> Rows<bool, N> {
    #[inline(always)]
    pub(crate) fn verdict(self) -> Verdict {
        self.rows.iter().find(|(applies, _)| *applies).map_or(self.otherwise, |(_, verdict)| *verdict)
    }
}
