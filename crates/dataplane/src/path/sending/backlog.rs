//! The router's frames that a full wire has not taken yet.

use dpdk::Mbuf;
use hopguard_gtsm::BURST;

use crate::DropCause;
use crate::observe::counters::TxCounters;
use crate::path::transmit::{Refusal, Transmitter};

// Their mbufs are among those that `Sizes::outbound` has beyond what an RX queue holds.
const URGENT_FRAMES: usize = 256;
const OTHER_FRAMES: usize = 768;

struct Queue {
    frames: Vec<Mbuf>,
    refusal: Refusal,
}

impl Queue {
    fn new(frames: usize) -> Self {
        Self { frames: Vec::with_capacity(frames), refusal: Refusal::default() }
    }

    fn room(&self) -> usize {
        self.frames.capacity() - self.frames.len()
    }
}

pub(crate) struct Backlog {
    /// Sessions and link protocols.
    urgent: Queue,
    other: Queue,
}

impl Default for Backlog {
    fn default() -> Self {
        Self { urgent: Queue::new(URGENT_FRAMES), other: Queue::new(OTHER_FRAMES) }
    }
}

impl Backlog {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.urgent.frames.is_empty() && self.other.frames.is_empty()
    }

    /// Whether to receive another burst. No urgent frame is dropped to make room, and no other if the source `can_wait`.
    pub(super) fn has_room(&self, can_wait: bool) -> bool {
        self.urgent.room() >= BURST && (!can_wait || self.other.room() >= BURST)
    }

    pub(super) fn push(&mut self, mbuf: Mbuf, is_urgent: bool, tx: &TxCounters) {
        let queue = if is_urgent { &mut self.urgent } else { &mut self.other };
        match queue.room() {
            0 => tx.lose(DropCause::LaneFull, 1),
            _ => queue.frames.push(mbuf),
        }
    }

    /// Offers a burst of the urgent frames, and one of the others if no urgent frame is left. Returns how many went.
    pub(super) fn send(&mut self, wire: &mut Transmitter, now: u64, tx: &TxCounters) -> usize {
        let mut send = |queue: &mut Queue| wire.send(&mut queue.frames, BURST, &mut queue.refusal, now, tx);
        let sent = send(&mut self.urgent);
        if self.urgent.frames.is_empty() { sent + send(&mut self.other) } else { sent }
    }

    pub(super) fn abandon(&mut self, tx: &TxCounters) {
        for queue in [&mut self.urgent, &mut self.other] {
            tx.lose(DropCause::Shutdown, queue.frames.len());
            dpdk::free_all(&mut queue.frames);
        }
    }
}
