//! The fast path: a burst is classified in stages, so that its table lookups overlap.
//!
//! The stages settle the common traffic: plain TCP and UDP, pings, strangers' UDP fragments and portless protocols,
//! ARP, and each kind of transit. The rest is costly, and takes the plain path.
//! A property test holds every path equal to a reference.
//!
//! [`stages`] takes each batch of frames through [`headers`], [`lookup`], [`peers`] and [`batch`].

mod batch;
pub(crate) mod claims;
pub(crate) mod classifier;
#[allow(unsafe_code)]
mod fetch;
mod fields;
pub(crate) mod findings;
mod headers;
pub(crate) mod kernel;
pub(crate) mod listener;
mod lookup;
mod peers;
mod services;
pub(crate) mod sets;
mod stages;
mod tunnels;
