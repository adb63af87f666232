//! Who goes next to one router port.

use std::collections::VecDeque;

use hopguard_gtsm::{BURST, Claim, ServiceId, Strand, Tier};

use crate::queues::{Arrival, Queues, is_urgent};
use crate::{Limit, Limits, Meter, Rate, SHARED_TIERS};

const ADJACENT: usize = Tier::Adjacent as usize;
const UNKNOWN: usize = Tier::Unknown as usize;
const TRANSIT: usize = Tier::Transit as usize;

/// Tenths of the router, for each tier. Transit draws on Unknown's, and the two take turns.
const TENTHS: [i32; TRANSIT] = [7, 1, 1, 1];
/// How many frames the adjacent tier can save up, so that its bursts go in one piece.
const ADJACENT_SAVINGS: i32 = 64;
/// How many it can owe for frames that went ahead of its turn.
const ADJACENT_DEBT: i32 = 256;
/// How many tokens established BFD may owe before it waits for one: one for each account of a session.
const URGENT_DEBT: u64 = 2 * Strand::ALL.len() as u64;
/// An account that has waited this long, and for no rate, is waiting for the router.
const LONG_MILLISECONDS: u32 = 200;

/// How a router port takes frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pace {
    /// The port takes bursts, and refuses what does not fit.
    Bursts,
    /// Each write takes its time, as a tap's does.
    OneByOne,
}

/// Goes back to the worker whose frame has left its queue.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Receipt {
    pub claim: Claim,
    /// The worker that was named to [`Arbiter::push`].
    pub origin: u8,
    /// What has been keeping its account waiting, if that is known.
    pub met: Option<Limit>,
}

/// What an [`Arbiter`] needs of its surroundings.
pub trait Port<T> {
    /// Offers up to `limit` from the front of `frames`, once, and returns how many went. It may drop one that
    /// will never go.
    fn send(&mut self, tier: Tier, frames: &mut Vec<T>, limit: usize) -> usize;

    fn leave(&mut self, tier: Tier, receipt: Receipt);

    /// A number that is the same for all the frames of a flow.
    fn flow(&self, frame: &T) -> u32;
}

/// One tier's frames outside the fair queues.
struct Line<T> {
    /// While nothing contends, a burst waits here in order of arrival, and the tier's fair queue is empty.
    calm: VecDeque<(T, Claim, u8)>,
    /// Chosen, but not yet taken by the port.
    chosen: Vec<T>,
    meter: Meter,
    /// When the lane's rate last held it up.
    held_at: Option<u32>,
}

/// The buckets of the accounts that have rates of their own.
struct Caps {
    fragments: Meter,
    services: Box<[Meter; ServiceId::COUNT]>,
}

pub struct Arbiter<T> {
    pace: Pace,
    lines: [Line<T>; SHARED_TIERS],
    queues: Queues<(T, u8), SHARED_TIERS>,
    /// How many frames each tier may still send before the others have had theirs.
    credits: [i32; TRANSIT],
    is_transits_turn: bool,
    total: Meter,
    caps: Caps,
}

fn millisecond(now: u64) -> u32 {
    (now / 1_000_000) as u32
}

impl<T> Arbiter<T> {
    /// For `capacity` waiting frames in all.
    pub fn new(capacity: usize, pace: Pace) -> Self {
        let line = |_| Line {
            calm: VecDeque::with_capacity(BURST),
            chosen: Vec::with_capacity(BURST),
            meter: Meter::default(),
            held_at: None,
        };
        Self {
            pace,
            lines: std::array::from_fn(line),
            queues: Queues::new(capacity),
            credits: [0; _],
            is_transits_turn: false,
            total: Meter::default(),
            caps: Caps { fragments: Meter::default(), services: Box::new(std::array::from_fn(|_| Meter::default())) },
        }
    }

    pub fn is_empty(&self) -> bool {
        let is_empty =
            |(tier, line): (usize, &Line<T>)| line.calm.len() + line.chosen.len() + self.queues.len(tier) == 0;
        self.lines.iter().enumerate().all(is_empty)
    }

