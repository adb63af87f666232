//! A burst's verdicts: the stages settle what they can, and the plain path judges the rest.

use hopguard_packet::{BURST, Frame, Heads, positions, scratch};

use super::kernel::{Kernel, dispatch};
use super::sets::{VerdictSet, VerdictSets};
use super::stages::Origins;
use crate::classify::decapsulate::Decapsulated;
use crate::rules::forwarding::TRANSIT;
use crate::rules::wrapping::MALFORMED;
use crate::vector::Vector;
use crate::{Lane, LinkId, Outcome, Piece, Table, Verdict};

/// One worker's scratch space for classifying bursts.
pub struct Classifier {
    kernel: Kernel,
    pub(crate) verdicts: Aligned,
    sets: VerdictSets,
    held: Vec<(usize, Piece)>,
    /// The frames whose claims must be made on the plain path too.
    plainly: u64,
    scratch: Vec<u8>,
}

#[repr(align(64))]
pub(crate) struct Aligned(pub(crate) [Verdict; BURST]);

/// The default is the fastest classifier that this processor can run.
impl Default for Classifier {
    fn default() -> Self {
        Self::available().next().unwrap_or_else(|| Self::with(Kernel::portable()))
    }
}

impl Classifier {
    /// One of each kind that this processor can run, the fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        Kernel::available().map(Self::with)
    }

    pub(crate) fn with(kernel: Kernel) -> Self {
        let (verdicts, held) = (Aligned([MALFORMED; BURST]), Vec::with_capacity(BURST));
        Self { kernel, verdicts, sets: VerdictSets::default(), held, plainly: 0, scratch: scratch() }
    }

    /// "AVX-512", "AVX2" or "portable".
    pub fn instructions(&self) -> &'static str {
        self.kernel.instructions()
    }

    /// Judges the first [`BURST`] of `frames`, which have these `heads`.
    ///
    /// If any is costly and may be remote, the caller is asked whether it `has_time`. If not, those are left unread,
    /// with the reason [`Overload`](crate::Reason::Overload), and can be given again later.
    #[doc(hidden)]
    #[inline]
    pub fn judge<F: Frame>(
        &mut self,
        table: &Table,
        frames: &[F],
        heads: &Heads<'_>,
        link: Option<LinkId>,
        has_time: impl FnOnce() -> bool,
    ) -> BurstVerdicts<'_> {
        let frames = &frames[..frames.len().min(BURST)];
        let mut costly = self.settle(table, frames, heads, link);
        if costly != 0 {
            let Origins { remote, untold } = dispatch!(&self.kernel, |stages| stages.origins(costly));
            let untold = positions(untold).filter(|at| table.may_be_remote(frames[*at].head()));
            let unread = untold.fold(remote, |bits, at| bits | 1 << at);
            if unread != 0 && !has_time() {
                costly &= !unread;
                self.plainly &= !remote;
            }
        }
        self.finish(table, frames, link, costly)
    }

    /// Returns a bit for each of the router's `count` frames that it surely only forwards. Neither the sending rule nor
    /// [`Established::learn`](crate::Established::learn) need see those.
    #[inline]
    pub fn forwarded(&mut self, table: &Table, heads: &Heads<'_>, count: usize) -> u64 {
        dispatch!(&mut self.kernel, |stages| stages.forwarded(table, heads, count))
    }

    /// Takes at most a burst of `frames` through the stages. Returns the costly ones, which they have left unread.
    #[inline(always)]
    pub(crate) fn settle<F: Frame>(
        &mut self,
        table: &Table,
        frames: &[F],
        heads: &Heads<'_>,
        link: Option<LinkId>,
    ) -> u64 {
        let settled = self.settle_common(table, heads, frames.len(), link);
        let mut left = first_bits(frames.len()) & !settled;
        if left != 0 && table.tunnels.has_sources && table.router.has_transit() {
            left &= !self.settle_tunnels(table, frames, left);
        }
        self.plainly = left;
        if left != 0 && table.router.has_transit() {
            let (unfit, sure) = dispatch!(&self.kernel, |stages| stages.unfit_under_labels(table, left));
            left &= if unfit == 0 { !0 } else { !self.settle_pseudowires(table, frames, unfit, sure) };
        }
        left
    }

    /// It is never inlined, so that the largest stage is compiled here alone and not in every caller's crate.
    #[inline(never)]
    fn settle_common(&mut self, table: &Table, heads: &Heads<'_>, count: usize, link: Option<LinkId>) -> u64 {
        let (kernel, out) = (&mut self.kernel, &mut self.verdicts.0);
        // After a burst that was mostly transit, it pays to look at destinations before sources.
        if self.sets.as_slice().iter().any(|set| set.model.lane == Lane::Transit && set.count > BURST / 2) {
            dispatch!(kernel, |stages| stages.settle::<true, true>(table, heads, count, link, out))
        } else if table.is_intricate() {
            dispatch!(kernel, |stages| stages.settle::<true, false>(table, heads, count, link, out))
        } else {
            dispatch!(kernel, |stages| stages.settle::<false, false>(table, heads, count, link, out))
        }
    }

    #[inline(never)]
    fn settle_tunnels<F: Frame>(&mut self, table: &Table, frames: &[F], left: u64) -> u64 {
        let out = &mut self.verdicts.0;
        dispatch!(&mut self.kernel, |stages| stages.settle_tunnels(table, frames, left, out))
    }

    #[inline(never)]
    fn settle_pseudowires<F: Frame>(&mut self, table: &Table, frames: &[F], unfit: u64, sure: u64) -> u64 {
        let mut settled = 0;
        for at in positions(unfit) {
            let frame = frames[at].head();
            let is_sure = sure >> at & 1 != 0 && frame.held().len() == frame.wire_len();
            if let Some(verdict) = if is_sure { Some(TRANSIT) } else { table.pseudowire_transit(frame) } {
                (self.verdicts.0[at], settled) = (verdict, settled | 1 << at);
            }
        }
        settled
    }

    /// Judges the frames that are `left`, and sorts the verdicts into sets.
    #[inline(always)]
    pub(crate) fn finish<F: Frame>(
        &mut self,
        table: &Table,
        frames: &[F],
        link: Option<LinkId>,
        left: u64,
    ) -> BurstVerdicts<'_> {
        self.held.clear();
        if left != 0 {
            self.judge_plainly(table, frames, link, left);
        }
        let (verdicts, sets, all) = (&self.verdicts.0, &mut self.sets, first_bits(frames.len()));
        dispatch!(&self.kernel, |stages| sets.sort(stages.any, verdicts, all));
        let Self { kernel, verdicts, sets, held, plainly, .. } = self;
        BurstVerdicts { verdicts: &verdicts.0[..frames.len()], held, sets, kernel, plainly: *plainly }
    }

    /// Decapsulates a few frames and starts loading their sessions, then judges them.
    #[inline(never)]
    fn judge_plainly<F: Frame>(&mut self, table: &Table, frames: &[F], link: Option<LinkId>, left: u64) {
        let (mut few, mut left) = ([(0, Decapsulated::default()); 4], positions(left).peekable());
        let is_in_one_piece = |index: &usize| frames[*index].head().held().len() == frames[*index].head().wire_len();
        while left.peek().is_some() {
            let mut count = 0;
            while let Some((at, found)) = few.get_mut(count)
                && let Some(index) = left.next_if(is_in_one_piece)
            {
                if let Some(verdict) = table.decapsulate(frames[index].head(), link, found) {
                    self.verdicts.0[index] = verdict;
                } else {
                    table.peers.prefetch(&found.packet);
                    (*at, count) = (index, count + 1);
                }
            }
            for (index, found) in &mut few[..count] {
                self.verdicts.0[*index] = table.judge(found, &mut |piece| self.held.push((*index, piece)));
            }
            // The scratch space holds only one frame at a time.
            if let Some(index) = left.next_if(|index| !is_in_one_piece(index)) {
                match table.classify(frames[index].gather(&mut self.scratch), link) {
                    Outcome::Judged(verdict) => self.verdicts.0[index] = verdict,
                    Outcome::Held(piece) => self.held.push((index, piece)),
                }
            }
        }
    }
}

/// What a [`Classifier`] says of one burst.
#[derive(Clone, Copy)]
pub struct BurstVerdicts<'a> {
    /// Each frame's verdict, which means nothing if the frame is `held`.
    pub verdicts: &'a [Verdict],
    /// The positions of the frames that are for the fragment buffer, in order.
    pub held: &'a [(usize, Piece)],
    sets: &'a VerdictSets,
    pub(super) kernel: &'a Kernel,
    pub(super) plainly: u64,
}

impl<'a> BurstVerdicts<'a> {
    /// The frames that are handled alike.
    #[inline]
    pub fn sets(self) -> &'a [VerdictSet] {
        self.sets.as_slice()
    }
}

#[inline]
fn first_bits(count: usize) -> u64 {
    u64::MAX.checked_shr((BURST - count) as u32).unwrap_or(0)
}
