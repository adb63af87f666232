//! The sending rule (RFC 5082 §3): a session's packets and related messages leave with TTL 255.

use hopguard_packet::{Address, Bytes, Ethernet, Family, HEADER_BUDGET, Ip, Network, Ttl, set_ttl};

use crate::packet::Packet;
use crate::path::Path;
use crate::rules::case::Match;
use crate::rules::sending::is_excepted;
use crate::{LinkId, SendPolicy, SessionId, Table};

const REMEMBERED: usize = 64;

/// A frame from the router that belongs to a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sent {
    pub session: SessionId,
    /// As the router sent it.
    pub ttl: Ttl,
    /// Whether [`Sent::apply`] will change the frame.
    pub raise: bool,
    family: Family,
    ip_offset: usize,
}

impl Sent {
    /// What the sending rule does with the frame, as a keyword.
    pub fn reason(&self) -> &'static str {
        match (self.raise, self.ttl) {
            (true, _) => "ttl_raised",
            (false, Ttl::MAX) => "ttl_ok",
            (false, _) => "ttl_kept",
        }
    }

    /// Raises the TTL of the frame that this was found in, if the rule says to. Returns whether it did.
    pub fn apply(&self, frame: &mut [u8]) -> bool {
        self.raise && frame.get_mut(self.ip_offset..).is_some_and(|packet| set_ttl(self.family, packet, Ttl::MAX))
    }
}

/// Finds the sessions of one stream of frames from the router.
pub struct Sender {
    /// Recent datagrams whose first fragment was of no session. Later fragments have no ports, so
    /// those between a session's addresses are taken to be the session's unless they are listed here.
    foreign: [Option<(Address, Address, u32)>; REMEMBERED],
}

impl Default for Sender {
    fn default() -> Self {
        Self { foreign: [None; REMEMBERED] }
    }
}

impl Sender {
    /// `None` for a frame of no session, and for anything labelled or tunnelled.
    #[inline]
    pub fn inspect(&mut self, table: &Table, frame: Bytes<'_>, link: Option<LinkId>) -> Option<Sent> {
        let ethernet = Ethernet::parse(frame).ok()?;
        let Network::Ip(family) = ethernet.network else { return None };
        let ip = Ip::parse(family, ethernet.payload, HEADER_BUDGET).ok()?;
        if !table.is_routers(ip.source) {
            return None;
        }
        let packet = Packet::outgoing(&ip);
        let mut found = table.sent_in(&packet, &Path::direct(link, ethernet.vlans));
        found = found.filter(|_| !ip.upper.is_some_and(is_excepted));
        match ip.fragment {
            Some(fragment) => {
                let datagram = Some((ip.source, ip.destination, fragment.id));
                let slot = &mut self.foreign[fragment.id as usize % REMEMBERED];
                if fragment.offset != 0 {
                    found = found.filter(|_| *slot != datagram);
                } else if found.is_none() {
                    *slot = datagram;
                } else if *slot == datagram {
                    *slot = None;
                }
            }
            None => found = found.filter(|(_, flow)| !flow.transport.is_hidden()),
        }
        found.map(|(Match { policy, id }, _)| Sent {
            session: id,
            ttl: ip.ttl,
            raise: ip.ttl < Ttl::MAX && policy.send == SendPolicy::Set,
            family,
            ip_offset: frame.wire_len() - ethernet.payload.wire_len(),
        })
    }
}
