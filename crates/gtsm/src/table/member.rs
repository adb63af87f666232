//! One of a profile's sessions.

use std::sync::Arc;

use super::addresses::Locals;
use crate::Policy;

/// A peer with more sessions than this on one VLAN gets no checks, and its sessions are not tried one by one.
pub(super) const MAX_MEMBERS: usize = 8;

/// One session of each of a profile's peers.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Member {
    pub(super) policy: Arc<Policy>,
    /// `None` if the peer's own local address is the only one.
    pub(super) locals: Option<Locals>,
    /// From the peer's first session to this one.
    pub(super) offset: u32,
}
