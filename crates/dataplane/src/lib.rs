//! The data path: workers that classify, lanes, a scheduler, and the counters that account for
//! every frame.
//!
//! ```text
//!              workers (pinned, poll mode)        rte_rings         scheduler (pinned)
//! wire ──RX──▶ classify ──────────▶ share ────┬─▶ trusted   ─┐
//!                ├─▶ unread frames ──┤        ├─▶ on_link   ─┤ fair queues,
//!                └─▶ fragment buffer ┘        ├─▶ unknown   ─┼ rates ──────▶ router port
//!                                             ├─▶ dangerous ─┘
//!                                             └── transit ─────────────────▶
//! wire ◀──TX── sending rule (TTL := 255) ◀─────────────────────────────────  router port
//! ```
//!
//! `path` is that diagram, `setup` builds it, `link` tends its ports, and `observe` only watches it.

mod appliance;
mod compat;
mod gather;
mod link;
mod observe;
mod path;
mod reload;
pub mod report;
mod setup;

pub use appliance::{Appliance, Health};
pub use gather::Sessions;
pub use observe::counters::DropCause;
pub use observe::sampler::{Filter, Sample, Sampler};
pub use reload::{Prepared, Preparer};
pub use setup::{Cores, allowed_cores, leftovers, preflight, usable_cores};

/// The time between two looks of the main thread at the data path.
const TICK: std::time::Duration = std::time::Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The configuration asks for what this machine does not have or allow.
    #[error("{0}")]
    Unfit(String),
    #[error("{0}")]
    Failed(String),
}

impl From<dpdk::Error> for Error {
    fn from(error: dpdk::Error) -> Self {
        Self::Failed(error.to_string())
    }
}
