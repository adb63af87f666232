//! The worker's end of the [`History`](crate::observe::history::History). A flood fills its part of the ring at once, and
//! until the main thread's next look it costs one comparison a burst.

use dpdk::{Mbuf, positions};
use hopguard_gtsm::{Class, Reason, Verdict};
use hopguard_packet::Frame;

use crate::observe::history::{NOTES, Note};
use crate::path::generation::Round;

/// The part of the ring that no spoofer can take.
const FOR_TRUSTED: usize = NOTES / 2;

pub(crate) struct Notes(pub(crate) rtrb::Producer<Option<Note>>);

impl Notes {
    #[inline]
    pub(super) fn have_space_for(&self, reason: Reason) -> bool {
        self.0.slots() > if reason.class() == Class::Trusted { 0 } else { FOR_TRUSTED }
    }

    /// Notes the frames that `wanted` has a bit for, in the order in which they came.
    #[cold]
    pub(super) fn take(&mut self, frames: &[Mbuf], verdicts: &[Verdict], wanted: u64, round: &Round<'_>) {
        for at in positions(wanted) {
            // A frame that says nothing takes a slot too, or a flood of them would be read for ever. The main
            // thread sees for itself that the ring is full.
            let _ = self.0.push(Note::of(frames[at].head(), verdicts[at], &round.generation.table, round.now));
        }
    }
}
