//! The table's checks as flat rows, for a program that cannot call the classifier, such as one in XDP.

use hopguard_packet::{Prefix, Ttl, protocol};

use super::checks::PORT_BITS;
use super::profile::Entry;
use super::{Table, router, vlans};
use crate::{Binding, Session, SessionId, Verdict};

/// Enough to judge a whole, unlabelled TCP or UDP packet that has no options and is for no link-scoped address.
///
/// Take the rows of the longest of `peers` that holds its source. One that fits gives the classifier's verdict.
/// If none fits, only the classifier can tell.
pub struct FlatTable {
    /// Every session's `peer`. One that has no row still hides the shorter prefixes around it.
    pub peers: Vec<Prefix>,
    /// Every port that a session names, or on which the router opens tunnels.
    pub ports: Vec<u16>,
    pub rows: Vec<FlatRow>,
    /// The locals of a row that names none. Without any, nothing is transit.
    pub router_addresses: Vec<Prefix>,
    /// The addresses that are for the router, besides [`Prefix::EVERYONES`].
    pub own_addresses: Vec<Prefix>,
}

/// One port of one session, toward one local prefix.
pub struct FlatRow {
    pub peer: Prefix,
    /// `None` stands for [`FlatTable::router_addresses`].
    pub local: Option<Prefix>,
    /// The link and the VLANs that the frame must arrive on. It names no tunnel.
    pub binding: Binding,
    pub protocol: u8,
    /// The destination port.
    pub port: u16,
    /// The row also fits a packet from `port`, unless that is for one of [`FlatTable::ports`].
    pub either_end: bool,
    pub min_ttl: Ttl,
    /// The verdict at `min_ttl` or above. Like the next two, it names the session and has a TTL of zero.
    pub good: Verdict,
    pub low: Verdict,
    pub low_reset: Verdict,
}

impl Table {
    #[doc(hidden)]
    pub fn flat(&self) -> FlatTable {
        let (sessions, has_routers_locals) = (&self.rules.sessions, self.rules.has_routers_locals());
        let mut rows = Vec::new();
        for (id, session) in self.ids().skip(1).zip(sessions) {
            let locals = match has_routers_locals(session) {
                true => vec![None],
                false => session.locals.iter().copied().map(Some).collect(),
            };
            rows.extend(locals.into_iter().filter_map(|local| self.rows_of(id, session, local)).flatten());
        }
        // A tunnel is judged by what it holds.
        let is_opened = |port| self.tunnels.opens.iter().any(|open| open.port == port);
        rows.retain(|row: &FlatRow| row.protocol != protocol::UDP || !is_opened(row.port));
        let mut peers: Vec<Prefix> = sessions.iter().map(|session| session.peer).collect();
        peers.sort_unstable();
        peers.dedup();
        FlatTable {
            peers,
            ports: (0..=u16::MAX).filter(|port| self.peers.known_ports.contains(*port) || is_opened(*port)).collect(),
            rows,
            router_addresses: self.router.addresses.clone(),
            own_addresses: router::own_addresses(&self.rules, &self.router.addresses),
        }
    }

    fn rows_of(
        &self,
        id: SessionId,
        session: &Session,
        local: Option<Prefix>,
    ) -> Option<impl Iterator<Item = FlatRow>> {
        let (peer, binding) = (session.peer, session.policy.binding);
        let whole = Entry::of(self.peers.index.get(peer)?);
        let of_vlan = binding.vlans.and_then(|on| self.peers.by_vlan.get(vlans::key(whole.profile, on))).map(Entry::of);
        let offset = id.bits().wrapping_sub(whole.session).wrapping_sub(of_vlan.map_or(0, |part| part.session));
        let checks = &self.peers.profiles[of_vlan.unwrap_or(whole).profile as usize].checks;
        Some(checks.iter().filter(move |check| check.offset == offset).map(move |check| FlatRow {
            peer,
            local,
            binding,
            protocol: (check.port >> PORT_BITS) as u8,
            port: check.port as u16,
            either_end: check.either_end,
            min_ttl: Ttl(check.min_ttl as u8),
            good: check.verdicts.good.of(id),
            low: check.verdicts.low.of(id),
            low_reset: check.verdicts.low_reset.of(id),
        }))
    }
}
