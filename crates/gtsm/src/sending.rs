//! The sending rule (RFC 5082 §3): a session's packets and related messages leave with TTL 255.

use hopguard_packet::{Address, Bytes, Ethernet, Family, Fragment, HEADER_BUDGET, Ip, Network, Ttl, set_ttl};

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
    /// Recent datagrams whose first fragment was left as it was. Later fragments have no ports, so those between a
    /// session's addresses are taken to be the session's unless they are listed here.
    left: [Option<(Datagram, Head)>; REMEMBERED],
}

type Datagram = (Address, Address, u32);

/// Why a first fragment is not raised.
#[derive(Clone, Copy, PartialEq)]
enum Head {
    OfNoSession,
    Kept,
}

impl Default for Sender {
    fn default() -> Self {
        Self { left: [None; REMEMBERED] }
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
        let found = table.sent_in(&packet, &Path::direct(link, ethernet.vlans));
        let found = found.filter(|(_, flow)| ip.fragment.is_some() || !flow.transport.is_hidden());
        let found = found.map(|(session, _)| session).filter(|_| !ip.upper.is_some_and(is_excepted));
        let head = ip.fragment.and_then(|fragment| self.follow(&ip, &fragment, found));
        found.filter(|_| head != Some(Head::OfNoSession)).map(|Match { policy, id }| Sent {
            session: id,
            ttl: ip.ttl,
            raise: ip.ttl < Ttl::MAX && policy.send == SendPolicy::Set && head.is_none(),
            family,
            ip_offset: frame.wire_len() - ethernet.payload.wire_len(),
        })
    }

    /// Notes a first fragment. For any fragment, tells why the first of its datagram was not raised.
    fn follow(&mut self, ip: &Ip<'_>, fragment: &Fragment<'_>, session: Option<Match<'_>>) -> Option<Head> {
        let datagram = (ip.source, ip.destination, fragment.id);
        let slot = &mut self.left[fragment.id as usize % REMEMBERED];
        if fragment.offset == 0 {
            *slot = match session.map(|session| session.policy.send) {
                None => Some((datagram, Head::OfNoSession)),
                Some(SendPolicy::Keep) => Some((datagram, Head::Kept)),
                Some(SendPolicy::Set) => slot.filter(|(other, _)| *other != datagram),
            };
        }
        slot.filter(|(other, _)| *other == datagram).map(|(_, head)| head)
    }
}
