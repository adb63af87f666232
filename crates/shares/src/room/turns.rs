//! Taking turns at being let in, for a crowd whose members outnumber the places to wait.
//!
//! What a member holds then says nothing of what it wants, so its *lead* is kept instead: how many more frames it
//! has had than there have been rounds. The fuller the crowd's part of the room, the lower the [`Bar`] that a lead
//! must be under. Flooders gather at the bar, and each gets a frame in every round. Whoever sends less than that has
//! no lead, and finds the last third of the room kept free. This is start-time fair queueing (Goyal, Vin and Cheng),
//! applied to admission.

/// The greatest lead, and so the longest burst in a crowd that leaves places for it.
const MOST_LEAD: u16 = 256;
/// Up to this lead a refused frame counts too, so that flooders stand out before each has been served even once.
const SHOWN_BY_REFUSALS: u16 = 96;
/// A crowd has dispersed once fewer members than this have had frames waiting for [`QUIET_ROUNDS`] in a row.
const LEAST_CROWD: u32 = 8;
const QUIET_ROUNDS: u16 = 1024;
/// Every member's round is brought up to date this often, which is well before the clock wraps past it.
const SWEEP_ROUNDS: usize = 1 << 14;

/// The least lead that is refused.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Bar(u16);

impl Bar {
    const OPEN: Self = Self(u16::MAX);
    /// It lets a short burst through from whoever has no lead.
    pub(super) const SHORT_BURST: Self = Self(16);
    /// It refuses only those who have used up the greatest lead.
    pub(super) const HIGHEST: Self = Self(MOST_LEAD);
}

#[derive(Clone, Copy, Default)]
struct Clock {
    round: u16,
    quiet_rounds: u16,
    /// How many members have frames waiting.
    busy: u32,
    /// How many frames have left in this round.
    served: u32,
}

/// One member of one crowd.
#[derive(Clone, Copy)]
pub(super) struct Member {
    pub(super) crowd: usize,
    pub(super) number: usize,
    /// Added to a flooder's lead for this frame, so that its own lighter traffic gets its next turn.
    pub(super) handicap: u16,
}

/// The rounds of several crowds.
pub(super) struct Turns {
    clocks: Box<[Clock]>,
    members: usize,
    /// For each crowd, the round in which each member's lead runs out, and then how many frames each has waiting.
    /// The memory is not touched until there is a crowd.
    words: Box<[u16]>,
}

impl Turns {
    /// For so many `crowds`, of so many `members` each, which is a power of two.
    pub(super) fn new(crowds: usize, members: usize) -> Self {
        Self { clocks: vec![Clock::default(); crowds].into(), members, words: vec![0; 2 * crowds * members].into() }
    }

    /// Forgets the leads of a crowd that has nothing waiting, so that another can replace it.
    pub(super) fn begin(&mut self, crowd: usize) {
        self.clocks[crowd] = Clock { round: self.clocks[crowd].round.wrapping_add(MOST_LEAD), ..Clock::default() };
    }

    #[inline]
    pub(super) fn has_dispersed(&self, crowd: usize) -> bool {
        self.clocks[crowd].quiet_rounds >= QUIET_ROUNDS
    }

    /// The bar of a crowd that has `held` frames waiting, and places for `spare` more. A few flooders need none,
    /// since what each holds tells them apart.
    #[inline]
    pub(super) fn bar(&self, crowd: usize, held: u32, spare: u32) -> Bar {
        if 2 * spare >= held || self.has_dispersed(crowd) {
            return Bar::OPEN;
        }
        Bar((2 * spare * u32::from(MOST_LEAD) / held) as u16)
    }

    #[inline]
    pub(super) fn allows(&self, member: Member, bar: Bar) -> bool {
        standing(self.lead(member), member.handicap) < bar.0
    }

    /// Counts frames that were let in. One that had a place that nobody in turn wanted adds nothing to a lead.
    #[inline]
    pub(super) fn admit(&mut self, member: Member, count: u16) {
        let lead = self.lead(member);
        if standing(lead, member.handicap) < MOST_LEAD {
            self.set_lead(member, lead.saturating_add(count).min(MOST_LEAD));
        }
        let held = &mut self.words[self.index(member) + self.members];
        self.clocks[member.crowd].busy += u32::from(*held == 0);
        *held += count;
    }

