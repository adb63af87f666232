//! One of a profile's sessions.

use std::sync::Arc;

use hopguard_packet::Prefix;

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
    pub(super) scope: Scope,
    /// From the peer's first session to this one.
    pub(super) offset: u32,
}

/// Whether a session's local addresses are link-scoped, which decides the lane of what is handled as Unknown.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Scope {
    Link,
    Routed,
    Mixed,
}

impl Scope {
    pub(super) fn of(locals: &[Prefix]) -> Self {
        let scopes = || Prefix::LINK_SCOPED.iter();
        let is_within =
            |local: &Prefix| scopes().any(|scope| scope.contains(local.network()) && scope.length() <= local.length());
        let is_around = |local: &Prefix| scopes().any(|scope| local.contains(scope.network()));
        if locals.iter().all(is_within) {
            Self::Link
        } else if locals.iter().any(|local| is_within(local) || is_around(local)) {
            Self::Mixed
        } else {
            Self::Routed
        }
    }
}
