//! A worker's task: one RX queue of a wire, into the lanes.

mod backlog;
mod fragments;
mod lanes;
mod limits;

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use dpdk::{Mbuf, RxQueue, Survey};
use hopguard_gtsm::{BURST, Classifier, LinkId};

pub(crate) use self::backlog::Backlog;
pub(crate) use self::fragments::{Fragments, HANDOFF_FRAMES};
pub(crate) use self::lanes::{LaneSettings, Lanes};
use crate::counters::FeedCounters;
use crate::generation::Round;
use crate::thread::{Phase, Task};

pub(crate) struct Feed {
    pub(crate) link: LinkId,
    pub(crate) queue: RxQueue,
    /// The queue reads a file, so the first empty poll is its end.
    pub(crate) is_finite: bool,
    /// From one file to another there is no wire to keep up with, so wait for room rather than drop.
    pub(crate) is_paced: bool,
    pub(crate) backlog: Backlog,
    pub(crate) burst: Vec<Mbuf>,
    pub(crate) survey: Survey,
    pub(crate) classifier: Classifier,
    pub(crate) fragments: Fragments,
    pub(crate) lanes: Lanes,
    pub(crate) counters: Arc<CachePadded<FeedCounters>>,
}

impl Feed {
    fn receive(&mut self, round: &Round<'_>) -> usize {
        let received = self.queue.receive(&mut self.burst, BURST);
        self.backlog.note(received);
        if received == 0 {
            self.counters.ended.set(self.is_finite.into());
            return 0;
        }
        self.counters.received.add(received);
        // A file that is read once waits for its reader, so it has no backlog.
        let is_behind = || {
            round.generation.sheds
                && !self.is_finite
                && self.queue.has_waiting(backlog::DEEP).unwrap_or_else(|| self.backlog.is_growing(round.now))
        };
        let (burst, table) = (self.survey.of(&mut self.burst), &round.generation.table);
        let judged = self.classifier.classify_heads(table, burst.frames(), burst.heads(), Some(self.link), is_behind);
        if judged.held.is_empty() {
            self.lanes.admit(burst, judged, round);
            return received;
        }
        let mut held = judged.held.iter().peekable();
        for (index, (mbuf, verdict)) in burst.drain().zip(judged.verdicts).enumerate() {
            match held.next_if(|(at, _)| *at == index) {
                Some((_, piece)) => self.fragments.take(mbuf, piece, &mut self.lanes, round),
                None => self.lanes.admit_one(mbuf, *verdict, round),
            }
        }
        received
    }
}

impl Task for Feed {
    fn poll(&mut self, round: &Round<'_>, phase: Phase) -> usize {
        let waits = self.is_paced && round.generation.total_rate.is_none() && phase == Phase::Running;
        if waits && !self.lanes.have_room() {
            return 0;
        }
        let mut moved = 0;
        if phase == Phase::Running && (!waits || self.fragments.have_room()) {
            moved += self.receive(round);
        }
        let has_more = moved >= backlog::FULL_BURST;
        moved += self.fragments.tend(self.link, &mut self.lanes, round, phase >= Phase::Flushing);
        self.counters.held.set(self.fragments.held() as u64);
        self.lanes.end_round(round, has_more);
        moved
    }

    fn is_done(&self, phase: Phase) -> bool {
        phase < Phase::Flushing || self.fragments.is_empty()
    }
}
