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
