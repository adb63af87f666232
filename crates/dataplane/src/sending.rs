//! The way back: from a router port to its wire, through the sending rule. What is established is learned here.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use dpdk::{Mbuf, RxQueue, Survey, free_all, positions};
use hopguard_gtsm::{BURST, Classifier, LinkId, Reason, Sender};
use hopguard_packet::{Frame, Ttl};

use crate::DropCause;
use crate::counters::SendingCounters;
use crate::generation::Round;
use crate::tally::Kind;
use crate::thread::{BURSTS_A_ROUND, FULL_BURST, Phase, Task};
use crate::transmit::{Refusal, Sendable, Transmitter};

pub(crate) struct WayBack {
    pub(crate) link: LinkId,
    pub(crate) queues: Vec<RxQueue>,
    /// The queues read files, so an empty poll of them all is the end.
    pub(crate) is_finite: bool,
    /// It then does one burst a round, since each may take long and Trusted frames wait meanwhile.
    pub(crate) is_on_scheduler: bool,
    pub(crate) wire: Transmitter,
    pub(crate) refusal: Refusal,
    pub(crate) sendable: Sendable,
    pub(crate) survey: Survey,
    pub(crate) classifier: Classifier,
    pub(crate) sender: Sender,
    /// Waiting for the wire. Nothing more is received meanwhile, so the router feels the pressure.
    pub(crate) pending: Vec<Mbuf>,
    pub(crate) counters: Arc<CachePadded<SendingCounters>>,
}

impl WayBack {
    fn receive(&mut self, round: &Round<'_>) {
        let first = self.queues.len().min(1);
        self.queues.rotate_left(first);
        if !self.queues.iter_mut().any(|queue| queue.receive(&mut self.pending, BURST) != 0) {
            return self.counters.ended.set(self.is_finite.into());
        }
        self.counters.received.add(self.pending.len());
        let (table, count) = (&round.generation.table, self.pending.len());
        let burst = self.survey.of(&mut self.pending);
        let forwarded =
            if round.sampler.is_none() { self.classifier.forwarded(table, burst.heads(), count) } else { 0 };
        let are_plain = burst.is_plain_within(self.sendable.max_len);
        for at in positions(!forwarded).take_while(|at| *at < count) {
            self.send_own(at, round);
        }
        if !are_plain {
            self.pending.retain(|mbuf| self.sendable.admits(mbuf));
            self.counters.fates.lose(DropCause::Oversize, count - self.pending.len());
        }
    }

    /// Learns from a pending frame that may be the router's own, and applies the sending rule to it.
    fn send_own(&mut self, at: usize, round: &Round<'_>) {
        let (table, mbuf) = (&round.generation.table, &mut self.pending[at]);
        round.known.learn(table, mbuf.head(), Some(self.link), round.second());
        let sent = self.sender.inspect(table, mbuf.head(), Some(self.link));
        if let Some(sent) = sent {
            round.own.tallies.record(sent.session, Kind::Sent, Reason::TtlOk, sent.ttl, round.second(), 1);
            let raised = mbuf.head_mut().is_some_and(|frame| sent.apply(frame));
            self.counters.raised.add(raised.into());
            self.counters.kept_low.add((!raised && sent.ttl < Ttl::MAX).into());
        }
        if let Some(sampler) = round.sampler {
            sampler.outbound(self.link, mbuf, sent, round);
        }
    }
}

impl Task for WayBack {
    fn poll(&mut self, round: &Round<'_>, phase: Phase) -> usize {
        let mut sent = 0;
        for _ in 0..BURSTS_A_ROUND {
            if self.pending.is_empty() && phase == Phase::Running {
                self.receive(round);
            }
            let more = self.wire.send(&mut self.pending, BURST, &mut self.refusal, round.now, &self.counters.fates);
            sent += more;
            if more < FULL_BURST || self.is_on_scheduler {
                break;
            }
        }
        if phase == Phase::Over {
            self.counters.fates.lose(DropCause::Shutdown, self.pending.len());
            free_all(&mut self.pending);
        }
        sent
    }

    fn is_done(&self, phase: Phase) -> bool {
        phase < Phase::Draining || self.pending.is_empty()
    }
}
