//! What a worker that is falling behind may leave unread.
//!
//! A remote sender chooses how long a frame takes to judge, and a full RX queue drops Trusted frames like any
//! other. So a costly frame that such a sender could have made can wait for the worker's spare time.

use hopguard_packet::{Bytes, Ethernet, Family, Ip, Network, Ttl, protocol};

use super::sessionless;
use crate::{Action, Lane, Reason, Table, Verdict};

/// The verdict on a frame that is left unread, but for its TTL.
pub(crate) const UNREAD: Verdict =
    Verdict { action: Action::DropDangerous, ..Verdict::new(Reason::Overload, Lane::Dangerous, Ttl(0)) };

/// Whether a sender beyond the link could have made the frame, by its first header alone. A neighbour sends on
/// what others chose whenever it adds a label or a tunnel.
pub(crate) fn may_be_remote(frame: Bytes<'_>) -> bool {
    match Ethernet::parse(frame) {
        Ok(Ethernet { network: Network::Ip(family), payload, .. }) => Ip::parse(family, payload, 2).is_ok_and(|ip| {
            let is_tunnel = ip.upper.is_some_and(|upper| protocol::is_tunnel(upper.protocol));
            is_tunnel || (ip.ttl < Ttl::MAX && !ip.destination.is_link_scoped())
        }),
        Ok(Ethernet { network, .. }) => network == Network::Mpls,
        Err(_) => false,
    }
}

impl Table {
    /// A verdict from the first IP header alone: transit, which is exact, or [`Reason::Overload`]. `None` if the
    /// frame may be Trusted or on-link, and must be read.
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
        if ttl > Ttl(1) && !self.ends_here(destination) && !overlong {
            let may_be_own_side = self.is_routers(source) && self.peers.index.contains(destination);
            if !may_be_own_side {
                return Some(sessionless(false, ttl, Lane::Unknown));
            }
        }
        let is_remote = ttl < self.lowest_min_ttl && !destination.is_link_scoped() && !self.tunnels.contains(source);
        is_remote.then_some(Verdict { ttl, ..UNREAD })
    }
}
