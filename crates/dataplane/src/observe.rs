//! What only observes the path: its counters and samples, and the reports that are made of them.
//! Nothing here decides the fate of a frame.

mod counter;
pub(crate) mod counters;
mod diagnosis;
pub(crate) mod driver_log;
pub(crate) mod floods;
pub(crate) mod gather;
pub(crate) mod history;
pub(crate) mod inbox;
pub(crate) mod latency;
pub(crate) mod sampler;
pub(crate) mod tally;
