//! What only observes the path: its counters and samples, and what they say of a session.
//! Nothing here decides the fate of a frame.

mod counter;
pub(crate) mod counters;
pub(crate) mod diagnosis;
pub(crate) mod driver_log;
pub(crate) mod floods;
pub(crate) mod history;
pub(crate) mod inbox;
pub(crate) mod latency;
pub(crate) mod sampler;
pub(crate) mod tally;
pub(crate) mod undeclared;
