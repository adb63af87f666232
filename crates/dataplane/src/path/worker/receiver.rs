//! The receive stage: an RX queue, and the space for one burst from it.

use dpdk::{Burst, BurstScanner, Mbuf, RxQueue};
use hopguard_gtsm::BURST;

use crate::observe::counters::RxCounters;

pub(crate) struct Receiver {
    queue: RxQueue,
    /// The queue reads a file, so the first empty poll is its end.
    pub(super) is_finite: bool,
    /// Empty between bursts.
    pub(super) mbufs: Vec<Mbuf>,
    pub(super) scanner: BurstScanner,
}

impl Receiver {
    pub(crate) fn new(queue: RxQueue, is_finite: bool) -> Self {
        Self { queue, is_finite, mbufs: Vec::with_capacity(BURST), scanner: BurstScanner::default() }
    }

    #[inline]
    pub(super) fn receive(&mut self, counters: &RxCounters) -> Option<Burst<'_>> {
        let received = self.queue.receive(&mut self.mbufs, BURST);
        if received == 0 {
            counters.ended.set(self.is_finite.into());
            return None;
        }
        counters.received.add(received);
        Some(self.scanner.of(&mut self.mbufs))
    }
}
