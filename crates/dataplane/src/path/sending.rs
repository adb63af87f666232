//! The way back: from a router port to its wire, through the sending rule. What is established is learned here.
//!
//! While the wire keeps up, a burst goes out as it came. What the wire refuses is sorted into a [`Backlog`], and
//! receiving goes on, so that no urgent frame waits behind forwarded ones or is lost among them.

mod backlog;
mod urgency;

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use dpdk::{BurstScanner, Mbuf, RxQueue, positions};
use hopguard_gtsm::{BURST, Classifier, LinkId, Reason, Sender};
use hopguard_packet::{Frame, Ttl};

pub(crate) use self::backlog::Backlog;
use self::urgency::is_link_protocol;
use crate::DropCause;
use crate::observe::counters::SendingCounters;
use crate::observe::tally::Kind;
use crate::path::generation::Round;
use crate::path::thread::{BURSTS_A_ROUND, FULL_BURST, Phase, Task};
use crate::path::transmit::{Refusal, Sendable, Transmitter};

pub(crate) struct WayBack {
    pub(crate) link: LinkId,
    pub(crate) queues: Vec<RxQueue>,
    /// The queues read files, so an empty poll of them all is the end.
    pub(crate) is_finite: bool,
    /// The queues read files, looped or not, which lose nothing by waiting.
    pub(crate) can_wait: bool,
    /// It then does one burst a round, since each may take long and Trusted frames wait meanwhile.
    pub(crate) is_on_scheduler: bool,
    pub(crate) wire: Transmitter,
    pub(crate) sendable: Sendable,
    pub(crate) scanner: BurstScanner,
    pub(crate) classifier: Classifier,
    pub(crate) sender: Sender,
    /// Empty between polls.
    pub(crate) burst: Vec<Mbuf>,
    pub(crate) backlog: Backlog,
    pub(crate) counters: Arc<CachePadded<SendingCounters>>,
}

/// A bit for each frame of a burst.
#[derive(Clone, Copy, Default)]
struct Kinds {
    forwarded: u64,
    in_session: u64,
}

impl Kinds {
    /// For when the frame `at` has been taken out of the burst.
    fn without(self, at: usize) -> Self {
        let before = (1 << at) - 1;
        let close_up = |bits: u64| bits & before | bits >> 1 & !before;
        Self { forwarded: close_up(self.forwarded), in_session: close_up(self.in_session) }
    }
}

impl WayBack {
    #[inline]
    fn receive(&mut self, round: &Round<'_>) -> Kinds {
        let first = self.queues.len().min(1);
        self.queues.rotate_left(first);
        if !self.queues.iter_mut().any(|queue| queue.receive(&mut self.burst, BURST) != 0) {
            self.counters.ended.set((self.is_finite && self.backlog.is_empty()).into());
            return Kinds::default();
        }
        self.counters.received.add(self.burst.len());
        let (table, count) = (&round.generation.table, self.burst.len());
        let burst = self.scanner.of(&mut self.burst);
        let mut kinds = Kinds { forwarded: self.classifier.forwarded(table, burst.heads(), count), in_session: 0 };
        let are_plain = burst.is_plain_within(self.sendable.max_len);
        let unread = if round.sampler.is_none() && !table.learns_hosts() { kinds.forwarded } else { 0 };
        for at in positions(!unread).take_while(|at| *at < count) {
            kinds.in_session |= u64::from(self.send_own(at, round)) << at;
        }
        if are_plain { kinds } else { self.drop_oversize(kinds) }
    }

    fn drop_oversize(&mut self, mut kinds: Kinds) -> Kinds {
        for at in (0..self.burst.len()).rev() {
            if !self.sendable.admits(&self.burst[at]) {
                drop(self.burst.remove(at));
                kinds = kinds.without(at);
                self.counters.tx.lose(DropCause::Oversize, 1);
            }
        }
        kinds
    }

    /// Moves what is left of a burst of `count` to the backlog.
    #[inline(never)]
    fn hold_back(&mut self, kinds: Kinds, count: usize) {
        for (at, mbuf) in (count - self.burst.len()..).zip(self.burst.drain(..)) {
            let is_urgent =
                kinds.in_session >> at & 1 != 0 || is_link_protocol(mbuf.head(), kinds.forwarded >> at & 1 == 0);
            self.backlog.push(mbuf, is_urgent, &self.counters.tx);
        }
    }

    /// Learns from a frame that may be the router's own, and applies the sending rule to it. Returns whether it is
    /// a session's.
    fn send_own(&mut self, at: usize, round: &Round<'_>) -> bool {
        let (table, mbuf) = (&round.generation.table, &mut self.burst[at]);
        round.known.learn(table, mbuf.head(), Some(self.link), round.second());
        let sent = self.sender.inspect(table, mbuf.head(), Some(self.link));
        if let Some(sent) = sent {
            round.own.tallies.record(sent.session, Kind::Sent, Reason::TtlOk, sent.ttl, round.second(), 1);
            let raised = mbuf.head_mut().is_some_and(|frame| sent.apply(frame));
            self.counters.raised.add(raised.into());
            self.counters.kept_low.add((!raised && sent.ttl < Ttl::MAX).into());
        }
        if let Some(sampler) = round.sampler {
            sampler.outbound(self.link, mbuf, sent, table, round.now);
        }
        sent.is_some()
    }
}

impl Task for WayBack {
    fn poll(&mut self, round: &Round<'_>, phase: Phase) -> usize {
        let mut moved = 0;
        for _ in 0..BURSTS_A_ROUND {
            let mut more = 0;
            if !self.backlog.is_empty() {
                more = self.backlog.send(&mut self.wire, round.now, &self.counters.tx);
            }
            let is_clear = self.backlog.is_empty();
            if phase == Phase::Running && (is_clear || self.backlog.has_room(self.can_wait)) {
                let kinds = self.receive(round);
                let count = self.burst.len();
                if is_clear {
                    // What is refused now is timed in the backlog.
                    self.wire.send(&mut self.burst, BURST, &mut Refusal::default(), round.now, &self.counters.tx);
                }
                if !self.burst.is_empty() {
                    self.hold_back(kinds, count);
                }
                more += count;
            }
            moved += more;
            if more < FULL_BURST || self.is_on_scheduler {
                break;
            }
        }
        if phase == Phase::Over {
            self.backlog.abandon(&self.counters.tx);
        }
        moved
    }

    fn is_done(&self, phase: Phase) -> bool {
        phase < Phase::Draining || self.backlog.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::Kinds;

    #[test]
    fn the_frames_around_an_oversize_one_keep_their_kinds() {
        let kinds = Kinds { forwarded: 0b10101, in_session: 1 << 63 | 0b01010 };
        let bits = |Kinds { forwarded, in_session }| [forwarded, in_session];
        assert_eq!(bits(kinds.without(2)), [0b1001, 1 << 62 | 0b0110]);
        assert_eq!(bits(kinds.without(63)), [0b10101, 0b01010]);
    }
}
