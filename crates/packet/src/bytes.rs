use std::hint::cold_path;

/// Part of a frame: the bytes at hand, and how many more the frame had on the wire.
///
/// Bytes go missing when a capture has a short snap length or a frame spans several buffers.
/// Length fields are checked against the length on the wire, so neither looks malformed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bytes<'a> {
    held: &'a [u8],
    wire_len: usize,
}

impl<'a> Bytes<'a> {
    /// The first bytes of something `wire_len` long.
    #[inline]
    pub fn partial(held: &'a [u8], wire_len: usize) -> Self {
        Self { held, wire_len: wire_len.max(held.len()) }
    }

    #[inline]
    pub fn held(self) -> &'a [u8] {
        self.held
    }

    #[inline]
    pub fn wire_len(self) -> usize {
        self.wire_len
    }

    /// What follows the first `count` bytes: empty if there are fewer.
    #[inline]
    #[must_use]
    pub fn skip(self, count: usize) -> Self {
        // A branch that is nearly always right is quicker here than arithmetic without one.
        if let Some(held) = self.held.get(count..) {
            return Self { held, wire_len: self.wire_len - count };
        }
        cold_path();
        Self { held: &[], wire_len: self.wire_len.saturating_sub(count) }
    }

    /// At most the first `count` bytes.
    #[inline]
    #[must_use]
    pub fn take(self, count: usize) -> Self {
        if let Some(held) = self.held.get(..count) {
            return held.into();
        }
        cold_path();
        Self { held: self.held, wire_len: self.wire_len.min(count) }
    }

    #[inline]
    pub(crate) fn first<const N: usize>(self) -> Option<&'a [u8; N]> {
        self.held.first_chunk()
    }
}

impl<'a> From<&'a [u8]> for Bytes<'a> {
    #[inline]
    fn from(held: &'a [u8]) -> Self {
        Self { held, wire_len: held.len() }
    }
}
