//! What a worker that is falling behind may leave unread.
//!
//! A remote sender chooses how long a frame takes to judge, and a full RX queue drops Trusted frames like any
//! other. Reading less of the frames that cannot be Trusted bounds what each costs. They could only have
//! reached lanes that the same sender can fill, so dropping them gives that sender nothing new.

use hopguard_packet::{Bytes, Ethernet, Ip, Network, Ttl};

use crate::{Action, Lane, Reason, Table, Verdict};

impl Table {
    /// The verdict on a frame that is left unread. `None` if its first IP header does not rule out that it
    /// is Trusted, on-link or passing through.
    #[inline]
    pub fn shed(&self, frame: Bytes<'_>) -> Option<Verdict> {
        let Ok(Ethernet { network: Network::Ip(family), payload, .. }) = Ethernet::parse(frame) else { return None };
        let Ip { source, destination, ttl, .. } = Ip::parse(family, payload, 0).ok()?;
        let is_remote = ttl < self.lowest_min_ttl && !destination.is_link_scoped() && !self.tunnels.contains(source);
        let is_transit = || !self.ends_here(destination) && ttl > Ttl(1) && !self.is_routers(source);
        (is_remote && !is_transit()).then_some(Verdict {
            action: Action::DropDangerous,
            ..Verdict::new(Reason::Overload, Lane::Dangerous, ttl)
        })
    }
}
