//! Who may wait.
//!
//! A frame is let in while what its sender, its account and its half already hold is small beside the space that is
//! still free: a dynamic threshold, after Choudhury and Hahne, with a term for each level. One sender alone can so use
//! over half the room, and yet no flood fills it. Whoever holds nothing gets in, even while nothing is leaving.

use hopguard_gtsm::Claim;

use crate::{Limit, Rate};

/// How much a waiting frame counts against its sender and its account. Against its half it counts once.
const SENDER_WEIGHT: u32 = 8;
const ACCOUNT_WEIGHT: u32 = 4;

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RoomSize {
    /// At most 65,535.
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
    accounts: Box<[u16]>,
    /// Beside `accounts`.
    met: Box<[Option<Limit>]>,
    senders: Box<[u16; Claim::SENDERS as usize]>,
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
        let accounts = 2 * size.accounts.next_power_of_two();
        Self {
            size: RoomSize { frames: size.frames.min(u16::MAX.into()), ..size },
            halves: [0; 2],
            accounts: vec![0; accounts].into(),
            met: vec![None; accounts].into(),
            senders: Box::new([0; _]),
        }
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
        self.accounts[self.account(claim)] == 0
    }

    /// Whether a frame would be let in. `ceiling` is from [`Limits::ceiling`](crate::Limits::ceiling).
    #[inline(always)]
    pub fn admits(&self, claim: Claim, ceiling: u32) -> bool {
        let account = u32::from(self.accounts[self.account(claim)]);
        // Accounts share the senders' counts, and this keeps one's flood from counting against another.
        let sender = u32::from(self.senders[sender(claim)]).min(account);
        SENDER_WEIGHT * sender + ACCOUNT_WEIGHT * account < self.allowance(claim).min(ceiling)
    }

    /// Whether no frame of this account would be let in, whoever sent it.
    #[inline(always)]
    pub fn is_closed_to(&self, claim: Claim, ceiling: u32) -> bool {
        ACCOUNT_WEIGHT * u32::from(self.accounts[self.account(claim)]) >= self.allowance(claim).min(ceiling)
    }

    /// Lets `count` frames in, or none.
    #[inline(always)]
    pub fn admit(&mut self, claim: Claim, count: usize, ceiling: u32) -> bool {
        let is_admitted = self.admits(claim, ceiling) && count <= self.size.frames - self.len();
        if is_admitted {
            self.halves[half(claim)] += count as u32;
            self.accounts[self.account(claim)] += count as u16;
            self.senders[sender(claim)] += count as u16;
        }
        is_admitted
    }

    /// A frame that was let in has left, having `met` this limit if that is known.
    #[inline]
    pub fn release(&mut self, claim: Claim, met: Option<Limit>) {
        let account = self.account(claim);
        self.halves[half(claim)] -= 1;
        self.accounts[account] -= 1;
        self.senders[sender(claim)] -= 1;
        self.met[account] = met.or(self.met[account]).filter(|_| self.accounts[account] != 0);
    }

    /// The limit that is keeping an account's frames waiting, once one of them has told of it.
    #[inline]
    pub fn met(&self, claim: Claim) -> Option<Limit> {
        self.met[self.account(claim)]
    }

    #[inline(always)]
    fn allowance(&self, claim: Claim) -> u32 {
        (self.size.generosity * (self.size.frames - self.len()) as u32).saturating_sub(self.halves[half(claim)])
    }

    #[inline(always)]
    fn account(&self, claim: Claim) -> usize {
        (2 * claim.account() as usize + half(claim)) & (self.accounts.len() - 1)
    }
}

#[inline(always)]
fn half(claim: Claim) -> usize {
    claim.is_established().into()
}

/// An account's senders all have places of their own, wherever they start.
#[inline(always)]
fn sender(claim: Claim) -> usize {
    let start = (2 * claim.account() + u32::from(claim.is_established())).wrapping_mul(2531);
    (start.wrapping_add(claim.sender()) % Claim::SENDERS) as usize
}
