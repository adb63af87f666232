//! What can be told of a costly frame from its first IP header or two.

use hopguard_packet::{Bytes, Ethernet, Family, Ip, Network, Ttl, Tunnel, Upper};

use crate::packet::Heading;
use crate::rules::origin::Origin;
use crate::rules::sessionless::{LAST_HOP, Sessionless};
use crate::{Lane, Table, Verdict};

/// No more of a tunnel's payload is looked at, so that a sender cannot choose how long it takes.
const REACH: usize = 96;

/// Whether a sender beyond the link could have made a frame whose headers the stages could not read.
pub(crate) fn may_be_remote(frame: Bytes<'_>) -> bool {
    match Ethernet::parse(frame) {
        Ok(Ethernet { network: Network::Ip(family), payload, .. }) => Ip::parse(family, payload, 2).is_ok_and(|ip| {
            let origin = Origin { is_wrapped: ip.tunnel().is_some(), has_ttl_255: ip.ttl == Ttl::MAX };
            origin.may_be_remote(ip.destination.is_link_scoped())
        }),
        Ok(Ethernet { network, .. }) => network == Network::Mpls,
        Err(_) => false,
    }
}

impl Table {
    /// The verdict on a whole packet from a declared tunnel to the router, if what it carries is transit.
    #[inline(always)]
    pub(crate) fn tunnelled_transit(&self, protocol: u8, payload: Bytes<'_>) -> Option<Verdict> {
        let near = &payload.held()[..payload.held().len().min(REACH)];
        let upper = Upper { protocol, payload: Bytes::partial(near, payload.wire_len()) };
        let (family, packet, label) = Tunnel::parse(upper).ok()?.packet()?;
        let label = label.unwrap_or(Ttl::MAX);
        match family {
            Family::V4 => self.inner_transit(Family::V4, packet, label),
            Family::V6 => self.inner_transit(Family::V6, packet, label),
        }
    }

    #[inline(always)]
    fn inner_transit(&self, family: Family, packet: Bytes<'_>, label: Ttl) -> Option<Verdict> {
        let ip = Ip::parse(family, packet, 0).ok()?;
        if self.is_routers(ip.source) { None } else { self.transit(&ip, ip.ttl.min(label)) }
    }

    /// The verdict on a packet that has to do with no session and is in no stranger's tunnel, if it is transit.
    #[inline(always)]
    pub(crate) fn transit(&self, ip: &Ip<'_>, ttl: Ttl) -> Option<Verdict> {
        let facts = Sessionless {
            is_for_router: self.heading(ip.destination) == Heading::ToRouter,
            has_hops_left: ttl > LAST_HOP,
            is_on_link: false,
            in_strangers_tunnel: false,
        };
        Some(facts.rows().first().at(ttl)).filter(|verdict| verdict.lane == Lane::Transit && !ip.overlong)
    }
}
