//! ARP (RFC 826) and IPv6's neighbour solicitation and advertisement (RFC 4861).

use crate::{Address, Bytes, Family, Ip, protocol};

const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const ND_TARGET: usize = 8;

/// A step in finding a neighbour's link-layer address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resolution {
    AsksFor(Address),
    AnswersFor(Address),
}

impl Resolution {
    /// `None` for an announcement, which asks for its sender's own address.
    #[inline]
    pub fn of_arp(message: Bytes<'_>) -> Option<Self> {
        let [_, _, 8, 0, 6, 4, 0, operation] = *message.first()? else { return None };
        let address = |at: usize| Some(Address::v4(u32::from_be_bytes(*message.skip(at).first()?)));
        let (sender, target) = (address(14)?, address(24)?);
        match operation {
            1 if sender != target => Some(Self::AsksFor(target)),
            2 => Some(Self::AnswersFor(sender)),
            _ => None,
        }
    }

    #[inline]
    pub fn of_nd(packet: &Ip<'_>) -> Option<Self> {
        let is_icmp = |upper: &crate::Upper<'_>| upper.protocol == protocol::ICMPV6;
        let message = packet.upper.filter(is_icmp).filter(|_| packet.source.family() == Family::V6)?.payload;
        let target = Address::v6(u128::from_be_bytes(*message.skip(ND_TARGET).first()?));
        match *message.held().first()? {
            SOLICITATION => Some(Self::AsksFor(target)),
            ADVERTISEMENT => Some(Self::AnswersFor(target)),
            _ => None,
        }
    }
}
