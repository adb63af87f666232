//! Zero-copy views of the headers that GTSM reads. No policy lives here.
//!
//! A view is checked once, when it is made. No input can make a parser panic, and each runs in
//! time linear in the bytes it is given.

#![warn(clippy::indexing_slicing)]

mod address;
pub mod build;
mod bytes;
mod checksum;
mod ethernet;
mod frame;
mod heads;
mod icmp;
mod ip;
mod mpls;
mod numbers;
mod resolution;
mod transport;
mod ttl;
mod tunnel;
#[doc(hidden)]
pub mod wrapping;

pub use address::{Address, Family, Prefix};
pub use bytes::Bytes;
pub use ethernet::{Ethernet, Network, Vlans, ethertype};
pub use frame::{Frame, positions, scratch};
pub use heads::{BURST, Heads, Spare, Window};
pub use icmp::Icmp;
pub use ip::{Fragment, HEADER_BUDGET, Ip, last_stop, set_ttl};
#[doc(hidden)]
pub use ip::{Route, has_options};
#[doc(hidden)]
pub use mpls::Labels;
pub use mpls::Mpls;
#[doc(hidden)]
pub use resolution::Resolution;
pub use transport::{Transport, Upper, protocol, tcp_flag};
pub use ttl::Ttl;
#[doc(hidden)]
pub use tunnel::Passage;
pub use tunnel::Tunnel;

/// Why a header has no view.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The bytes end before the header does.
    Cut,
    /// The header contradicts itself.
    Malformed,
}
