//! What a room knows of each account. A session has one for each of its strands.

use hopguard_gtsm::{Claim, Strand};

use crate::Limit;

const LIMITS: [Limit; 5] = [Limit::Router, Limit::Lane, Limit::Fragments, Limit::Service, Limit::Session];

/// Two words each: how many frames it has waiting, and a byte each for the limit that it met and its senders' crowd.
/// They are plain numbers, zero for none, so that the memory of sessions that send nothing is never touched.
pub(super) struct Accounts(Box<[[u16; 2]]>);

/// One account's index among the [`Accounts`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Account(usize);

impl Accounts {
    /// For so many `numbers`, which is a power of two.
    pub(super) fn new(numbers: usize) -> Self {
        let mut accounts = vec![[0; 2]; 2 * Strand::ALL.len() * numbers];
        // Most configurations need only the first page, and their first frame should meet no page fault.
        std::hint::black_box(&mut accounts)[0] = [0; 2];
        Self(accounts.into())
    }

    #[inline(always)]
    pub(super) fn of(&self, claim: Claim) -> Account {
        let strand = Strand::ALL.len() * claim.account() as usize + claim.strand() as usize;
        Account((2 * strand + usize::from(claim.is_established())) & (self.0.len() - 1))
    }

    #[inline(always)]
    pub(super) fn held(&self, Account(at): Account) -> u32 {
        self.0[at][0].into()
    }

    #[inline(always)]
    pub(super) fn held_mut(&mut self, Account(at): Account) -> &mut u16 {
        &mut self.0[at][0]
    }

    #[inline]
    pub(super) fn met(&self, Account(at): Account) -> Option<Limit> {
        LIMITS.get(usize::from(self.0[at][1] as u8).wrapping_sub(1)).copied()
    }

    #[inline]
    pub(super) fn set_met(&mut self, Account(at): Account, met: Option<Limit>) {
        self.0[at][1] = self.0[at][1] & 0xff00 | met.map_or(0, |limit| limit as u16 + 1);
    }

    /// The crowd in which its senders take turns, if they do.
    #[inline(always)]
    pub(super) fn crowd(&self, Account(at): Account) -> Option<usize> {
        usize::from(self.0[at][1] >> 8).checked_sub(1)
    }

    #[inline]
    pub(super) fn set_crowd(&mut self, Account(at): Account, crowd: Option<usize>) {
        self.0[at][1] = self.0[at][1] & 0xff | crowd.map_or(0, |crowd| crowd as u16 + 1) << 8;
    }
}
