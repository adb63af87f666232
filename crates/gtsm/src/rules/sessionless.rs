//! The last rows of the main table: the verdict on a packet that has to do with no session. They are last, so no way to
//! be transit saves a packet from being Dangerous.

use hopguard_packet::Ttl;

use super::forwarding::Forwarding;
use super::truth::{Rows, Truth};
use crate::{Lane, Reason, Verdict};

/// A router does not forward a packet that comes with this TTL or less, but hands it to its CPU (RFC 1812 §5.3.1).
pub(crate) const LAST_HOP: Ttl = Ttl(1);

/// All that these rows read. A new field does not compile until every path supplies it.
#[derive(Clone, Copy)]
pub(crate) struct Sessionless<B> {
    pub(crate) is_for_router: B,
    /// Its TTL, or its top label's, is above [`LAST_HOP`].
    pub(crate) has_hops_left: B,
    /// See [`Origin::is_on_link`](super::origin::Origin::is_on_link).
    pub(crate) is_on_link: B,
    pub(crate) in_strangers_tunnel: B,
    /// It has IPv4 options or a hop-by-hop header, and no label by which the router could pass it on unread.
    pub(crate) has_options: B,
    pub(crate) has_alert_label: B,
    /// It is for an address in `router.subnets` that has not been heard from.
    pub(crate) is_unresolved: B,
    /// It is UDP to a routed group, or has SRv6 segments left that lead away from the router.
    pub(crate) is_routed_on: B,
    /// An overlay bridges it for a tenant.
    pub(crate) is_tenants: B,
    /// It fits a service with `transit = true`.
    pub(crate) is_declared: B,
}

impl<B: Truth> Sessionless<B> {
    /// The packet is addressed to someone else, and can get there.
    #[inline(always)]
    pub(crate) fn is_addressed_beyond(self) -> B {
        !self.is_for_router & self.has_hops_left
    }

    #[inline(always)]
    pub(crate) fn is_passing(self) -> B {
        let looks_like_the_routers = self.is_routed_on & self.has_hops_left | self.is_for_router & self.is_declared;
        self.is_addressed_beyond() | looks_like_the_routers | self.is_tenants
    }

    #[inline(always)]
    pub(crate) fn is_punted(self) -> B {
        self.is_passing() & (self.has_options | self.has_alert_label) | !self.is_for_router & self.has_alert_label
    }

    #[inline(always)]
    pub(crate) fn rows(self) -> Rows<B, 6> {
        let forwarding = Forwarding {
            is_passing: self.is_passing(),
            in_strangers_tunnel: self.in_strangers_tunnel,
            is_punted: self.is_punted(),
            is_unresolved: self.is_unresolved & !self.is_for_router & !self.is_tenants,
        };
        let rest = [
            // RFC 1812 §5.3.1: what is not for the router and is not transit has run out of TTL.
            (!self.is_for_router, Verdict::row(Reason::Expiring, Lane::Unknown)),
            // RFC 5082 §3: the rest is Unknown, but no remote sender can have made this.
            (self.is_on_link, Verdict::row(Reason::OnLink, Lane::OnLink)),
        ];
        forwarding.before(rest, Verdict::row(Reason::NoSession, Lane::Unknown))
    }
}
