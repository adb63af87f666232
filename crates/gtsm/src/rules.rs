//! The rules: what `docs/rules.md` says. Only the fragment buffer's discards are decided elsewhere.
//!
//! Each table of that page has a file here, with a step for each of its rows, in the same order:
//!
//! - [`packet`]: the main table, for one IP packet. Start there.
//! - [`session`]: what a session says of a packet that is its own, or about it.
//! - [`hiding`]: packets that cannot be read far enough to tell.
//! - [`wrapping`]: frames without an IP packet, and tunnels.
//! - [`fragments`], [`overload`] and [`sending`].
//!
//! A step is a pure function. It reads no frame and looks nothing up: `classify` does both, and brings it the facts.

pub(crate) mod case;
pub(crate) mod fragments;
pub(crate) mod hiding;
pub(crate) mod overload;
pub(crate) mod packet;
pub(crate) mod sending;
pub(crate) mod session;
pub(crate) mod suspects;
pub(crate) mod wrapping;
