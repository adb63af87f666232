//! The kernel's network interfaces: their state, taps, and what hopguard leaves on them while it is down.
//!
//! This crate serves hopguard's other crates. Nothing in it is offered to users, and any of it may change.

#![doc(hidden)]

mod cut;
mod ethtool;
mod interface;
mod leftover;
mod lock;
mod loss;
mod mark;
mod netlink;
mod owner;
mod sys;
mod tap;
mod usage;

pub use cut::Cut;
pub use ethtool::{Channels, strips_vlan};
pub use interface::Interface;
pub use leftover::Leftover;
pub use lock::InterfaceLock;
pub use loss::{Loss, LossCounter};
pub use mark::Marker;
pub use sys::{keep_descriptors_from_children, receive_everything};
pub use tap::{Carrier, Tap, TapSettings, wait_out_linger};
