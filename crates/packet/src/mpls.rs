use crate::{Bytes, Family, Fault, Ttl};

const ENTRY_LEN: usize = 4;
const BOTTOM_OF_STACK: u8 = 0x01;

/// A label stack and what lies under it.
#[derive(Clone, Copy, Debug)]
pub struct Mpls<'a> {
    /// The top label's TTL.
    pub ttl: Ttl,
    /// Labels do not name their payload; like a router, this goes by the first four bits.
    pub family: Option<Family>,
    pub payload: Bytes<'a>,
}

impl<'a> Mpls<'a> {
    #[inline]
    pub fn parse(stack: Bytes<'a>) -> Result<Self, Fault> {
        let (entries, _) = stack.held().as_chunks::<ENTRY_LEN>();
        let [.., ttl] = *entries.first().ok_or(Fault::Cut)?;
        let bottom = entries.iter().position(|entry| entry[2] & BOTTOM_OF_STACK != 0).ok_or(Fault::Cut)?;
        let payload = stack.skip((bottom + 1) * ENTRY_LEN);
        let family = match payload.held().first().ok_or(Fault::Cut)? >> 4 {
            4 => Some(Family::V4),
            6 => Some(Family::V6),
            _ => None,
        };
        Ok(Self { ttl: Ttl(ttl), family, payload })
    }
}

/// What the labels of a stack mean to a router, for one frame or as masks for several.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Labels<B = bool> {
    /// One is in [`Labels::ALERTS`].
    pub has_alert: B,
    /// One is in [`Labels::NULLS`].
    pub has_null: B,
    /// One is not reserved, so the router goes by that and not by the packet under it.
    pub is_switched: B,
    /// The bottom one is not reserved, as a VPN's is not.
    pub ends_switched: B,
}

impl Labels {
    /// The router alert (RFC 3032 §2.1) and the GAL (RFC 5586), which hand a packet to the router's CPU.
    pub const ALERTS: [u32; 2] = [1, 13];
    /// The explicit nulls, which say that what follows is this router's to look up.
    pub const NULLS: [u32; 2] = [0, 2];
    pub const FIRST_UNRESERVED: u32 = 16;

    #[inline]
    pub fn of(stack: Bytes<'_>) -> Self {
        let mut labels = Self::default();
        for entry in stack.held().as_chunks::<ENTRY_LEN>().0 {
            let label = u32::from_be_bytes(*entry) >> 12;
            labels.has_alert |= Self::ALERTS.contains(&label);
            labels.has_null |= Self::NULLS.contains(&label);
            labels.ends_switched = label >= Self::FIRST_UNRESERVED;
            labels.is_switched |= labels.ends_switched;
            if entry[2] & BOTTOM_OF_STACK != 0 {
                break;
            }
        }
        labels
    }
}
