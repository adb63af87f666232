//! What can be told of a costly frame from its first IP header or two.

use hopguard_packet::{Bytes, Ethernet, Family, Ip, Network, Ttl, Tunnel, Upper};

use crate::rules::overload::{self, UNREAD};
use crate::rules::packet::transit;
use crate::{Table, Verdict};

/// No more of a tunnel's payload is looked at, so that a sender cannot choose how long it takes.
const REACH: usize = 96;

/// [`overload::may_be_remote`] for a whole frame. A label is like a tunnel.
pub(crate) fn may_be_remote(frame: Bytes<'_>) -> bool {
    match Ethernet::parse(frame) {
        Ok(Ethernet { network: Network::Ip(family), payload, .. }) => {
            Ip::parse(family, payload, 2).is_ok_and(|ip| overload::may_be_remote(&ip))
        }
        Ok(Ethernet { network, .. }) => network == Network::Mpls,
        Err(_) => false,
    }
}

impl Table {
    /// A verdict from the first IP header alone: transit, which is exact, or
    /// [`Reason::Overload`](crate::Reason::Overload). `None` if the frame may be Trusted or on-link, and must be read.
    #[inline(always)]
    pub fn shed(&self, frame: Bytes<'_>) -> Option<Verdict> {
        let Ethernet { network, payload, .. } = Ethernet::parse(frame).ok()?;
        // Code for one family is much shorter than code for either.
        match network {
            Network::Ip(Family::V4) => self.shed_packet(Family::V4, payload),
            Network::Ip(Family::V6) => self.shed_packet(Family::V6, payload),
            Network::Mpls | Network::Other => None,
        }
    }

    #[inline(always)]
    fn shed_packet(&self, family: Family, payload: Bytes<'_>) -> Option<Verdict> {
        let Ip { source, destination, ttl, overlong, .. } = Ip::parse(family, payload, 0).ok()?;
        let may_be_own_side = || self.is_routers(source) && self.peers.index.contains(destination);
        let is_remote = || ttl < self.lowest_min_ttl && !destination.is_link_scoped() && !self.tunnels.contains(source);
        (transit(self.heading(destination), ttl).filter(|_| !overlong && !may_be_own_side()))
            .or_else(|| is_remote().then_some(UNREAD.at(ttl)))
    }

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
        let Ip { source, destination, ttl, overlong, .. } = Ip::parse(family, packet, 0).ok()?;
        if overlong || self.is_routers(source) {
            return None;
        }
        transit(self.heading(destination), ttl.min(label))
    }
}
