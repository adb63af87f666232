//! A PPPoE session (RFC 2516), and the PPP inside it (RFC 1661).

use super::{Contents, Framing};
use crate::numbers::ethertype;
use crate::{Bytes, Fault};

pub(super) const PPPOE: Framing = Framing { types: ethertype::PPPOE..ethertype::PPPOE + 1, open, wrap };

/// PPP's numbers for what the rules read, each with its ethertype (RFC 1332, 5072, 3032).
pub const NETWORKS: [(u16, u16); 4] =
    [(0x21, ethertype::IPV4), (0x57, ethertype::IPV6), (0x281, ethertype::MPLS), (0x283, ethertype::MPLS_UPSTREAM)];

const LEN: usize = 6;
/// From this number on, a protocol controls the link or the networks on it.
const FIRST_CONTROL: u16 = 0x8000;
const LCP: u16 = 0xc021;

/// Linux delivers a packet whatever its version and code say, so they are not read.
#[inline(always)]
fn open(header: Bytes<'_>) -> Result<Option<Contents<'_>>, Fault> {
    let (number, payload) = protocol(header).ok_or(Fault::Cut)?;
    Ok(NETWORKS.iter().find(|(known, _)| *known == number).map(|(_, kind)| (*kind, payload)))
}

/// Whether a session's frame is one of PPP's own, such as an LCP echo.
pub fn is_control(header: Bytes<'_>) -> bool {
    protocol(header).is_some_and(|(number, _)| number >= FIRST_CONTROL)
}

/// A receiver may accept HDLC's two leading bytes, or a number cut to one byte, without having agreed to them.
#[inline(always)]
fn protocol(header: Bytes<'_>) -> Option<(u16, Bytes<'_>)> {
    let mut ppp = header.skip(LEN);
    if ppp.first() == Some(&[0xff, 0x03]) {
        ppp = ppp.skip(2);
    }
    match *ppp.held() {
        [short, ..] if short & 1 == 1 => Some((short.into(), ppp.skip(1))),
        [high, low, ..] => Some((u16::from_be_bytes([high, low]), ppp.skip(2))),
        _ => None,
    }
}

/// What is no network becomes LCP.
pub(crate) fn wrap(kind: u16, payload: &[u8]) -> (u16, Vec<u8>) {
    let number = NETWORKS.iter().find(|(_, known)| *known == kind).map_or(LCP, |(number, _)| *number);
    let header = [0x1100, 1, payload.len() as u16 + 2, number].map(u16::to_be_bytes).concat();
    (ethertype::PPPOE, [&header, payload].concat())
}