    /// Whether a tier has a frame that no rate of its own is holding back.
    #[inline]
    pub fn is_ready(&self, tier: Tier, now: u64, limits: &Limits) -> bool {
        self.has_frames(tier as usize) && self.lane_tokens(tier as usize, now, limits) != 0
    }

    /// How many more frames of a tier are worth pushing now. Past a burst, a port that is keeping up would only
    /// pay for a fair queue that it does not need.
    #[inline]
    pub fn appetite(&self, tier: Tier) -> usize {
        let is_calm = self.pace == Pace::Bursts && self.queues.len(tier as usize) == 0;
        if is_calm { BURST - self.lines[tier as usize].calm.len() } else { usize::MAX }
    }

    /// Takes a frame of any tier but the last, from the worker `origin`. `now` is in nanoseconds.
    #[inline]
    pub fn push(
        &mut self,
        tier: Tier,
        (frame, claim, origin): (T, Claim, u8),
        now: u64,
        limits: &Limits,
        port: &impl Port<T>,
    ) {
        let at = tier as usize;
        if self.queues.len(at) == 0 && self.lines[at].calm.len() < BURST && !limits.is_capped(tier, claim) {
            return self.lines[at].calm.push_back((frame, claim, origin));
        }
        self.contend(at, now, port);
        self.enqueue(at, (frame, claim, origin), now, port);
    }

    /// Moves a tier's calm frames to its fair queue.
    fn contend(&mut self, tier: usize, now: u64, port: &impl Port<T>) {
        while let Some(waiting) = self.lines[tier].calm.pop_front() {
            self.enqueue(tier, waiting, now, port);
        }
    }

    fn enqueue(&mut self, tier: usize, (frame, claim, origin): (T, Claim, u8), now: u64, port: &impl Port<T>) {
        let may_go_first = tier == ADJACENT || is_urgent(claim);
        let arrival = Arrival { claim, flow: port.flow(&frame), may_go_first, millisecond: millisecond(now) };
        self.queues.push(tier, (frame, origin), arrival);
    }

    /// Gives one tier a turn, and returns how many frames the port took. If none of them wants one, `leftovers`
    /// of the last tier have it.
    pub fn serve(&mut self, now: u64, limits: &Limits, leftovers: &mut Vec<T>, port: &mut impl Port<T>) -> usize {
        self.queues.wake(now);
        let tokens = limits.total.map_or(usize::MAX, |rate| self.total.available(rate, now));
        // Half the bucket is kept for adjacent sessions that have no backlog, so that they wait for no token.
        let spare = tokens.saturating_sub(limits.total.map_or(0, |rate| rate.burst() / 2));
        // While the total is what holds the others back, transit with a budget of its own takes none of their turns.
        let is_transit_apart = limits.transit.is_some() && limits.total.is_some_and(|rate| spare <= rate.burst() / 4);
        let sent = if self.queues.has_fresh(ADJACENT) && self.lines[ADJACENT].chosen.is_empty() && tokens != 0 {
            self.send(ADJACENT, tokens.min(BURST), true, now, limits, port)
        } else if let Some((tier, most)) = self.next_turn(is_transit_apart, now, limits, port) {
            if !limits.counts_toward_total(Tier::ALL[tier]) {
                return self.send(tier, most, false, now, limits, port);
            }
            let is_calm_adjacent = tier == ADJACENT && self.queues.len(ADJACENT) == 0;
            match most.min(if is_calm_adjacent { tokens } else { spare }) {
                0 => {
                    let waiting = (tier..SHARED_TIERS).filter(|tier| limits.counts_toward_total(Tier::ALL[*tier]));
                    waiting.for_each(|tier| self.contend(tier, now, port));
                    0
                }
                most => self.send(tier, most, false, now, limits, port),
            }
        } else if leftovers.is_empty() {
            0
        } else {
            port.send(Tier::Dangerous, leftovers, spare.min(self.batch(Tier::Dangerous as usize)))
        };
        if let Some(rate) = limits.total.filter(|_| sent != 0) {
            self.total.spend(rate, now, sent);
        }
        if sent == 0 && is_transit_apart { self.send_transit_apart(now, limits, port) } else { sent }
    }

