//! The receive stage: an RX queue, and the space for one burst from it.

use dpdk::{Burst, BurstScanner, Mbuf, RxQueue};
use hopguard_gtsm::BURST;

use crate::observe::counters::RxCounters;
use crate::path::generation::Round;
use crate::path::thread::FULL_BURST;

pub(crate) struct Receiver {
    queue: RxQueue,
    /// The queue reads a file, so the first empty poll is its end.
    is_finite: bool,
    /// Empty between bursts.
    pub(super) mbufs: Vec<Mbuf>,
    pub(super) scanner: BurstScanner,
}

impl Receiver {
    pub(crate) fn new(queue: RxQueue, is_finite: bool) -> Self {
        Self { queue, is_finite, mbufs: Vec::with_capacity(BURST), scanner: BurstScanner::default() }
    }

    /// Starts a round in which up to `bursts` may be received.
    #[inline]
    pub(super) fn intake(&self, bursts: usize, round: &Round<'_>) -> Intake {
        // A file that is read once waits for its reader.
        let reads_all = self.is_finite || round.generation.reads_all;
        Intake { bursts_left: bursts, received: 0, has_more: false, is_pressed: round.is_pressed, reads_all }
    }

    /// The round's next burst. The round ends with the first that is not full.
    #[inline]
    pub(super) fn receive(&mut self, intake: &mut Intake, counters: &RxCounters) -> Option<Burst<'_>> {
        let bursts_left = intake.bursts_left.checked_sub(1)?;
        let received = self.queue.receive(&mut self.mbufs, BURST);
        intake.received += received;
        intake.has_more = received >= FULL_BURST;
        intake.bursts_left = if intake.has_more { bursts_left } else { 0 };
        if received == 0 {
            counters.ended.set(self.is_finite.into());
            return None;
        }
        counters.received.add(received);
        Some(self.scanner.of(&mut self.mbufs))
    }
}

/// How one round of receiving is going.
#[derive(Clone, Copy)]
pub(super) struct Intake {
    bursts_left: usize,
    pub(super) received: usize,
    /// The latest burst was full, so the queue probably has more.
    pub(super) has_more: bool,
    is_pressed: bool,
    /// No frame may be left unread.
    pub(super) reads_all: bool,
}

impl Intake {
    /// Whether time that goes to costly frames is taken from nothing else.
    #[inline]
    pub(super) fn is_free(self) -> bool {
        self.reads_all || !(self.has_more || self.is_pressed)
    }
}
