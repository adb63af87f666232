//! The word in which a frame carries its time of arrival.

/// The low bits of the clock, and in the lowest whether the frame was *prompt*: adjacent, and with none of its
/// session's earlier bursts still waiting.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Stamp(pub(crate) u32);

impl Stamp {
    #[inline]
    pub(crate) fn new(now: u64, is_prompt: bool) -> Self {
        Self(now as u32 & !1 | u32::from(is_prompt))
    }

    #[inline]
    pub(crate) fn is_prompt(self) -> bool {
        self.0 & 1 != 0
    }

    /// In nanoseconds.
    #[inline]
    pub(crate) fn age(self, now: u64) -> u32 {
        (now as u32).wrapping_sub(self.0 & !1)
    }
}
