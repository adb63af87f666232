//! Who may wait.
//!
//! A frame is let in while what its sender, its account and its half already hold is small beside the space that is
//! still free: a dynamic threshold, after Choudhury and Hahne, with a term for each level. One sender alone can so use
//! over half the room, and yet no flood fills it. Whoever holds nothing gets in, even while nothing is leaving.
//!
//! That fails once flooders are so many that each holds a frame or none. They then take [`turns`] as well.

mod accounts;
mod crowds;
mod recent;
mod turns;

use hopguard_gtsm::Claim;

use self::accounts::{Account, Accounts};
use self::crowds::Crowds;
use crate::{Limit, Rate};

/// How much a waiting frame counts against its sender and its account. Against its half it counts once.
const SENDER_WEIGHT: u32 = 8;
const ACCOUNT_WEIGHT: u32 = 4;

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RoomSize {
    /// How many places the room has, which is at most 65,535.
    pub frames: usize,
    /// How much a free place counts. One sender alone can hold `generosity / (generosity + 13)` of the room.
    pub generosity: u32,
    /// A power of two. Accounts whose numbers differ by a multiple of it are then told apart only as senders.
    pub accounts: usize,
}

impl RoomSize {
    pub const fn new(frames: usize, generosity: u32, accounts: usize) -> Self {
        Self { frames, generosity, accounts }
    }
}

/// The count of the frames that one worker has waiting in one tier.
pub struct Room {
    size: RoomSize,
    halves: [u32; 2],
    accounts: Accounts,
    senders: Box<[u16; Claim::SENDERS as usize]>,
    crowds: Crowds,
}

/// The ceiling on an account with this rate. Its queue then holds a bucket's burst from one sender, and otherwise
/// about half a second's frames: more would only be delay.
#[inline]
pub(crate) fn ceiling(rate: Rate) -> u32 {
    let burst = (SENDER_WEIGHT + ACCOUNT_WEIGHT).saturating_mul(rate.burst() as u32);
    burst.max((rate.per_second() / 2).saturating_mul(ACCOUNT_WEIGHT))
}

impl Room {
    pub fn new(size: RoomSize) -> Self {
        let (frames, accounts) = (size.frames.min(u16::MAX.into()), size.accounts.next_power_of_two());
        let size = RoomSize { frames, accounts, ..size };
        let senders = Box::new([0; _]);
        Self { size, halves: [0; 2], accounts: Accounts::new(accounts), senders, crowds: Crowds::new(size) }
    }

    /// How many frames are waiting.
    #[inline]
    pub fn len(&self) -> usize {
        (self.halves[0] + self.halves[1]) as usize
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether the claim's account has nothing waiting.
    #[inline]
    pub fn is_idle(&self, claim: Claim) -> bool {
        self.accounts.held(self.accounts.of(claim)) == 0
    }

    /// Whether a frame would be let in. `ceiling` is from [`Limits::ceiling`](crate::Limits::ceiling).
    #[inline(always)]
    pub fn admits(&self, claim: Claim, ceiling: u32) -> bool {
        let account = self.accounts.of(claim);
        self.has_place_for(claim, account, ceiling)
            && (!self.is_crowded(claim, account) || self.is_in_turn(claim, account, ceiling))
    }

    /// Whether no frame of this account would be let in, whoever sent it.
    #[inline(always)]
    pub fn is_closed_to(&self, claim: Claim, ceiling: u32) -> bool {
        ACCOUNT_WEIGHT * self.accounts.held(self.accounts.of(claim)) >= self.allowance(claim).min(ceiling)
    }

    /// Lets `count` frames in, or none.
    #[inline(always)]
    pub fn admit(&mut self, claim: Claim, count: usize, ceiling: u32) -> bool {
        let account = self.accounts.of(claim);
        if !(self.admits(claim, ceiling) && count <= self.size.frames - self.len()) {
            self.note_refusal(claim, account, ceiling);
            return false;
        }
        self.halves[half(claim)] += count as u32;
        *self.accounts.held_mut(account) += count as u16;
        self.senders[sender(claim)] += count as u16;
        if self.is_crowded(claim, account) {
            self.take_turn(claim, account, count as u16, ceiling);
        }
        true
    }

    /// Offers more frames of the account of a claim that was just `refused`, and returns those that it lets in.
    /// `frames` has a bit for each, and `of` gives the claim at a position.
    #[doc(hidden)]
    #[inline(always)]
    pub fn admit_others(&mut self, refused: Claim, frames: u64, of: impl Fn(usize) -> Claim, ceiling: u32) -> u64 {
        // Letting some in frees no place for the rest, so a flood's frames are turned away together.
        let mut left = match self.screen(refused, frames, &of, ceiling) {
            Some(in_turn) => in_turn,
            None if self.is_closed_to(refused, ceiling) => 0,
            None => frames,
        };
        let mut admitted = 0;
        while left != 0 {
            let at = left.trailing_zeros() as usize;
            left &= left - 1;
            admitted |= u64::from(self.admit(of(at), 1, ceiling)) << at;
        }
        admitted
    }

    /// A frame that was let in has left, having `met` this limit if that is known.
    #[inline]
    pub fn release(&mut self, claim: Claim, met: Option<Limit>) {
        let account = self.accounts.of(claim);
        self.halves[half(claim)] -= 1;
        *self.accounts.held_mut(account) -= 1;
        self.senders[sender(claim)] -= 1;
        let is_waiting = self.accounts.held(account) != 0;
        if met.is_some() || !is_waiting {
            self.accounts.set_met(account, met.filter(|_| is_waiting));
        }
        if self.is_crowded(claim, account) {
            self.end_turn(claim, account);
        }
    }

    /// The limit that is keeping an account's frames waiting, once one of them has told of it.
    #[inline]
    pub fn met(&self, claim: Claim) -> Option<Limit> {
        self.accounts.met(self.accounts.of(claim))
    }

    /// Whether what a claim's sender, account and half hold leaves a place for it.
    #[inline(always)]
    fn has_place_for(&self, claim: Claim, account: Account, ceiling: u32) -> bool {
        let held = self.accounts.held(account);
        // Accounts share the senders' counts, and this keeps one's flood from counting against another.
        let sender = u32::from(self.senders[sender(claim)]).min(held);
        SENDER_WEIGHT * sender + ACCOUNT_WEIGHT * held < self.allowance(claim).min(ceiling)
    }

    #[inline(always)]
    fn allowance(&self, claim: Claim) -> u32 {
        (self.size.generosity * (self.size.frames - self.len()) as u32).saturating_sub(self.halves[half(claim)])
    }
}

#[inline(always)]
fn half(claim: Claim) -> usize {
    claim.is_established().into()
}

/// An account's senders all have counts of their own, wherever they start.
#[inline(always)]
fn sender(claim: Claim) -> usize {
    let account = 8 * claim.account() + 2 * claim.strand() as u32 + u32::from(claim.is_established());
    let start = account.wrapping_mul(2531);
    (start.wrapping_add(claim.sender()) % Claim::SENDERS) as usize
}
