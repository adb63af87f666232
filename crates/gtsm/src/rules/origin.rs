//! How far away a packet's sender can be.

use hopguard_packet::Ttl;

use super::truth::Truth;
use crate::packet::Packet;
use crate::path::Path;
use crate::{Action, Lane, Reason, Verdict};

/// The verdict on a frame that waits unread. A remote sender chooses how long a frame takes to judge, and a full RX
/// queue drops Trusted frames like any other. So a costly frame that [may be remote](Origin::may_be_remote) can wait.
pub(crate) const UNREAD: Verdict =
    Verdict { action: Action::DropDangerous, ..Verdict::row(Reason::Overload, Lane::Dangerous) };

#[derive(Clone, Copy)]
pub(crate) struct Origin<B> {
    /// There is a label or a tunnel, by which a neighbour sends on what others chose.
    pub(crate) is_wrapped: B,
    pub(crate) has_ttl_255: B,
}

impl<B: Truth> Origin<B> {
    /// RFC 5082 §3: the packet has passed no router.
    #[inline(always)]
    pub(crate) fn is_adjacent(self) -> B {
        !self.is_wrapped & self.has_ttl_255
    }

    /// The packet is adjacent, or is for a link-scoped address, to which no router forwards.
    #[inline(always)]
    pub(crate) fn is_on_link(self, is_link_scoped: B) -> B {
        self.is_adjacent() | !self.is_wrapped & is_link_scoped
    }

    /// A sender beyond the link could have made the packet.
    #[inline(always)]
    pub(crate) fn may_be_remote(self, is_link_scoped: B) -> B {
        !self.is_on_link(is_link_scoped)
    }
}

impl Origin<bool> {
    #[inline(always)]
    pub(crate) fn of(path: &Path, ttl: Ttl) -> Self {
        Self { is_wrapped: !path.is_direct(), has_ttl_255: ttl == Ttl::MAX }
    }
}

impl Packet {
    #[inline(always)]
    pub(crate) fn is_on_link(&self, path: &Path) -> bool {
        Origin::of(path, self.ttl).is_on_link(self.flow.destination.is_link_scoped())
    }

    /// The lane that the packet has whenever it is handled as Unknown.
    #[inline(always)]
    pub(super) fn unknown_lane(&self, path: &Path) -> Lane {
        if self.is_on_link(path) { Lane::OnLink } else { Lane::Unknown }
    }
}
