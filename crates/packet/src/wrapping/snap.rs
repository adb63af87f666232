//! LLC/SNAP, under the two organisation codes whose protocol field is an ethertype (RFC 1042, 802.1H).

use super::{Contents, Framing};
use crate::numbers::ethertype;
use crate::{Bytes, Fault};

pub(super) const SNAP: Framing = Framing { types: 0..ethertype::FIRST, open, wrap };

const LEN: usize = 8;

#[inline(always)]
fn open(llc: Bytes<'_>) -> Result<Option<Contents<'_>>, Fault> {
    let Some([0xaa, 0xaa, 0x03, 0, 0, 0 | 0xf8]) = llc.first() else {
        // A tunnel's first fragment can end here.
        return if [0xaa, 0xaa, 0x03, 0, 0].starts_with(llc.held()) { Err(Fault::Cut) } else { Ok(None) };
    };
    let &[.., high, low] = llc.first::<LEN>().ok_or(Fault::Cut)?;
    Ok(Some((u16::from_be_bytes([high, low]), llc.skip(LEN))))
}

pub(crate) fn wrap(kind: u16, payload: &[u8]) -> (u16, Vec<u8>) {
    ((payload.len() + LEN).min(1500) as u16, [&[0xaa, 0xaa, 3, 0, 0, 0][..], &kind.to_be_bytes(), payload].concat())
}
