//! What a worker that is falling behind may leave unread.
//!
//! A remote sender chooses how long a frame takes to judge, and a full RX queue drops Trusted frames like any
//! other. So a costly frame that such a sender could have made can wait for the worker's spare time.

use hopguard_packet::{Ip, Ttl};

use crate::{Action, Lane, Reason, Verdict};

/// The verdict on a frame that is left unread, but for its TTL.
pub(crate) const UNREAD: Verdict =
    Verdict { action: Action::DropDangerous, ..Verdict::new(Reason::Overload, Lane::Dangerous, Ttl(0)) };

/// Whether a sender beyond the link could have made this outermost packet. A neighbour sends on what others chose
/// whenever it adds a tunnel.
#[inline]
pub(crate) fn may_be_remote(ip: &Ip<'_>) -> bool {
    ip.tunnel().is_some() || (ip.ttl < Ttl::MAX && !ip.destination.is_link_scoped())
}
