//! A worker's task: one RX queue of a wire, into the lanes. It receives, classifies, shares and admits.

mod admission;
mod fragments;
mod lanes;
mod losses;
mod shares;
mod time;
mod unread;

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use dpdk::{Burst, BurstScanner, Mbuf, RxQueue};
use hopguard_gtsm::{BURST, Classifier, Judged, LinkId};

pub(crate) use self::admission::Admission;
pub(crate) use self::fragments::{Fragments, HANDOFF_RINGS};
pub(crate) use self::lanes::{LaneSettings, Lanes};
pub(crate) use self::losses::Losses;
pub(crate) use self::shares::Shares;
pub(crate) use self::time::SpareTime;
pub(crate) use self::unread::Unread;
use crate::counters::RxCounters;
use crate::generation::Round;
use crate::thread::{BURSTS_A_ROUND, FULL_BURST, Phase, Task};

/// How many costly frames are read between two polls of the wire.
const READ_AT_ONCE: usize = 8;

pub(crate) struct RxTask {
    pub(crate) link: LinkId,
    pub(crate) queue: RxQueue,
    /// The queue reads a file, so the first empty poll is its end.
    pub(crate) is_finite: bool,
    /// From one file to another there is no wire to keep up with, so wait for room rather than drop.
    pub(crate) is_paced: bool,
    pub(crate) burst: Vec<Mbuf>,
    pub(crate) scanner: BurstScanner,
    pub(crate) classifier: Classifier,
    pub(crate) time: SpareTime,
    pub(crate) fragments: Fragments,
    pub(crate) admission: Admission,
    pub(crate) counters: Arc<CachePadded<RxCounters>>,
}

impl RxTask {
    fn receive(&mut self, round: &Round<'_>) -> usize {
        let received = self.queue.receive(&mut self.burst, BURST);
        if received == 0 {
            self.counters.ended.set(self.is_finite.into());
            return 0;
        }
        self.counters.received.add(received);
        let (burst, table) = (self.scanner.of(&mut self.burst), &round.generation.table);
        // A file that is read once waits for its reader.
        let reads_all = self.is_finite || !round.generation.sheds;
        let has_time = || {
            reads_all
                || (self.admission.unread.is_empty() && self.time.begin(received < FULL_BURST && !round.is_pressed))
        };
        let judged = self.classifier.classify_or_defer(table, burst.frames(), burst.heads(), Some(self.link), has_time);
        dispose(burst, judged, &mut self.admission, &mut self.fragments, round);
        received
    }

    /// Attends to the frames that wait unread or as fragments. It `is_free` to if none of the worker's queues has more.
    #[inline]
    fn catch_up(&mut self, is_free: bool, round: &Round<'_>, phase: Phase) -> usize {
        let mut moved = 0;
        if !self.admission.unread.is_empty() {
            self.time.note_waiting(round.now);
            moved += if self.time.begin(is_free) { self.read_waiting(round) } else { 0 };
        }
        let may_read = || self.time.begin(is_free);
        moved += self.fragments.tend(self.link, &mut self.admission, round, phase >= Phase::Flushing, may_read);
        self.admission.end_burst(round, !is_free);
        self.time.end();
        self.counters.held.set(self.fragments.held() as u64);
        self.counters.unread.set(self.admission.unread.room.len() as u64);
        moved
    }

    /// Judges a few of the frames that have waited unread.
    #[inline(never)]
    fn read_waiting(&mut self, round: &Round<'_>) -> usize {
        let count = self.admission.unread.take(&mut self.burst, READ_AT_ONCE);
        let burst = self.scanner.of(&mut self.burst);
        let judged = self.classifier.classify_costly(&round.generation.table, burst.frames(), Some(self.link));
        dispose(burst, judged, &mut self.admission, &mut self.fragments, round);
        count
    }
}

/// Gives a burst's held frames to the fragment buffer, and admits the rest.
#[inline(always)]
fn dispose(
    burst: Burst<'_>,
    judged: Judged<'_>,
    admission: &mut Admission,
    fragments: &mut Fragments,
    round: &Round<'_>,
) {
    if judged.held.is_empty() {
        return admission.admit(burst, judged, round);
    }
    let mut held = judged.held.iter().peekable();
    for (index, (mbuf, verdict)) in burst.drain().zip(judged.verdicts).enumerate() {
        match held.next_if(|(at, _)| *at == index) {
            Some((_, piece)) => fragments.take(mbuf, piece, admission, round),
            None => admission.admit_one(mbuf, *verdict, round),
        }
    }
}

impl Task for RxTask {
    fn poll(&mut self, round: &Round<'_>, phase: Phase) -> usize {
        self.admission.shares.collect_receipts(round.now);
        let waits = self.is_paced && !round.generation.limits.has_total() && phase == Phase::Running;
        if waits && !self.admission.lanes.are_short() {
            return 0;
        }
        self.time.earn(round.now);
        let (mut moved, mut has_more) = (0, false);
        if phase == Phase::Running && (!waits || self.fragments.have_room()) {
            for _ in 0..if waits { 1 } else { BURSTS_A_ROUND } {
                let received = self.receive(round);
                (moved, has_more) = (moved + received, received >= FULL_BURST);
                self.admission.end_burst(round, has_more);
                self.time.end();
                if !has_more {
                    break;
                }
            }
        }
        moved
            + self.catch_up(!(has_more || round.is_pressed) || self.is_finite || !round.generation.sheds, round, phase)
    }

    fn is_done(&self, phase: Phase) -> bool {
        self.admission.unread.is_empty() && (phase < Phase::Flushing || self.fragments.is_empty())
    }
}
