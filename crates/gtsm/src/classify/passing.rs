//! Transit in a declared tunnel, told from two headers.

use hopguard_packet::{Bytes, Family, Ip, Mpls, Network, Ttl, Tunnel, Upper};

use super::sessionless;
use crate::{Lane, Table, Verdict};

/// No more of a tunnel's payload is looked at, so that a sender cannot choose how long it takes.
const REACH: usize = 96;

impl Table {
    /// The verdict on a whole packet from a declared tunnel to the router, if what it carries only passes through.
    #[inline(always)]
    pub(crate) fn passing_through(&self, protocol: u8, payload: Bytes<'_>) -> Option<Verdict> {
        let near = &payload.held()[..payload.held().len().min(REACH)];
        let upper = Upper { protocol, payload: Bytes::partial(near, payload.wire_len()) };
        let (family, packet, label) = match Tunnel::parse(upper).ok()? {
            Tunnel { network: Network::Ip(family), payload } => (family, payload, Ttl::MAX),
            Tunnel { network: Network::Mpls, payload } => {
                Mpls::parse(payload).ok().and_then(|labels| Some((labels.family?, labels.payload, labels.ttl)))?
            }
            Tunnel { network: Network::Other, .. } => return None,
        };
        // Code for one family is much shorter than code for either.
        match family {
            Family::V4 => self.inner_transit(Family::V4, packet, label),
            Family::V6 => self.inner_transit(Family::V6, packet, label),
        }
    }

    #[inline(always)]
    fn inner_transit(&self, family: Family, packet: Bytes<'_>, label: Ttl) -> Option<Verdict> {
        let Ip { source, destination, ttl, overlong, .. } = Ip::parse(family, packet, 0).ok()?;
        let ttl = ttl.min(label);
        let passes = ttl > Ttl(1) && !overlong && !self.is_routers(destination) && !self.is_routers(source);
        passes.then(|| sessionless(false, ttl, Lane::Unknown))
    }
}
