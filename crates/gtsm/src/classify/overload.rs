//! What a worker that is falling behind may leave unread.
//!
//! A remote sender chooses how long a frame takes to judge, and a full RX queue drops Trusted frames like any
//! other. Reading less of the frames that cannot be Trusted bounds what each costs. They could only have
//! reached lanes that the same sender can fill, so dropping them gives that sender nothing new.

use hopguard_packet::{Bytes, Ethernet, Family, Ip, Network, Ttl};

use super::sessionless;
use crate::{Action, Lane, Reason, Table, Verdict};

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
        let verdict = Verdict::new(Reason::Overload, Lane::Dangerous, ttl);
        is_remote.then_some(Verdict { action: Action::DropDangerous, ..verdict })
    }
}
