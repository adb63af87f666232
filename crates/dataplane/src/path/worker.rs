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
pub(crate) use self::receiver::Receiver;
pub(crate) use self::shares::Shares;
pub(crate) use self::time::SpareTime;
pub(crate) use self::unread::Unread;
use crate::observe::counters::RxCounters;
use crate::path::generation::Round;
use crate::path::thread::{BURSTS_A_ROUND, FULL_BURST, Phase, Task};

/// How many costly frames are read between two polls of the wire.
const READ_AT_ONCE: usize = 8;

pub(crate) struct RxTask {
    pub(crate) link: LinkId,
    pub(crate) wire: Receiver,
    /// From one file to another there is no wire to keep up with, so wait for room rather than drop.
    pub(crate) is_paced: bool,
    pub(crate) classifier: Classifier,
    pub(crate) time: SpareTime,
    pub(crate) fragments: Fragments,
    pub(crate) admission: Admission,
    pub(crate) counters: Arc<CachePadded<RxCounters>>,
}

impl Task for RxTask {
    fn poll(&mut self, round: &Round<'_>, phase: Phase) -> usize {
        let Some(bursts) = self.begin_round(round, phase) else { return 0 };
        // A file that is read once waits for its reader.
        let reads_all = self.wire.is_finite || !round.generation.sheds;
        let (table, mut moved, mut has_more) = (&round.generation.table, 0, false);
        for _ in 0..bursts {
            has_more = false;
            // Receive.
            if let Some(burst) = self.wire.receive(&self.counters) {
                let received = burst.frames().len();
                (moved, has_more) = (moved + received, received >= FULL_BURST);

                // Classify. Costly frames wait unread unless there is time, and fragments wait for their datagram.
                let is_free = !(has_more || round.is_pressed);
                let has_time = || reads_all || (self.admission.unread.is_empty() && self.time.begin(is_free));
                let judged = self.classifier.judge(table, burst.frames(), burst.heads(), Some(self.link), has_time);
                if let Some(burst) = self.fragments.divert(burst, judged, &mut self.admission, round) {
                    // Share, and admit.
                    let masks = self.admission.share(burst.frames(), judged, round);
                    self.admission.admit(burst, judged, &masks, round);
                }
            }
            self.admission.end_burst(round, has_more);
            self.time.end();
            if !has_more {
                break;
            }
        }
        moved + self.catch_up(reads_all || !(has_more || round.is_pressed), round, phase)
    }

    fn is_done(&self, phase: Phase) -> bool {
        self.admission.unread.is_empty() && (phase < Phase::Flushing || self.fragments.is_empty())
    }
}

impl RxTask {
    /// How many bursts it may receive. `None` if it must wait for the scheduler, and do nothing meanwhile.
    #[inline]
    fn begin_round(&mut self, round: &Round<'_>, phase: Phase) -> Option<usize> {
        self.admission.shares.collect_receipts(round.now);
        let bursts = match phase {
            Phase::Running if self.is_paced && !round.generation.limits.has_total() => {
                self.admission.lanes.are_short().then(|| self.fragments.have_room().into())?
            }
            Phase::Running => BURSTS_A_ROUND,
            _ => 0,
        };
        self.time.earn(round.now);
        Some(bursts)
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
        let count = self.admission.unread.take(&mut self.wire.mbufs, READ_AT_ONCE);
        let burst = self.wire.scanner.of(&mut self.wire.mbufs);
        let judged =
            self.classifier.judge(&round.generation.table, burst.frames(), burst.heads(), Some(self.link), || true);
        if let Some(burst) = self.fragments.divert(burst, judged, &mut self.admission, round) {
            let masks = self.admission.share(burst.frames(), judged, round);
            self.admission.admit(burst, judged, &masks, round);
        }
        count
    }
}
