use std::fmt;

use hopguard_gtsm::Protocol;

use crate::tally::{Direction, NEAR, Ttls};

/// A daemon discards these below 255 (RFC 5881 §5, RFC 7130 §2.2, RFC 9568 §5.1), so they have no other floor.
const SINGLE_HOP: [Protocol; 3] = [Protocol::BFD, Protocol::MICRO_BFD, Protocol::VRRP];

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
    /// BFD echo, which GTSM cannot protect.
    Echo,
}

impl Conclusion {
    pub(crate) fn of(service: Protocol, side: &Direction, other: &Direction) -> Self {
        let Ttls { packets, lowest, highest, .. } = side.established;
        match highest {
            _ if packets == 0 && (side.unsorted.packets != 0 || side.talks()) => Self::Unconfirmed,
            _ if packets == 0 => Self::Nothing,
            _ if service == Protocol::BFD_ECHO => Self::Echo,
            _ if lowest != highest => Self::Mixed,
            // Even plain eBGP may send one packet at 255.
            u8::MAX if packets > 1 || (other.established.packets != 0 && side.handshakes.packets == 0) => Self::Ready,
            u8::MAX => Self::Unconfirmed,
            ttl if ttl < NEAR || SINGLE_HOP.contains(&service) => Self::Not255(ttl),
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
            Self::Echo => "echo",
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

    /// The floor as a count of hops, where adjacent is one.
    pub fn hops(self) -> Option<u8> {
        self.min_ttl().map(|ttl| u8::MAX - ttl + 1)
    }

    /// The floor that its other packets are held against: the strictest, until it is ready.
    pub(crate) fn floor(self) -> u8 {
        self.min_ttl().unwrap_or(u8::MAX)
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
            Self::Echo => f.write_str("BFD echo: not for GTSM"),
        }
    }
}
