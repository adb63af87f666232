//! Link layers other than Ethernet get an Ethernet header, so that one parser reads them all.

use hopguard_packet::ethertype;
use pcap_file::DataLink;

/// Linux's protocol number for a frame that starts with LLC.
const SLL_LLC: u16 = 4;
/// Stands in for a protocol that has no ethertype (IEEE 802 local experimental).
const NOT_IP: u16 = 0x88b5;

#[derive(Clone, Copy)]
pub(crate) enum LinkLayer {
    Ethernet,
    /// A header of `length` bytes with an ethertype at `protocol`.
    Cooked {
        protocol: usize,
        length: usize,
    },
    /// An IP packet after `length` bytes.
    Raw {
        length: usize,
    },
}

impl LinkLayer {
    /// The error is the link type's name.
    pub(crate) fn of(link_type: DataLink) -> Result<Self, String> {
        // The upper bits of a pcap link type describe the frame check sequence.
        match u32::from(link_type) & 0xffff {
            1 => Ok(Self::Ethernet),
            113 => Ok(Self::Cooked { protocol: 14, length: 16 }),
            276 => Ok(Self::Cooked { protocol: 0, length: 20 }),
            12 | 14 | 101 | 228 | 229 => Ok(Self::Raw { length: 0 }),
            0 | 108 => Ok(Self::Raw { length: 4 }),
            number => Err(match DataLink::from(number) {
                DataLink::Unknown(_) => format!("number {number}"),
                known => format!("{known:?} ({number})"),
            }),
        }
    }

    /// Replaces `frame` with `data` as Ethernet.
    pub(crate) fn to_ethernet(self, data: &[u8], frame: &mut Vec<u8>) {
        frame.clear();
        let (kind, length) = match self {
            Self::Ethernet => return frame.extend_from_slice(data),
            Self::Cooked { protocol, length } => match data.get(protocol..).and_then(<[u8]>::first_chunk) {
                Some(&bytes) if u16::from_be_bytes(bytes) == SLL_LLC => {
                    (data.len().saturating_sub(length).min(1500) as u16, length)
                }
                Some(&bytes) if u16::from_be_bytes(bytes) >= 0x0600 => (u16::from_be_bytes(bytes), length),
                _ => (NOT_IP, length),
            },
            Self::Raw { length } => match data.get(length).map(|byte| byte >> 4) {
                Some(6) => (ethertype::IPV6, length),
                _ => (ethertype::IPV4, length),
            },
        };
        frame.extend([0; 12]);
        frame.extend(kind.to_be_bytes());
        frame.extend_from_slice(data.get(length..).unwrap_or_default());
    }
}
