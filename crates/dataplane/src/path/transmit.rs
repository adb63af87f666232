//! Sending to a port that may refuse.

use dpdk::{Mbuf, TxQueue};

use crate::DropCause;
use crate::observe::counters::TxCounters;

/// A port that takes nothing for this long may be choking on the frame in front.
const PATIENCE_NANOSECONDS: u64 = 1_000_000_000;

/// The frames that a port can send.
#[derive(Clone, Copy)]
pub(crate) struct Sendable {
    pub(crate) max_len: usize,
    pub(crate) chains: bool,
}

impl Sendable {
    #[inline]
    pub(crate) fn admits(self, mbuf: &Mbuf) -> bool {
        mbuf.frame_len() <= self.max_len && (self.chains || !mbuf.is_chained())
    }
}

pub(crate) struct Transmitter {
    queue: TxQueue,
    /// A tap has no queue to be full, so what it refuses once it refuses for good.
    refusal_is_final: bool,
}

/// Since when a port has been refusing the first frame of one queue.
#[derive(Default)]
pub(crate) struct Refusal(Option<u64>);

impl Transmitter {
    pub(crate) fn new(queue: TxQueue, refusal_is_final: bool) -> Self {
        Self { queue, refusal_is_final }
    }

    /// Pushes on what the port has taken but not yet sent.
    #[inline]
    pub(crate) fn flush(&mut self) {
        self.queue.flush();
    }

    /// Offers up to `limit` from the front of `pending`, once. Returns how many were sent. A frame that
    /// will never go is dropped, so that it does not block those behind it.
    #[inline]
    pub(crate) fn send(
        &mut self,
        pending: &mut Vec<Mbuf>,
        limit: usize,
        Refusal(refusing_since): &mut Refusal,
        now: u64,
        tx: &TxCounters,
    ) -> usize {
        let offered = pending.len().min(limit);
        if offered == 0 {
            self.flush();
            return 0;
        }
        let sent = self.queue.send(pending, offered);
        tx.delivered.add(sent);
        if sent != 0 {
            *refusing_since = None;
        }
        if sent < offered {
            let since = *refusing_since.get_or_insert(now);
            if self.refusal_is_final || now.saturating_sub(since) >= PATIENCE_NANOSECONDS {
                drop(pending.remove(0));
                tx.lose(DropCause::PortRefused, 1);
                *refusing_since = None;
            }
        }
        sent
    }
}