    #[inline]
    pub(super) fn refuse(&mut self, member: Member) {
        let lead = self.lead(member);
        if lead < SHOWN_BY_REFUSALS {
            self.set_lead(member, lead + 1);
        }
    }

    /// Returns those of `frames` that are under the bar, and refuses the others. It is all that most frames of a
    /// flood from many senders cost.
    #[inline(always)]
    pub(super) fn screen(&mut self, crowd: usize, frames: u64, number: impl Fn(usize) -> usize, bar: Bar) -> u64 {
        let (round, ends) = (self.clocks[crowd].round, &mut self.words[2 * crowd * self.members..][..self.members]);
        let (mut left, mut passed) = (frames, 0);
        while left != 0 {
            let at = left.trailing_zeros() as usize;
            left &= left - 1;
            let Some(end) = ends.get_mut(number(at)) else { continue };
            let lead = lead(*end, round);
            passed |= u64::from(lead < bar.0) << at;
            if lead < SHOWN_BY_REFUSALS && lead >= bar.0 {
                *end = round.wrapping_add(lead + 1);
            }
        }
        passed
    }

    /// Counts a frame that has left. A round ends once all who want their turn have had it, which opens the `bar`,
    /// and as many frames have left as there are members waiting.
    #[inline]
    pub(super) fn release(&mut self, member: Member, bar: Bar) {
        let (held, clock) = (&mut self.words[self.index(member) + self.members], &mut self.clocks[member.crowd]);
        let busy = clock.busy;
        // A frame that came before the crowd did was never counted.
        clock.busy -= u32::from(*held == 1);
        *held = held.saturating_sub(1);
        clock.served = clock.served.saturating_add(1);
        if bar == Bar::OPEN && clock.served >= busy {
            self.end_round(member.crowd);
        }
    }

    fn end_round(&mut self, crowd: usize) {
        let clock = &mut self.clocks[crowd];
        clock.served = 0;
        clock.round = clock.round.wrapping_add(1);
        clock.quiet_rounds = if clock.busy < LEAST_CROWD { clock.quiet_rounds.saturating_add(1) } else { 0 };
        let stride = self.members.div_ceil(SWEEP_ROUNDS);
        let first = 2 * crowd * self.members + ((usize::from(clock.round) * stride) & (self.members - 1));
        for end in &mut self.words[first..][..stride] {
            *end = clock.round.wrapping_add(lead(*end, clock.round));
        }
    }

    #[inline(always)]
    fn lead(&self, member: Member) -> u16 {
        lead(self.words[self.index(member)], self.clocks[member.crowd].round)
    }

    #[inline(always)]
    fn set_lead(&mut self, member: Member, lead: u16) {
        self.words[self.index(member)] = self.clocks[member.crowd].round.wrapping_add(lead);
    }

    #[inline(always)]
    fn index(&self, member: Member) -> usize {
        2 * member.crowd * self.members + (member.number & (self.members - 1))
    }
}

/// The lead that runs out in the round `end`. One that has run out already is none.
#[inline(always)]
fn lead(end: u16, round: u16) -> u16 {
    Some(end.wrapping_sub(round)).filter(|lead| *lead <= MOST_LEAD).unwrap_or(0)
}

/// What is held against the bar. Only a flooder has a handicap, or one with no history would outrank the honest.
#[inline(always)]
fn standing(lead: u16, handicap: u16) -> u16 {
    if lead < SHOWN_BY_REFUSALS { lead } else { lead + handicap }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_idle_member_gains_no_lead_when_the_clock_wraps() {
        let mut turns = Turns::new(1, 1 << 15);
        let [busy, idle] = [0, 20_000].map(|number| Member { crowd: 0, number, handicap: 0 });
        for round in 0..200_000 {
            turns.admit(busy, 1);
            turns.release(busy, Bar::OPEN);
            assert_eq!((turns.clocks[0].round, turns.lead(idle)), ((round + 1) as u16, 0));
        }
    }
}
