use crate::{Bytes, Family, Ip, protocol};

const HEADER_LEN: usize = 8;

/// An ICMP or ICMPv6 message, as far as GTSM tells them apart.
#[derive(Clone, Copy, Debug)]
pub enum Icmp<'a> {
    /// An error about the quoted packet, which [`Ip::quoted`] reads.
    Error {
        too_big: bool,
        quote: Bytes<'a>,
    },
    NeighbourDiscovery,
    Other,
    /// The type is not there.
    Cut,
}

impl<'a> Icmp<'a> {
    /// `None` unless `packet` carries its own family's ICMP.
    #[inline]
    pub fn of(packet: &Ip<'a>) -> Option<Self> {
        let family = packet.source.family();
        let message = packet.upper.filter(|upper| upper.protocol == protocol::icmp(family))?.payload;
        let Some(&kind) = message.held().first() else { return Some(Self::Cut) };
        let code = message.held().get(1).copied();
        let quote = message.skip(HEADER_LEN);
        Some(match (family, kind) {
            (Family::V4, 3..=5 | 11 | 12) => Self::Error { too_big: (kind, code) == (3, Some(4)), quote },
            // RFC 4443 §2.1, §2.4: an error of a type that is not assigned still goes to the upper layer.
            (Family::V6, 0..=127) => Self::Error { too_big: kind == 2, quote },
            (Family::V6, 133..=137) => Self::NeighbourDiscovery,
            _ => Self::Other,
        })
    }
}
