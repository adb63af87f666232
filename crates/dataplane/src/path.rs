//! The per-packet path: what the workers and the scheduler run. It never allocates, locks or waits.

pub(crate) mod generation;
pub(crate) mod scheduler;
pub(crate) mod sending;
pub(crate) mod stamp;
pub(crate) mod thread;
pub(crate) mod transmit;
pub(crate) mod worker;
