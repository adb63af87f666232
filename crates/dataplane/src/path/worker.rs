//! A worker's task: one RX queue of a wire, into the lanes. It receives, classifies, shares and admits.

mod admission;
mod fragments;
mod lanes;
mod losses;
mod notes;
mod receiver;
mod shares;
mod time;
mod unread;

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use hopguard_gtsm::{Classifier, LinkId};

pub(crate) use self::admission::Admission;
pub(crate) use self::fragments::{Fragments, HANDOFF_RINGS};
pub(crate) use self::lanes::{LaneSettings, Lanes};
pub(crate) use self::losses::Losses;
pub(crate) use self::notes::Notes;
use self::receiver::Intake;
pub(crate) use self::receiver::Receiver;
pub(crate) use self::shares::Shares;
pub(crate) use self::time::SpareTime;
pub(crate) use self::unread::Unread;
use crate::observe::counters::RxCounters;
use crate::path::generation::Round;
use crate::path::thread::{BURSTS_A_ROUND, Phase, Task};

/// How many costly frames are read between two polls of the wire.
const READ_AT_ONCE: usize = 8;

pub(crate) struct RxTask {
    pub(crate) link: LinkId,
    pub(crate) wire: Receiver,
    /// From one file to another there is no wire to keep up with, so the worker waits rather than drops.
    pub(crate) is_paced: bool,
    pub(crate) classifier: Classifier,
    pub(crate) time: SpareTime,
    pub(crate) fragments: Fragments,
    pub(crate) admission: Admission,
    pub(crate) counters: Arc<CachePadded<RxCounters>>,
}

impl Task for RxTask {
    fn poll(&mut self, round: &Round<'_>, phase: Phase) -> usize {
        let Some(mut intake) = self.begin_round(round, phase) else { return 0 };
        let table = &round.generation.table;
        while let Some(burst) = self.wire.receive(&mut intake, &self.counters) {
            // A costly frame waits unread unless there is time, and no other is waiting already.
            let is_first = self.admission.unread.is_empty();
            let has_time = || intake.reads_all || (is_first && self.time.begin(intake.is_free()));
            let judged = self.classifier.judge(table, burst.frames(), burst.heads(), Some(self.link), has_time);
            self.admission.admit(burst, judged, &mut self.fragments, round);
            self.admission.end_burst(round, intake.has_more);
            self.time.end();
        }
        intake.received + self.catch_up(intake, round, phase)
    }

    fn is_done(&self, phase: Phase) -> bool {
        self.admission.unread.is_empty() && (phase < Phase::Flushing || self.fragments.is_empty())
    }
}

impl RxTask {
    /// Returns `None` if the worker must wait for the scheduler, and do nothing meanwhile.
    #[inline]
    fn begin_round(&mut self, round: &Round<'_>, phase: Phase) -> Option<Intake> {
        self.admission.shares.collect_receipts(round.now);
        let bursts = match phase {
            Phase::Running if self.is_paced && !round.generation.limits.has_total() => {
                self.admission.lanes.are_short().then(|| self.fragments.have_space().into())?
            }
            Phase::Running => BURSTS_A_ROUND,
            _ => 0,
        };
        self.time.earn(round.now);
        round.generation.table.set_clock(round.second());
        Some(self.wire.intake(bursts, round))
    }

    /// Attends to the frames that wait unread or as fragments.
    #[inline]
    fn catch_up(&mut self, intake: Intake, round: &Round<'_>, phase: Phase) -> usize {
        let mut moved = 0;
        if !self.admission.unread.is_empty() {
            self.time.note_waiting(round.now);
            if self.time.begin(intake.is_free()) {
                self.admission.unread.take(&mut self.wire.mbufs, READ_AT_ONCE);
                moved += self.read_taken(intake, round);
            }
        }
        let mut handed = 0;
        for ring in 0..self.fragments.handoff_rings() {
            if self.fragments.take_handed(ring, &mut self.wire.mbufs, || self.time.begin(intake.is_free())) {
                handed += self.read_taken(intake, round);
            }
        }
        self.fragments.expire(phase >= Phase::Flushing && handed == 0, &mut self.admission, round);
        self.admission.end_burst(round, intake.has_more && !intake.reads_all);
        self.time.end();
        self.counters.held.set(self.fragments.held() as u64);
        self.counters.unread.set(self.admission.unread.room.len() as u64);
        moved + handed
    }

    /// Judges and admits frames that have waited, and were just taken into the receiver's space. Returns how many.
    #[inline(never)]
    fn read_taken(&mut self, intake: Intake, round: &Round<'_>) -> usize {
        let (count, table) = (self.wire.mbufs.len(), &round.generation.table);
        let burst = self.wire.scanner.of(&mut self.wire.mbufs);
        let judged = self.classifier.judge(table, burst.frames(), burst.heads(), Some(self.link), || true);
        self.admission.admit(burst, judged, &mut self.fragments, round);
        self.admission.end_burst(round, intake.has_more);
        count
    }
}
