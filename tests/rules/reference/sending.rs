//! The sending rule: which of the router's frames leave with TTL 255.

use std::collections::BTreeMap;

use hopguard_gtsm::{LinkId, SendPolicy, Session};

use super::headers::{IPV4, IPV6, Packet};
use super::sessions::{Arrival, Ends};
use super::wrappings::ethernet;
use super::{Corner, Reference};

impl<'a> Reference<'a> {
    /// Whether each of `frames`, sent in this order, is raised. `None` where it does not show enough to tell.
    pub fn raises(&self, frames: &[Vec<u8>], link: Option<LinkId>) -> Vec<Option<bool>> {
        let mut heads = BTreeMap::new();
        let raises = |frame: &Vec<u8>| {
            let (vlans, kind @ (IPV4 | IPV6), rest) = ethernet(frame).unwrap() else { return Some(false) };
            let (packet, arrival) = (Packet::read(kind, rest).unwrap(), Arrival { link, vlans, ..Arrival::default() });
            let key = packet.fragment.as_ref().map(|fragment| (packet.from, packet.to, fragment.id));
            let is_set = if !packet.is_later_fragment() {
                let is_set = self.sets(&packet, &arrival);
                heads.insert(key, is_set);
                is_set
            } else if !heads.contains_key(&key) && self.own_sessions(&packet, &arrival).is_empty() {
                Some(false)
            } else {
                let is_set = heads.get(&key).copied().flatten();
                self.note(Corner::TailRaised, is_set == Some(true));
                self.note(Corner::TailLeft, is_set == Some(false));
                is_set
            };
            if packet.ttl == 255 { Some(false) } else { is_set }
        };
        frames.iter().map(raises).collect()
    }

    fn sets(&self, packet: &Packet, arrival: &Arrival) -> Option<bool> {
        let sessions = self.own_sessions(packet, arrival);
        if !sessions.iter().any(|session| session.policy.send == SendPolicy::Set) {
            return Some(false);
        }
        if packet.hides_ports() || packet.quote().is_some_and(|quote| quote.hides_ports()) {
            return None;
        }
        self.note(Corner::ErrorRaised, packet.is_icmp_error());
        Some(self.passes_bfd_clause(packet))
    }

    /// The sessions in which the router would send `packet`, or receive what it quotes.
    pub(super) fn own_sessions(&self, packet: &Packet, arrival: &Arrival) -> Vec<&'a Session> {
        let own = self.sessions(Ends::outbound(packet), packet, arrival);
        match packet.quote() {
            Some(quote) if own.is_empty() && quote.from == packet.to && self.is_routers(packet.from) => {
                self.sessions(Ends::inbound(&quote), &quote, arrival)
            }
            _ => own,
        }
    }

    /// A spoofed query can aim any service's answer at the peer's BFD port, so the port alone proves nothing.
    fn passes_bfd_clause(&self, packet: &Packet) -> bool {
        let (corner, passes) = match packet.ports().filter(|_| packet.protocol == Some(17)) {
            Some([_, 3785]) => (Corner::BfdEcho, false),
            // RFC 5881 §4.
            Some([49_152..=65_535, 3784 | 4784 | 6784]) => (Corner::BfdFromItsRange, true),
            // An S-BFD reflector (RFC 7881) answers with well-formed control packets.
            Some([from @ 1024..49_152, 3784 | 4784 | 6784]) if from != 7784 && is_control_packet(packet) => {
                (Corner::BfdWellFormed, true)
            }
            Some([_, 3784 | 4784 | 6784]) => (Corner::BfdReflected, false),
            _ => return true,
        };
        self.note(corner, true);
        passes
    }
}

/// RFC 5880 §6.8.6, as far as it needs no session.
fn is_control_packet(packet: &Packet) -> bool {
    let Some(body @ [version, flags, multiplier, length, a, b, c, d, ..]) = packet.payload.get(8..) else {
        return false;
    };
    let shortest = if flags & 0x04 == 0 { 24 } else { 26 };
    version >> 5 == 1
        && (shortest..=body.len()).contains(&usize::from(*length))
        && *multiplier != 0
        && flags & 0x01 == 0
        && [*a, *b, *c, *d] != [0; 4]
}
