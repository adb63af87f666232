//! What a worker that is falling behind may leave unread.
//!
//! A remote sender chooses how long a frame takes to judge, and a full RX queue drops Trusted frames like any
//! other. Reading less of the frames that cannot be Trusted bounds what each costs. They could only have
//! reached lanes that the same sender can fill, so dropping them gives that sender nothing new.

use hopguard_packet::{Bytes, Ethernet, Family, Ip, Network, Ttl};

use crate::{Action, Lane, Reason, Table, Verdict};

impl Table {
    /// The verdict on a frame that is left unread. `None` if its first IP header does not rule out that it
    /// is Trusted, on-link or passing through.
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
        let Ip { source, destination, ttl, .. } = Ip::parse(family, payload, 0).ok()?;
        let is_remote = ttl < self.lowest_min_ttl && !destination.is_link_scoped() && !self.tunnels.contains(source);
        let is_transit = !self.ends_here(destination) && ttl > Ttl(1) && !self.is_routers(source);
        (is_remote && !is_transit).then_some(Verdict {
            action: Action::DropDangerous,
            ..Verdict::new(Reason::Overload, Lane::Dangerous, ttl)
        })
    }
}
