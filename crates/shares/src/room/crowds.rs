//! When a room's sessions, or an account's senders, are so many that they must take turns.

use hopguard_gtsm::Claim;

use super::accounts::Account;
use super::recent::Recent;
use super::turns::{Bar, Member, Turns};
use super::{ACCOUNT_WEIGHT, Room, RoomSize, half, sender};
use crate::queues::is_urgent;

/// Sessions are a crowd once they leave places for fewer frames than this from a newcomer.
const LEAST_SPARE: u32 = 64;
/// Senders are a crowd once one of several is refused with fewer frames than this waiting.
const FEW_FRAMES: u32 = 128;
/// The most accounts whose senders take turns at once.
const SENDER_CROWDS: usize = 64;

pub(super) struct Crowds {
    /// Whether the accounts can outnumber the frames, as sessions can and services cannot.
    has_sessions: bool,
    /// For each half, whether its sessions are taking turns.
    is_half_crowded: [bool; 2],
    /// A crowd for each half.
    sessions: Turns,
    recent: Recent,
    senders: Turns,
    /// The account that has each of those crowds.
    owners: Box<[Option<Owner>]>,
    next_owner: usize,
}

#[derive(Clone, Copy)]
struct Owner {
    account: Account,
    /// Its ceiling when a frame was last let in, which a frame that leaves does not say.
    ceiling: u32,
}

impl Crowds {
    pub(super) fn new(size: RoomSize) -> Self {
        let has_sessions = size.accounts >= size.frames;
        let (sessions, crowds) = (if has_sessions { size.accounts } else { 1 }, SENDER_CROWDS.min(2 * size.accounts));
        Self {
            has_sessions,
            is_half_crowded: [false; 2],
            sessions: Turns::new(2, sessions),
            recent: Recent::new(sessions),
            senders: Turns::new(crowds, Claim::SENDERS as usize),
            owners: vec![None; crowds].into(),
            next_owner: 0,
        }
    }
}

impl Room {
    /// Whether the claim's session or its sender takes turns.
    #[inline(always)]
    pub(super) fn is_crowded(&self, claim: Claim, account: Account) -> bool {
        self.crowds.is_half_crowded[half(claim)] || self.accounts.crowd(account).is_some()
    }

    #[inline]
    pub(super) fn is_in_turn(&self, claim: Claim, account: Account, ceiling: u32) -> bool {
        let Crowds { sessions, senders, .. } = &self.crowds;
        self.as_session(claim).is_none_or(|session| sessions.allows(session, self.sessions_bar(claim)))
            && (self.as_sender(claim, account))
                .is_none_or(|sender| senders.allows(sender, self.senders_bar(sender.crowd, claim, account, ceiling)))
    }

    pub(super) fn take_turn(&mut self, claim: Claim, account: Account, count: u16, ceiling: u32) {
        if let Some(session) = self.as_session(claim) {
            self.crowds.sessions.admit(session, count);
            self.crowds.recent.note(claim);
        }
        if let Some(sender) = self.as_sender(claim, account) {
            self.crowds.senders.admit(sender, count);
            self.crowds.owners[sender.crowd] = Some(Owner { account, ceiling });
        }
    }

    /// Counts a refusal in the claim's crowds, and starts those that it shows to have gathered.
    pub(super) fn note_refusal(&mut self, claim: Claim, account: Account, ceiling: u32) {
        let (held, own) = (self.accounts.held(account), u32::from(self.senders[sender(claim)]));
        if let Some(session) = self.as_session(claim) {
            self.crowds.sessions.refuse(session);
        } else if self.crowds.has_sessions && self.spare(claim) < LEAST_SPARE {
            self.crowds.is_half_crowded[half(claim)] = true;
            self.crowds.sessions.begin(half(claim));
        }
        if let Some(sender) = self.as_sender(claim, account) {
            self.crowds.senders.refuse(sender);
        } else if own < FEW_FRAMES && held > 4 * (own + 1) && !self.has_place_for(claim, account, ceiling) {
            self.find_crowd_for(account, ceiling);
        }
    }

