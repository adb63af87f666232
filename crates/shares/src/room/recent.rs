//! Who had a session's last four turns.
//!
//! In a crowd a session may have nothing waiting that the scheduler could divide. Its protocols and its members
//! divide its turns instead: whoever has had more of the last few waits longer for the next.

use hopguard_gtsm::{Claim, Strand};

const SENDER_BITS: u32 = 6;
/// The handicap for each turn that a frame's protocol has had, and again for each that its own sender had in it.
const STEP: u16 = 8;

/// A byte for each turn of each session, with a strand above a few bits of a sender.
pub(super) struct Recent(Box<[[u8; 4]]>);

impl Recent {
    /// For so many `accounts` in each half, which is a power of two.
    pub(super) fn new(accounts: usize) -> Self {
        Self(vec![[0; 4]; 2 * accounts].into())
    }

    /// BFD's is a quarter, so that a burst of it passes while its session's bulk is held at the bar.
    #[inline]
    pub(super) fn handicap(&self, claim: Claim) -> u16 {
        let own = mark(claim);
        let likeness = |turn: u8| u16::from((turn ^ own) >> SENDER_BITS == 0) + u16::from(turn == own);
        let step = if claim.strand() == Strand::Bfd { STEP / 4 } else { STEP };
        step * self.0[self.index(claim)].into_iter().map(likeness).sum::<u16>()
    }

    #[inline]
    pub(super) fn note(&mut self, claim: Claim) {
        let turns = &mut self.0[self.index(claim)];
        *turns = [mark(claim), turns[0], turns[1], turns[2]];
    }

    #[inline]
    fn index(&self, claim: Claim) -> usize {
        (2 * claim.account() as usize + usize::from(claim.is_established())) & (self.0.len() - 1)
    }
}

#[inline]
fn mark(claim: Claim) -> u8 {
    (claim.strand() as u8) << SENDER_BITS | (claim.sender() % (1 << SENDER_BITS)) as u8
}
