use crate::Bytes;

/// IP protocol numbers.
pub mod protocol {
    use crate::Family;
    pub use crate::numbers::protocol::*;

    /// A header that the parser reads through on its way to the upper layer.
    #[inline]
    pub const fn is_extension(family: Family, number: u8) -> bool {
        match family {
            Family::V4 => number == AH,
            Family::V6 => {
                matches!(number, HOP_BY_HOP | ROUTING | FRAGMENT | AH | DESTINATION_OPTIONS | MOBILITY | HIP | SHIM6)
            }
        }
    }

    #[inline]
    pub const fn is_tunnel(number: u8) -> bool {
        crate::wrapping::is_tunnel(number)
    }

    #[inline]
    pub const fn icmp(family: Family) -> u8 {
        match family {
            Family::V4 => ICMP,
            Family::V6 => ICMPV6,
        }
    }
}

pub mod tcp_flag {
    pub const FIN: u8 = 0x01;
    pub const SYN: u8 = 0x02;
    pub const RST: u8 = 0x04;
    pub const ACK: u8 = 0x10;
}

const TCP_FLAGS: usize = 13;

/// The layer that an IP header chain leads to.
#[derive(Clone, Copy, Debug)]
pub struct Upper<'a> {
    pub protocol: u8,
    /// Empty in a fragment other than the first.
    pub payload: Bytes<'a>,
}

/// As much of a packet's protocol and ports as can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// TCP or UDP.
    Ports { protocol: u8, source: u16, destination: u16 },
    /// Any other protocol.
    Portless { protocol: u8 },
    /// TCP or UDP whose ports are cut off or in another fragment.
    PortsHidden { protocol: u8 },
    /// The header chain does not lead to a protocol.
    Hidden,
}

impl Transport {
    #[inline]
    pub fn of(upper: Option<Upper<'_>>) -> Self {
        let Some(Upper { protocol, payload }) = upper else { return Self::Hidden };
        match (protocol, payload.first()) {
            (protocol::TCP | protocol::UDP, Some(&[a, b, c, d])) => {
                Self::Ports { protocol, source: u16::from_be_bytes([a, b]), destination: u16::from_be_bytes([c, d]) }
            }
            (protocol::TCP | protocol::UDP, None) => Self::PortsHidden { protocol },
            _ => Self::Portless { protocol },
        }
    }

    #[inline]
    pub fn is_hidden(self) -> bool {
        matches!(self, Self::PortsHidden { .. } | Self::Hidden)
    }
}

impl Upper<'_> {
    /// The flags, if this is TCP and they are there.
    #[inline]
    pub fn tcp_flags(self) -> Option<u8> {
        self.payload.held().get(TCP_FLAGS).copied().filter(|_| self.protocol == protocol::TCP)
    }
}
