//! The start of every frame of a burst, laid out for vector code.

use crate::Frame;

/// The most frames in a burst.
pub const BURST: usize = 64;

/// A frame's first bytes, as far as the TCP flags of tagged IPv6. Past the end of a shorter frame it holds
/// anything, so that reading it takes no branch.
pub type Window = [u8; 74];

/// A [`Window`] on each frame of a burst.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub struct Heads<'a> {
    pub windows: [&'a Window; BURST],
    /// How many bytes of each frame can be read in place. Zero past the end of the burst.
    pub lengths: [u32; BURST],
}

/// Space for copies of the frames that are shorter than a [`Window`].
pub struct Spare(Box<[Window; BURST]>);

impl Default for Spare {
    fn default() -> Self {
        Self(Box::new([[0; _]; BURST]))
    }
}

impl<'a> Heads<'a> {
    pub const EMPTY: Self = Self { windows: [&[0; _]; BURST], lengths: [0; BURST] };

    /// Looks at the first [`BURST`] of `frames`.
    #[inline]
    pub fn of<F: Frame>(frames: &'a [F], spare: &'a mut Spare) -> Self {
        let mut heads = Self::EMPTY;
        let slots = heads.windows.iter_mut().zip(&mut heads.lengths);
        for ((frame, spare), (window, length)) in frames.iter().zip(&mut *spare.0).zip(slots) {
            let held = frame.head().held();
            *length = held.len().min(u16::MAX.into()) as u32;
            *window = held.first_chunk().unwrap_or_else(|| {
                spare.iter_mut().zip(held).for_each(|(to, from)| *to = *from);
                spare
            });
        }
        heads
    }
}
