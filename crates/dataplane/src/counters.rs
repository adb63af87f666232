//! Counters that one thread writes and any may read.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use hopguard_gtsm::{Lane, Reason, named_enum};

use crate::latency::Histogram;

pub(crate) const LANES: usize = Lane::ALL.len();

named_enum! {
    /// Why a frame did not reach its port.
    #[non_exhaustive]
    pub enum DropCause {
        /// `dangerous = "drop"`.
        DangerousPolicy = "dangerous_policy",
        /// `fragments.mode = "drop"`, or a datagram that `verify` discards.
        FragmentPolicy = "fragment_policy",
        LaneRate = "lane_rate",
        SessionRate = "session_rate",
        FragmentRate = "fragment_rate",
        LaneFull = "lane_full",
        /// Larger than the port can send.
        Oversize = "oversize",
        PortRefused = "port_refused",
        /// Still waiting when the appliance had to stop.
        Shutdown = "shutdown",
        /// Left unread by a worker that was falling behind.
        Overload = "overload",
    }
}

/// With one writer, adding is a plain load and store: no locked instruction on the data path.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn add(&self, count: usize) {
        self.set(self.get().wrapping_add(count as u64));
    }

    #[inline]
    pub(crate) fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// What became of the frames headed for one port.
#[derive(Default)]
pub(crate) struct Fates {
    pub(crate) delivered: Counter,
    pub(crate) dropped: [Counter; DropCause::ALL.len()],
}

impl Fates {
    #[inline]
    pub(crate) fn lose(&self, cause: DropCause, count: usize) {
        self.dropped[cause as usize].add(count);
    }
}

/// A worker's count of one RX queue of a wire.
#[derive(Default)]
pub(crate) struct FeedCounters {
    pub(crate) received: Counter,
    pub(crate) reasons: [Counter; Reason::ALL.len()],
    pub(crate) enqueued: [Counter; LANES],
    pub(crate) lanes: [Fates; LANES],
    /// Fragments in the buffer now.
    pub(crate) held: Counter,
    /// Non-zero once a capture file has been read to its end.
    pub(crate) ended: Counter,
}

/// The scheduler's count of one router port.
#[derive(Default)]
pub(crate) struct OutletCounters {
    pub(crate) lanes: [Fates; LANES],
    /// Of Trusted frames, from RX to TX.
    pub(crate) latency: Histogram,
}

/// A count of frames from the router to the wire.
#[derive(Default)]
pub(crate) struct SendingCounters {
    pub(crate) received: Counter,
    pub(crate) raised: Counter,
    /// A session's frames that left below 255.
    pub(crate) kept_low: Counter,
    pub(crate) fates: Fates,
    pub(crate) ended: Counter,
}

#[derive(Default)]
pub(crate) struct ThreadCounters {
    /// Stands still only if the thread does.
    pub(crate) rounds: Counter,
    pub(crate) busy_nanoseconds: Counter,
}
