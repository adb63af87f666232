//! The plain path: it reads a frame, looks up its session, and asks [`rules`](crate::rules) for the verdict.

pub(crate) mod decapsulate;
pub(crate) mod judge;
mod onward;
mod relation;
pub(crate) mod shortcuts;