    /// Sends transit while the other tiers wait for a token, and leaves their credit as it was.
    fn send_transit_apart(&mut self, now: u64, limits: &Limits, port: &mut impl Port<T>) -> usize {
        let (most, credits) = (self.wanted(TRANSIT, now, limits, port), self.credits);
        let sent = if most == 0 { 0 } else { self.send(TRANSIT, most, false, now, limits, port) };
        self.credits = credits;
        sent
    }

    /// The most that a tier could send now, as far as its frames and its lane's rate go.
    #[inline]
    fn wanted(&mut self, tier: usize, now: u64, limits: &Limits, port: &impl Port<T>) -> usize {
        if !self.has_frames(tier) {
            return 0;
        }
        let wanted = self.lane_tokens(tier, now, limits).min(self.batch(tier));
        if wanted == 0 {
            self.lines[tier].held_at = Some(millisecond(now));
            self.contend(tier, now, port);
        }
        wanted
    }

    /// The first tier that is ready and has credit, and the most that it may send.
    #[inline]
    fn next_turn(
        &mut self,
        is_transit_apart: bool,
        now: u64,
        limits: &Limits,
        port: &impl Port<T>,
    ) -> Option<(usize, usize)> {
        let mut wanted = [0; SHARED_TIERS];
        for (tier, wanted) in wanted.iter_mut().enumerate().take(if is_transit_apart { TRANSIT } else { SHARED_TIERS })
        {
            *wanted = self.wanted(tier, now, limits, port);
        }
        let ready = || (0..SHARED_TIERS).filter(|tier| wanted[*tier] != 0);
        let first = ready().next()?;
        if ready().count() == 1 && (limits.total.is_none() || !limits.counts_toward_total(Tier::ALL[first])) {
            self.credits[ADJACENT] = self.credits[ADJACENT].max(0);
            return Some((first, wanted[first]));
        }
        // Long turns suit a port that takes bursts, and short ones keep waits short when each frame takes its time.
        let scale = if self.pace == Pace::Bursts && limits.total.is_none() { 8 } else { 1 };
        loop {
            let has_turn = |tier: &usize| !(*tier == UNKNOWN && self.is_transits_turn && wanted[TRANSIT] != 0);
            if let Some(tier) = ready().filter(has_turn).find(|tier| self.credits[(*tier).min(UNKNOWN)] > 0) {
                return Some((tier, wanted[tier].min(self.credits[tier.min(UNKNOWN)] as usize)));
            }
            for (tier, (credit, tenths)) in self.credits.iter_mut().zip(TENTHS).enumerate() {
                *credit =
                    (*credit + scale * tenths).min(if tier == ADJACENT { ADJACENT_SAVINGS } else { scale * tenths });
            }
        }
    }

    #[inline]
    fn send(
        &mut self,
        tier: usize,
        most: usize,
        only_fresh: bool,
        now: u64,
        limits: &Limits,
        port: &mut impl Port<T>,
    ) -> usize {
        self.choose(tier, most, only_fresh, now, limits, port);
        let line = &mut self.lines[tier];
        let offered = line.chosen.len().min(most);
        let sent = port.send(Tier::ALL[tier], &mut line.chosen, most);
        if let Some(rate) = limits.lane(Tier::ALL[tier]).filter(is_open) {
            line.meter.spend(rate, now, sent);
        }
        // A refusal costs credit too, so a tier whose first frame is stuck gives way.
        let credit = &mut self.credits[tier.min(UNKNOWN)];
        let least = if only_fresh { -ADJACENT_DEBT } else { 0 };
        *credit = (*credit - sent.max(offered.min(1)) as i32).max(least.min(*credit));
        if tier >= UNKNOWN {
            self.is_transits_turn = tier == UNKNOWN;
        }
        if sent < offered {
            self.contend(tier, now, port);
        }
        sent
    }

