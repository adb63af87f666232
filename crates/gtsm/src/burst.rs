//! The fast path: a burst is classified in stages, so that its table lookups overlap.
//!
//! Plain TCP and UDP take the stages. Every other frame, and every packet that their checks cannot
//! settle, gets [`Table::classify`]'s verdict. A property test holds every path equal to a reference.

mod headers;
mod lookup;
mod stages;
mod vector;
mod verdicts;

use hopguard_packet::{Frame, scratch};

use self::stages::Stages;
use self::vector::portable::Portable;
#[cfg(target_arch = "x86_64")]
use self::vector::{avx2::Avx2, avx512::Avx512};
use crate::classify::MALFORMED;
use crate::{LinkId, Piece, Table, Verdict};

/// The most frames in a burst.
pub const BURST: usize = 64;

enum Kernel {
    Portable(Stages<Portable>),
    #[cfg(target_arch = "x86_64")]
    Avx2(Stages<Avx2>),
    #[cfg(target_arch = "x86_64")]
    Avx512(Stages<Avx512>),
}

/// Makes the same call on whichever stages a kernel has.
macro_rules! dispatch {
    ($kernel:expr, $($call:tt)+) => {
        match $kernel {
            Kernel::Portable(stages) => stages.$($call)+,
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2(stages) => stages.$($call)+,
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512(stages) => stages.$($call)+,
        }
    };
}

/// One worker's scratch space for classifying bursts.
pub struct Classifier {
    kernel: Kernel,
    verdicts: [Verdict; BURST],
    held: Vec<(usize, Piece)>,
    scratch: Vec<u8>,
}

/// The fastest that this processor can run.
impl Default for Classifier {
    fn default() -> Self {
        Self::available().next().unwrap_or_else(Self::portable)
    }
}

impl Classifier {
    /// One of each kind that this processor can run, the fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        let kernels = [
            #[cfg(target_arch = "x86_64")]
            Avx512::detect().map(Stages::new).map(Kernel::Avx512),
            #[cfg(target_arch = "x86_64")]
            Avx2::detect().map(Stages::new).map(Kernel::Avx2),
        ];
        kernels.into_iter().flatten().map(Self::with).chain(std::iter::once_with(Self::portable))
    }

    /// One that uses no vector instructions of its own.
    pub fn portable() -> Self {
        Self::with(Kernel::Portable(Stages::new(Portable::default())))
    }

    fn with(kernel: Kernel) -> Self {
        Self { kernel, verdicts: [MALFORMED; BURST], held: Vec::with_capacity(BURST), scratch: scratch() }
    }

    /// "AVX-512", "AVX2" or "portable".
    pub fn instructions(&self) -> &'static str {
        match self.kernel {
            Kernel::Portable(_) => "portable",
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2(_) => "AVX2",
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512(_) => "AVX-512",
        }
    }

    /// Judges the first [`BURST`] of `frames`.
    #[inline]
    pub fn classify<F: Frame>(&mut self, table: &Table, frames: &[F], link: Option<LinkId>) -> Judged<'_> {
        let frames = &frames[..frames.len().min(BURST)];
        let mut unsettled =
            first_bits(frames.len()) & !dispatch!(&mut self.kernel, settle(table, frames, link, &mut self.verdicts));
        self.held.clear();
        while unsettled != 0 {
            let index = unsettled.trailing_zeros() as usize;
            unsettled &= unsettled - 1;
            let mut piece = None;
            self.verdicts[index] = table.frame(frames[index].gather(&mut self.scratch), link, &mut piece);
            if let Some(piece) = &piece {
                self.held.push((index, *piece));
            }
        }
        Judged { verdicts: &self.verdicts[..frames.len()], held: &self.held, classifier: self }
    }
}

/// What a [`Classifier`] says of one burst.
#[derive(Clone, Copy)]
pub struct Judged<'a> {
    /// One for each frame. It means nothing for a frame that is `held`.
    pub verdicts: &'a [Verdict],
    /// The positions of the frames that are for the fragment buffer, in order.
    pub held: &'a [(usize, Piece)],
    classifier: &'a Classifier,
}

impl Judged<'_> {
    /// The frames that are handled alike, as one of their verdicts and a bit for each. A flood's burst
    /// is one group.
    #[inline]
    pub fn groups(self) -> impl Iterator<Item = (Verdict, u64)> {
        let mut left = first_bits(self.verdicts.len());
        std::iter::from_fn(move || {
            let model = *self.verdicts.get(left.trailing_zeros() as usize)?;
            let group = left & dispatch!(&self.classifier.kernel, like(&self.classifier.verdicts, model));
            left &= !group;
            Some((model, group))
        })
    }
}

#[inline]
fn first_bits(count: usize) -> u64 {
    u64::MAX.checked_shr((BURST - count) as u32).unwrap_or(0)
}
