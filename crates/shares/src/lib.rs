//! Divides a router's capacity max-min fairly: by tier, then between what is established and what is not, then by
//! session and protocol or by service, then by sender.
//!
//! ```text
//!   each worker                        the scheduler
//!   frame ─▶ Room ─▶ rte_ring ───────▶ Arbiter: a fair queue for each tier ─▶ router port
//!             ▲  └─▶ dropped              │
//!             └──────── Receipt ──────────┘
//! ```
//!
//! The [`Arbiter`] decides who goes next, and never drops. A [`Room`] decides who may wait, and so drops whatever
//! comes faster than it is served. Neither knows a sender's rate. Short of a crowd, no share depends on which worker
//! got the frame.
//!
//! Nothing here knows of DPDK or clocks, and nothing allocates once it is built.

mod arbiter;
mod limits;
mod meter;
mod queues;
mod room;

pub use arbiter::{Arbiter, Pace, Port, Receipt};
pub use limits::Limits;
pub use meter::{Meter, Rate};
pub use queues::FairQueue;
pub use room::{Room, RoomSize};

/// What keeps a frame waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// `rates.total`, or the router port itself.
    Router,
    Lane,
    Fragments,
    Service,
    Session,
}

/// How many tiers are shared: all but the last, which gets only what is left.
pub const SHARED_TIERS: usize = hopguard_gtsm::Tier::Dangerous as usize;
