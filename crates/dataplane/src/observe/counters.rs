//! What each task counts.

use hopguard_gtsm::{Lane, Reason, ServiceId, Tier, named_enum};

use crate::observe::counter::Counter;
use crate::observe::latency::Histogram;

pub(crate) const LANES: usize = Lane::ALL.len();
pub(crate) const TIERS: usize = Tier::ALL.len();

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
        /// Costly, and over its share of a worker's time.
        Overload = "overload",
        ServiceRate = "service_rate",
    }
}

/// A counter for each [`ServiceId`].
pub(crate) type ByService = Counters<{ ServiceId::COUNT }>;

/// More counters than an array has a default for.
pub(crate) struct Counters<const N: usize>([Counter; N]);

impl<const N: usize> Default for Counters<N> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Counter::default()))
    }
}

impl std::ops::Index<ServiceId> for ByService {
    type Output = Counter;

    #[inline]
    fn index(&self, service: ServiceId) -> &Counter {
        &self.0[service.index()]
    }
}

impl std::ops::Index<Reason> for Counters<{ Reason::ALL.len() }> {
    type Output = Counter;

    #[inline]
    fn index(&self, reason: Reason) -> &Counter {
        &self.0[reason as usize]
    }
}

/// What became of the frames headed for one port.
#[derive(Default)]
pub(crate) struct TxCounters {
    pub(crate) delivered: Counter,
    pub(crate) dropped: [Counter; DropCause::ALL.len()],
}

impl TxCounters {
    #[inline]
    pub(crate) fn lose(&self, cause: DropCause, count: usize) {
        self.dropped[cause as usize].add(count);
    }
}

/// A worker's count of one RX queue of a wire.
#[derive(Default)]
pub(crate) struct RxCounters {
    pub(crate) received: Counter,
    pub(crate) reasons: Counters<{ Reason::ALL.len() }>,
    pub(crate) enqueued: [Counter; LANES],
    pub(crate) lanes: [TxCounters; LANES],
    /// Fragments in the buffer now.
    pub(crate) held: Counter,
    /// Frames that wait unread now.
    pub(crate) unread: Counter,
    /// The second until which the wire counts as carrying MACsec.
    pub(crate) macsec_until: Counter,
    /// Non-zero once a capture file has been read to its end.
    pub(crate) ended: Counter,
    pub(crate) service_drops: ByService,
}

/// The scheduler's count of one router port.
#[derive(Default)]
pub(crate) struct SchedulerCounters {
    pub(crate) lanes: [TxCounters; LANES],
    /// Of Trusted frames, from RX to TX.
    pub(crate) latency: Histogram,
    /// The time from RX to TX of [prompt](crate::path::stamp::Stamp) frames alone.
    pub(crate) adjacent_latency: Histogram,
    pub(crate) service_deliveries: ByService,
    pub(crate) service_drops: ByService,
}

/// A count of frames from the router to the wire.
#[derive(Default)]
pub(crate) struct SendingCounters {
    pub(crate) received: Counter,
    pub(crate) raised: Counter,
    /// A session's frames that left below 255.
    pub(crate) kept_low: Counter,
    pub(crate) tx: TxCounters,
    pub(crate) ended: Counter,
}

#[derive(Default)]
pub(crate) struct ThreadCounters {
    /// Stands still only if the thread does.
    pub(crate) rounds: Counter,
    pub(crate) busy_nanoseconds: Counter,
}
