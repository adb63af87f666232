//! Frames that hold no IP packet to judge.

use super::forwarding::Forwarding;
use super::truth::{Rows, Truth};
use super::wrapping::MALFORMED;
use crate::{Lane, Reason, Verdict};

#[derive(Clone, Copy)]
pub(crate) struct Opaque<B> {
    /// The router's addresses are known, without which nothing is transit.
    pub(crate) has_transit: B,
    /// It is under a label or in a tunnel.
    pub(crate) is_wrapped: B,
    pub(crate) in_strangers_tunnel: B,
    /// It starts as IP does, but contradicts itself or claims more bytes than it has.
    pub(crate) is_malformed: B,
    /// It is directly under labels, of which the top one's TTL is above [`LAST_HOP`](super::sessionless::LAST_HOP).
    pub(crate) label_has_hops_left: B,
    pub(crate) has_null_label: B,
    pub(crate) has_alert_label: B,
    /// A packet around it has options that the router reads.
    pub(crate) has_options: B,
    pub(crate) is_macsec: B,
    /// An overlay bridges it for a tenant.
    pub(crate) is_tenants: B,
    /// It fits a service with `transit = true`.
    pub(crate) is_declared: B,
}

impl<B: Truth> Opaque<B> {
    #[inline(always)]
    pub(crate) fn is_passing(self) -> B {
        // RFC 4928 §2: without a control word, a pseudowire's first bytes can look like IP's. An explicit null says
        // that they are.
        let is_pseudowire = self.label_has_hops_left & !self.has_null_label;
        let is_the_links = !self.is_wrapped & (self.is_macsec | self.is_declared);
        self.has_transit & (is_pseudowire | !self.is_malformed & (is_the_links | self.is_tenants))
    }

    #[inline(always)]
    pub(crate) fn rows(self) -> Rows<B, 6> {
        let forwarding = Forwarding {
            is_passing: self.is_passing(),
            in_strangers_tunnel: self.in_strangers_tunnel,
            is_punted: self.has_transit & self.has_alert_label | self.is_passing() & self.has_options,
            is_unresolved: self.has_transit.never(),
        };
        // Anyone can have sent what is in a tunnel or under a label. ARP, LACP and the like do not pass a router.
        let rest = [(self.is_malformed, MALFORMED), (self.is_wrapped, Verdict::row(Reason::NotIp, Lane::Unknown))];
        forwarding.before(rest, Verdict::row(Reason::NotIp, Lane::OnLink))
    }
}
