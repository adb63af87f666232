//! The rules: what `docs/rules.md` says. Only the fragment buffer's discards are decided elsewhere.
//!
//! Each table of that page has a file here, with its rows in the same order:
//!
//! - [`packet`]: the main table, for one IP packet. Start there. Its last rows are in [`sessionless`].
//! - [`precedence`]: which session a packet matches, when several do.
//! - [`session`]: what a session says of a packet that is its own, or about it.
//! - [`hiding`]: packets that cannot be read far enough to tell.
//! - [`opaque`]: frames without an IP packet. It starts as [`sessionless`] does, with [`forwarding`].
//! - [`wrapping`]: tunnels, and headers that cannot be read.
//! - [`origin`]: how far away a packet's sender can be.
//! - [`fragments`] and [`sending`].
//! - [`claims`]: whose share a frame draws on, as `docs/shares.md` says.
//!
//! A rule is a pure function. It reads no frame and looks nothing up: the plain path or the stages bring it the facts.
//! The rules that both need are written over a [`Truth`](truth::Truth), so that one statement serves both.

pub(crate) mod case;
pub(crate) mod claims;
pub(crate) mod forwarding;
pub(crate) mod fragments;
pub(crate) mod hiding;
pub(crate) mod opaque;
pub(crate) mod origin;
pub(crate) mod packet;
pub(crate) mod precedence;
pub(crate) mod sending;
pub(crate) mod session;
pub(crate) mod sessionless;
pub(crate) mod suspects;
pub(crate) mod truth;
pub(crate) mod wrapping;
