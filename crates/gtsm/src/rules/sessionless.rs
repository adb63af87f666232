//! The last rows of the main table: the verdict on a packet that has to do with no session.

use hopguard_packet::Ttl;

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
}

impl<B: Truth> Sessionless<B> {
    /// The packet is addressed to someone else, and can get there.
    #[inline(always)]
    pub(crate) fn is_passing(self) -> B {
        !self.is_for_router & self.has_hops_left
    }

    #[inline(always)]
    pub(crate) fn rows(self) -> Rows<B, 4> {
        let rows = [
            // RFC 5082 §5.2.1: a router forwards nothing out of a tunnel that it does not have, so this goes to its CPU.
            (self.is_passing() & self.in_strangers_tunnel, Verdict::row(Reason::UndeclaredTunnel, Lane::Unknown)),
            // RFC 5082 §1: GTSM guards the control plane, which this never reaches.
            (self.is_passing(), Verdict::row(Reason::Transit, Lane::Transit)),
            // RFC 1812 §5.3.1: what is not for the router and is not transit has run out of TTL.
            (!self.is_for_router, Verdict::row(Reason::Expiring, Lane::Unknown)),
            // RFC 5082 §3: the rest is Unknown, but no remote sender can have made this.
            (self.is_on_link, Verdict::row(Reason::OnLink, Lane::OnLink)),
        ];
        Rows { rows, otherwise: Verdict::row(Reason::NoSession, Lane::Unknown) }
    }
}
