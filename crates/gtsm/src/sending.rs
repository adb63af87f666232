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
    /// The TTL that the router gave it.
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
    /// Recent first fragments. A later one has no ports, so it goes as its first did. If that is forgotten, one
    /// between a session's addresses is taken to be the session's.
    heads: [Option<Head>; REMEMBERED],
}

#[derive(Clone, Copy)]
struct Head {
    datagram: (Address, Address, u32),
    /// `None` if it is an exception to the rule.
    packet: Option<Packet>,
}

impl Default for Sender {
    fn default() -> Self {
        Self { heads: [None; REMEMBERED] }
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
        let own = (!ip.upper.is_some_and(is_excepted)).then(|| Packet::outgoing(&ip));
        let packet = ip.fragment.map_or(own, |fragment| self.head_of(&ip, &fragment, own))?;
        let (Match { policy, id }, flow) = table.sent_in(&packet, &Path::direct(link, ethernet.vlans))?;
        (ip.fragment.is_some() || !flow.transport.is_hidden()).then(|| Sent {
            session: id,
            ttl: ip.ttl,
            raise: ip.ttl < Ttl::MAX && policy.send == SendPolicy::Set,
            family,
            ip_offset: frame.wire_len() - ethernet.payload.wire_len(),
        })
    }

    /// What was read of the first fragment of a datagram, given what was read of this one.
    #[inline(never)]
    fn head_of(&mut self, ip: &Ip<'_>, fragment: &Fragment<'_>, packet: Option<Packet>) -> Option<Packet> {
        let datagram = (ip.source, ip.destination, fragment.id);
        let head = &mut self.heads[fragment.id as usize % REMEMBERED];
        if fragment.offset == 0 {
            *head = Some(Head { datagram, packet });
        }
        head.filter(|head| head.datagram == datagram).map_or(packet, |head| head.packet)
    }
}
