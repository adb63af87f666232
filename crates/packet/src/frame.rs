use std::num::NonZeroU64;

use crate::Bytes;

/// A received frame, wherever its bytes live.
pub trait Frame {
    /// The bytes that can be read in place.
    fn head(&self) -> Bytes<'_>;

    /// All the bytes there are. A frame in several buffers gathers them in `scratch`, within its
    /// capacity.
    fn gather<'a>(&'a self, _scratch: &'a mut Vec<u8>) -> Bytes<'a> {
        self.head()
    }
}

impl Frame for Vec<u8> {
    #[inline]
    fn head(&self) -> Bytes<'_> {
        self.as_slice().into()
    }
}

impl Frame for Bytes<'_> {
    #[inline]
    fn head(&self) -> Bytes<'_> {
        *self
    }
}

/// Space for [`Frame::gather`]: the longest IP packet behind a generous link header.
pub fn scratch() -> Vec<u8> {
    Vec::with_capacity(65_535 + 1024)
}

/// The frames of a burst that `bits` has a bit for, lowest first.
#[inline]
pub fn positions(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = NonZeroU64::new(bits)?.trailing_zeros();
        bits &= bits - 1;
        Some(position as usize)
    })
}