    /// Takes the first crowd that is unused, or else that of an account with nothing waiting. It tries only one of those
    /// each time.
    fn find_crowd_for(&mut self, account: Account, ceiling: u32) {
        let crowds = &mut self.crowds;
        crowds.next_owner = (crowds.next_owner + 1) % crowds.owners.len();
        let crowd = crowds.owners.iter().position(Option::is_none).unwrap_or(crowds.next_owner);
        if let Some(owner) = crowds.owners[crowd] {
            if self.accounts.held(owner.account) != 0 {
                return;
            }
            self.accounts.set_crowd(owner.account, None);
        }
        crowds.owners[crowd] = Some(Owner { account, ceiling });
        crowds.senders.begin(crowd);
        self.accounts.set_crowd(account, Some(crowd));
    }

    /// Counts a frame that has left in its crowds, and ends those that have dispersed.
    pub(super) fn end_turn(&mut self, claim: Claim, account: Account) {
        if let Some(session) = self.as_session(claim) {
            self.crowds.sessions.release(session, self.sessions_bar(claim));
            if self.halves[half(claim)] == 0 && self.crowds.sessions.has_dispersed(session.crowd) {
                self.crowds.is_half_crowded[half(claim)] = false;
            }
        }
        if let Some(sender) = self.as_sender(claim, account) {
            let ceiling = self.crowds.owners[sender.crowd].map_or(u32::MAX, |owner| owner.ceiling);
            self.crowds.senders.release(sender, self.senders_bar(sender.crowd, claim, account, ceiling));
            if self.accounts.held(account) == 0 && self.crowds.senders.has_dispersed(sender.crowd) {
                self.accounts.set_crowd(account, None);
                self.crowds.owners[sender.crowd] = None;
            }
        }
    }

    /// Returns those of `frames` whose senders may be in turn. All are in the account of `claim`. `None` if its senders
    /// take no turns.
    #[inline(always)]
    pub(super) fn screen(
        &mut self,
        claim: Claim,
        frames: u64,
        of: impl Fn(usize) -> Claim,
        ceiling: u32,
    ) -> Option<u64> {
        let account = self.accounts.of(claim);
        let crowd = self.accounts.crowd(account)?;
        let bar = self.senders_bar(crowd, claim, account, ceiling);
        let anyone = claim.of_anyone().bits();
        Some(self.crowds.senders.screen(crowd, frames, |at| (of(at).bits() ^ anyone) as usize, bar))
    }

    #[inline]
    fn as_session(&self, claim: Claim) -> Option<Member> {
        self.crowds.is_half_crowded[half(claim)].then(|| Member {
            crowd: half(claim),
            number: claim.account() as usize,
            handicap: self.crowds.recent.handicap(claim),
        })
    }

    #[inline]
    fn as_sender(&self, claim: Claim, account: Account) -> Option<Member> {
        Some(Member { crowd: self.accounts.crowd(account)?, number: claim.sender() as usize, handicap: 0 })
    }

    /// How many more frames the claim's half may have waiting. Each takes a free place, and counts once against the half.
    #[inline]
    fn spare(&self, claim: Claim) -> u32 {
        self.allowance(claim) / (self.size.generosity + 1)
    }

    #[inline]
    fn sessions_bar(&self, claim: Claim) -> Bar {
        floored(self.crowds.sessions.bar(half(claim), self.halves[half(claim)], self.spare(claim)), claim)
    }

    /// Each frame counts against its account too, and only that brings the account nearer its ceiling.
    #[inline]
    fn senders_bar(&self, crowd: usize, claim: Claim, account: Account, ceiling: u32) -> Bar {
        let held = self.accounts.held(account);
        let below = |limit: u32| limit.saturating_sub(ACCOUNT_WEIGHT * held);
        let in_room = below(self.allowance(claim)) / (self.size.generosity + 1 + ACCOUNT_WEIGHT);
        floored(self.crowds.senders.bar(crowd, held, in_room.min(below(ceiling) / ACCOUNT_WEIGHT)), claim)
    }
}

/// A bar falls to nothing for a moment when a crowd gathers. What is established is spared that, and its BFD
/// altogether, since a blind forger cannot use the favour.
#[inline]
fn floored(bar: Bar, claim: Claim) -> Bar {
    match (claim.is_established(), is_urgent(claim)) {
        (_, true) => bar.max(Bar::HIGHEST),
        (true, _) => bar.max(Bar::SHORT_BURST),
        _ => bar,
    }
}
