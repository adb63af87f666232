//! GRE (RFC 2784, 2890).

use super::{Contents, Encapsulation};
use crate::numbers::{ethertype, protocol};
use crate::{Bytes, Fault};

pub(super) const GRE: Encapsulation = Encapsulation {
    protocol: protocol::GRE,
    open,
    wrap: |kind, payload, flags| Some(wrap(kind, payload, flags & OPTIONAL)),
};

const LEN: usize = 4;
/// The flags of the checksum, the key and the sequence number, each of which adds four bytes.
const OPTIONAL: u16 = 0xb000;
/// The flags of source routing (RFC 1701) and PPTP's version, neither of which holds a plain packet.
const FOREIGN: u16 = 0x4007;
/// Linux decapsulates WCCP as IPv4, with or without a four-byte redirect header.
const WCCP: u16 = 0x883e;

#[inline(always)]
pub(super) fn open(header: Bytes<'_>) -> Result<Contents<'_>, Fault> {
    let &[a, b, c, d] = header.first().ok_or(Fault::Cut)?;
    let flags = u16::from_be_bytes([a, b]);
    let payload = header.skip(LEN + 4 * (flags & OPTIONAL).count_ones() as usize);
    Ok(match u16::from_be_bytes([c, d]) {
        _ if flags & FOREIGN != 0 => (0, payload),
        WCCP if payload.held().first().is_some_and(|byte| byte >> 4 != 4) => (ethertype::IPV4, payload.skip(4)),
        WCCP => (ethertype::IPV4, payload),
        other => (other, payload),
    })
}

pub(crate) fn wrap(kind: u16, payload: &[u8], flags: u16) -> Vec<u8> {
    let optional = vec![0; 4 * (flags & OPTIONAL).count_ones() as usize];
    [&flags.to_be_bytes()[..], &kind.to_be_bytes(), &optional, payload].concat()
}