    /// Fills a tier's chosen frames up to `most`.
    #[inline]
    fn choose(&mut self, at: usize, most: usize, only_fresh: bool, now: u64, limits: &Limits, port: &mut impl Port<T>) {
        let (line, tier, caps) = (&mut self.lines[at], Tier::ALL[at], &self.caps);
        let is_recent = |then: u32| millisecond(now).wrapping_sub(then) < LONG_MILLISECONDS;
        let pay = |claim, is_ahead| caps.pay(tier, claim, is_ahead && is_urgent(claim), now, limits);
        while line.chosen.len() < most {
            let (frame, receipt) = if let Some((frame, claim, origin)) = line.calm.pop_front() {
                (frame, Receipt { claim, origin, met: None })
            } else if let Some(served) = self.queues.pop(at, only_fresh, pay) {
                let shared = match line.held_at {
                    Some(then) if is_recent(then) => Some(Limit::Lane),
                    _ => (!is_recent(served.since)).then_some(Limit::Router),
                };
                (served.frame.0, Receipt { claim: served.claim, origin: served.frame.1, met: served.paid.or(shared) })
            } else {
                return;
            };
            line.chosen.push(frame);
            port.leave(tier, receipt);
        }
    }

    /// Takes out every frame of a tier, whatever the rates, and gives each to `take` with whether its account
    /// has a rate of its own.
    pub fn drain(&mut self, tier: Tier, limits: &Limits, mut take: impl FnMut(T, bool)) {
        let line = &mut self.lines[tier as usize];
        line.chosen.drain(..).chain(line.calm.drain(..).map(|(frame, ..)| frame)).for_each(|frame| take(frame, false));
        self.queues.wake(u64::MAX);
        while let Some(served) = self.queues.pop(tier as usize, false, |_, _| None) {
            take(served.frame.0, limits.is_capped(tier, served.claim));
        }
    }

    #[inline]
    fn has_frames(&self, tier: usize) -> bool {
        let line = &self.lines[tier];
        !(line.calm.is_empty() && line.chosen.is_empty()) || self.queues.is_ready(tier)
    }

    #[inline]
    fn lane_tokens(&self, tier: usize, now: u64, limits: &Limits) -> usize {
        let rate = limits.lane(Tier::ALL[tier]).filter(is_open);
        rate.map_or(usize::MAX, |rate| self.lines[tier].meter.available(rate, now))
    }

    /// A write to a tap runs the kernel's whole receive path, so few lesser frames go ahead of an adjacent one.
    #[inline]
    fn batch(&self, tier: usize) -> usize {
        match self.pace {
            Pace::OneByOne if tier == ADJACENT && self.queues.len(ADJACENT) == 0 => BURST / 4,
            Pace::OneByOne => 4,
            Pace::Bursts => BURST,
        }
    }
}

/// The workers let nothing in at a rate of zero. What they let in before a reload set it must still leave.
fn is_open(rate: &Rate) -> bool {
    rate.per_second() != 0
}

impl Caps {
    /// Takes a token from each bucket of an account, on credit if need be, and says until when it must then wait.
    /// Accounts that share a bucket are thus served from it in turn. A frame that `is_urgent` does not wait for a small debt.
    #[inline]
    fn pay(&self, tier: Tier, claim: Claim, is_urgent: bool, now: u64, limits: &Limits) -> Option<(Limit, u64)> {
        let buckets = [
            (limits.session(tier, claim).map(|(rate, meter)| (*rate, meter)), Limit::Session),
            (limits.service(tier, claim).map(|rate| (rate, &self.services[claim.service().index()])), Limit::Service),
            (limits.fragment(tier, claim).map(|rate| (rate, &self.fragments)), Limit::Fragments),
        ];
        let wait = |(bucket, limit): (Option<(Rate, &Meter)>, Limit)| {
            let (rate, meter) = bucket.filter(|(rate, _)| is_open(rate))?;
            let grace = if is_urgent { URGENT_DEBT * 1_000_000_000 / u64::from(rate.per_second()) } else { 0 };
            Some((limit, meter.reserve(rate, now).filter(|until| *until > now + grace)?))
        };
        buckets.into_iter().filter_map(wait).max_by_key(|(_, until)| *until)
    }
}
