//! Costly frames that a remote sender could have made, while they wait for a worker's time.

use dpdk::Mbuf;
use hopguard_gtsm::Claim;
use hopguard_shares::{FairQueue, Room, RoomSize};

pub(crate) struct Unread {
    pub(super) room: Room,
    queue: FairQueue<Mbuf>,
}

impl Unread {
    pub(crate) fn new(size: RoomSize) -> Self {
        Self { room: Room::new(size), queue: FairQueue::new(size.frames) }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.room.is_empty()
    }

    /// Keeps a frame that the room has let in.
    #[inline]
    pub(super) fn keep(&mut self, mbuf: Mbuf, claim: Claim) {
        self.queue.push(mbuf, claim);
    }

    /// Appends up to `most` of the frames whose turn it is.
    pub(super) fn take(&mut self, frames: &mut Vec<Mbuf>, most: usize) {
        for (mbuf, claim) in std::iter::from_fn(|| self.queue.pop()).take(most) {
            self.room.release(claim, None);
            frames.push(mbuf);
        }
    }
}
