use std::fmt;

use hopguard_gtsm::Protocol;

use crate::{Direction, Session, Ttls};

pub(crate) const BFD: Protocol = Protocol::UdpTo(3784);
const BFD_MULTIHOP: Protocol = Protocol::UdpTo(4784);
/// A TTL this near 255 started at 255; the next default below it is 128.
const NEAR: u8 = 224;

/// Whether one side's packets would pass GTSM at the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Conclusion {
    Ready,
    /// With this `min_ttl`.
    ReadyAt(u8),
    /// It sends at this TTL.
    Not255(u8),
    Mixed,
    /// Too little was seen, or nothing shows that the sender is who it says.
    Unconfirmed,
    Nothing,
}

impl Conclusion {
    pub(crate) fn of(service: Protocol, side: &Direction, other: &Direction) -> Self {
        let Ttls { packets, lowest, highest, .. } = side.established;
        match highest {
            _ if packets == 0 && side.unsorted.packets != 0 => Self::Unconfirmed,
            _ if packets == 0 => Self::Nothing,
            _ if lowest != highest => Self::Mixed,
            // Even plain eBGP may send one packet at 255.
            u8::MAX if packets > 1 || (other.established.packets != 0 && side.handshakes.packets == 0) => Self::Ready,
            u8::MAX => Self::Unconfirmed,
            // Single-hop BFD has no floor but 255 (RFC 5881 §5).
            ttl if ttl < NEAR || service == BFD => Self::Not255(ttl),
            ttl if other.answered => Self::ReadyAt(ttl),
            _ => Self::Unconfirmed,
        }
    }

    /// A keyword for scripts.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ready => "ready",
            Self::ReadyAt(_) => "ready_at_hops",
            Self::Not255(_) => "not_255",
            Self::Mixed => "mixed",
            Self::Unconfirmed => "unconfirmed",
            Self::Nothing => "no_traffic",
        }
    }

    /// The floor to enforce, if it is ready.
    pub fn min_ttl(self) -> Option<u8> {
        match self {
            Self::Ready => Some(u8::MAX),
            Self::ReadyAt(ttl) => Some(ttl),
            _ => None,
        }
    }

    /// The same as a count of hops, where adjacent is one.
    pub fn hops(self) -> Option<u8> {
        self.min_ttl().map(|ttl| u8::MAX - ttl + 1)
    }
}

impl fmt::Display for Conclusion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ready => f.write_str("ready for GTSM"),
            Self::ReadyAt(ttl) => {
                write!(f, "ready at {} hops (min_ttl = {ttl})", self.hops().unwrap_or(0))
            }
            Self::Not255(ttl) => write!(f, "does not send 255 (TTL {ttl})"),
            Self::Mixed => f.write_str("mixed TTLs: spoofing, or a changed path"),
            Self::Unconfirmed => f.write_str("unconfirmed: too few packets, or no answer to them"),
            Self::Nothing => f.write_str("no established traffic"),
        }
    }
}

pub(crate) fn other_bfd(service: Protocol) -> Option<Protocol> {
    [(BFD, BFD_MULTIHOP), (BFD_MULTIHOP, BFD)].into_iter().find(|(this, _)| *this == service).map(|(_, other)| other)
}

/// What else an operator should know. `twin` is the same two addresses on BFD's other port.
pub(crate) fn notes(session: &Session, twin: Option<&[Direction; 2]>) -> Vec<String> {
    let mut notes = Vec::new();
    for (side, sent) in session.from.iter().enumerate() {
        let (sender, receiver) = (session.ends[side], session.ends[1 - side]);
        let floor = session.conclusions[side].min_ttl().unwrap_or(u8::MAX);
        let at = |ttls: Ttls| match ttls.lowest == ttls.highest {
            true => format!("TTL {}", ttls.lowest),
            false => format!("TTLs {} to {}", ttls.lowest, ttls.highest),
        };
        let is_low = |ttls: Ttls| {
            ttls.packets != 0 && ttls.lowest < floor && !matches!(session.conclusions[side], Conclusion::Not255(_))
        };
        if session.conclusions[side] == Conclusion::Mixed {
            let Ttls { packets, highest, at_highest, .. } = sent.established;
            notes.push(format!("{at_highest} of {packets} packets from {sender} had TTL {highest}, the highest. A spoofer can add lower TTLs, but not higher ones."));
        }
        if sent.unsorted.packets != 0 {
            notes.push(format!(
                "The snap length cut the TCP flags off packets from {sender}, at {}. Capture at least 128 bytes.",
                at(sent.unsorted)
            ));
        }
        if is_low(sent.handshakes) {
            notes.push(format!("Handshakes from {sender} came at {}. If the low ones are really its own, enforcing would hinder a reconnection.", at(sent.handshakes)));
        }
        if is_low(sent.resets) {
            notes.push(format!(
                "Resets from {sender} came at {}, as Linux sends them while its daemon is down. They would be Dangerous; tcp_resets = \"unknown\" allows them.",
                at(sent.resets)
            ));
        }
        if is_low(sent.icmp_errors) {
            notes.push(format!("ICMP errors about {receiver}'s packets came at {}. They would be Dangerous; icmp_errors = \"unknown\" allows them.", at(sent.icmp_errors)));
        }
        let is_one_way = sent.established.packets != 0 && session.from[1 - side].established.packets == 0;
        if let Some(other) = other_bfd(session.service)
            .filter(|_| is_one_way && twin.is_some_and(|twin| twin[1 - side].established.packets != 0))
        {
            let port = |service: Protocol| service.port().unwrap_or(0);
            notes.push(format!(
                "Mismatched BFD ports: {sender} sends to udp/{} and {receiver} to udp/{}, so this session cannot come up. One side takes it for multihop.",
                port(session.service),
                port(other)
            ));
        }
    }
    notes
}
