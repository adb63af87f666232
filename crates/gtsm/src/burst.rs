//! The fast path: a burst is classified in stages, so that its table lookups overlap.
//!
//! The stages settle the common traffic: plain TCP and UDP, transit, pings and strangers' UDP fragments. The
//! rest is costly, and gets [`Table::classify`]'s verdict. A property test holds every path equal to a reference.

mod headers;
mod lookup;
mod stages;
mod vector;
mod verdicts;

use hopguard_packet::{Frame, positions, scratch};

use self::stages::Stages;
use self::vector::portable::Portable;
pub(crate) use self::vector::prefetch;
#[cfg(target_arch = "x86_64")]
use self::vector::{avx2::Avx2, avx512::Avx512};
use crate::classify::{MALFORMED, Unwrapped};
use crate::{LinkId, Outcome, Piece, Reason, Table, Verdict};

/// The most frames in a burst.
pub const BURST: usize = 64;

/// How many of a burst's costly frames are read however far behind the worker is. A flood that the stages
/// settle therefore sheds none of the ordinary traffic beside it, and any other is still seen by its sessions.
const ALWAYS_READ: usize = 4;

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
        let kernels: [Option<Kernel>; _] = [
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
        self.classify_or_shed(table, frames, link, || false)
    }

    /// The same, but if more than a few frames are left by the stages and the caller `is_behind`,
    /// those after the first few get [`Table::shed`]'s verdict where it has one.
    #[inline]
    pub fn classify_or_shed<F: Frame>(
        &mut self,
        table: &Table,
        frames: &[F],
        link: Option<LinkId>,
        is_behind: impl FnOnce() -> bool,
    ) -> Judged<'_> {
        let frames = &frames[..frames.len().min(BURST)];
        let mut left =
            first_bits(frames.len()) & !dispatch!(&mut self.kernel, settle(table, frames, link, &mut self.verdicts));
        self.held.clear();
        if left != 0 {
            if left.count_ones() as usize > ALWAYS_READ && is_behind() {
                left = self.shed(table, frames, left);
            }
            self.judge_plainly(table, frames, link, left);
        }
        Judged { verdicts: &self.verdicts[..frames.len()], held: &self.held, classifier: self }
    }

    /// Returns the frames that are still to be judged.
    #[inline(never)]
    fn shed<F: Frame>(&mut self, table: &Table, frames: &[F], mut left: u64) -> u64 {
        let mut spared = 0;
        for index in positions(left) {
            match table.shed(frames[index].head()) {
                Some(verdict) if verdict.reason == Reason::Overload && spared < ALWAYS_READ => spared += 1,
                Some(verdict) => (self.verdicts[index], left) = (verdict, left & !(1 << index)),
                None => {}
            }
        }
        left
    }

    /// Unwraps a few frames and starts loading their sessions, then judges them.
    #[inline(never)]
    fn judge_plainly<F: Frame>(&mut self, table: &Table, frames: &[F], link: Option<LinkId>, left: u64) {
        let (mut batch, mut left) = ([(0, Unwrapped::default()); 4], positions(left).peekable());
        let is_in_one_piece = |index: &usize| frames[*index].head().held().len() == frames[*index].head().wire_len();
        while left.peek().is_some() {
            let mut count = 0;
            while let Some((at, unwrapped)) = batch.get_mut(count)
                && let Some(index) = left.next_if(is_in_one_piece)
            {
                if let Some(verdict) = table.unwrap(frames[index].head(), link, unwrapped) {
                    self.verdicts[index] = verdict;
                } else {
                    table.peers.prefetch(&unwrapped.packet);
                    (*at, count) = (index, count + 1);
                }
            }
            for (index, unwrapped) in &mut batch[..count] {
                self.verdicts[*index] = table.judge(unwrapped, &mut |piece| self.held.push((*index, piece)));
            }
            // There is room to gather only one frame at a time.
            if let Some(index) = left.next_if(|index| !is_in_one_piece(index)) {
                match table.classify(frames[index].gather(&mut self.scratch), link) {
                    Outcome::Judged(verdict) => self.verdicts[index] = verdict,
                    Outcome::Held(piece) => self.held.push((index, piece)),
                }
            }
        }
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
