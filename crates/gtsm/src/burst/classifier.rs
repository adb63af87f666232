//! A burst's verdicts: the stages settle what they can, and the plain path judges the rest.

use hopguard_packet::{BURST, Frame, Heads, Spare, positions, scratch};

use super::kernel::{Kernel, dispatch};
use super::sets::{VerdictSet, VerdictSets};
use crate::classify::decapsulate::Decapsulated;
use crate::classify::shortcuts::may_be_remote;
use crate::rules::wrapping::MALFORMED;
use crate::{LinkId, Outcome, Piece, Reason, Table, Verdict};

/// How many of a burst's costly frames are read however far behind the worker is. A flood that the stages
/// settle therefore sheds none of the ordinary traffic beside it, and any other is still seen by its sessions.
const ALWAYS_READ: usize = 4;

/// One worker's scratch space for classifying bursts.
pub struct Classifier {
    kernel: Kernel,
    verdicts: Aligned,
    sets: VerdictSets,
    held: Vec<(usize, Piece)>,
    /// The frames that the stages' headers do not describe in full.
    plainly: u64,
    scratch: Vec<u8>,
    /// It is lent out while it is in use.
    spare: Option<Spare>,
}

#[repr(align(64))]
struct Aligned([Verdict; BURST]);

/// The fastest that this processor can run.
impl Default for Classifier {
    fn default() -> Self {
        Self::available().next().unwrap_or_else(Self::portable)
    }
}

impl Classifier {
    /// One of each kind that this processor can run, the fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        Kernel::available().map(Self::with)
    }

    /// One that uses no vector instructions of its own.
    pub fn portable() -> Self {
        Self::with(Kernel::portable())
    }

    fn with(kernel: Kernel) -> Self {
        let (verdicts, held) = (Aligned([MALFORMED; BURST]), Vec::with_capacity(BURST));
        Self {
            kernel,
            verdicts,
            sets: VerdictSets::default(),
            held,
            plainly: 0,
            scratch: scratch(),
            spare: Some(Spare::default()),
        }
    }

    /// "AVX-512", "AVX2" or "portable".
    pub fn instructions(&self) -> &'static str {
        self.kernel.instructions()
    }

    /// Judges the first [`BURST`] of `frames`.
    #[inline]
    pub fn classify<F: Frame>(&mut self, table: &Table, frames: &[F], link: Option<LinkId>) -> BurstVerdicts<'_> {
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
    ) -> BurstVerdicts<'_> {
        let mut spare = self.spare.take().unwrap_or_default();
        self.classify_heads(table, frames, &Heads::of(frames, &mut spare), link, is_behind);
        self.spare = Some(spare);
        self.latest(frames.len().min(BURST))
    }

    /// The same, for a caller that already has the `heads` of these frames.
    #[inline]
    pub fn classify_heads<F: Frame>(
        &mut self,
        table: &Table,
        frames: &[F],
        heads: &Heads<'_>,
        link: Option<LinkId>,
        is_behind: impl FnOnce() -> bool,
    ) -> BurstVerdicts<'_> {
        let (frames, mut left) = self.settle(table, frames, heads, link);
        self.plainly = left;
        if left.count_ones() as usize > ALWAYS_READ && is_behind() {
            left = self.shed(table, frames, left);
        }
        self.finish(table, frames, link, left)
    }

    /// The same, but costly frames that a remote sender could have made are judged only if the caller `has_time`,
    /// which it is asked if there are any. Otherwise their reason is [`Reason::Overload`], and they can be given to
    /// [`Self::classify_costly`] later.
    #[inline]
    pub fn classify_or_defer<F: Frame>(
        &mut self,
        table: &Table,
        frames: &[F],
        heads: &Heads<'_>,
        link: Option<LinkId>,
        has_time: impl FnOnce() -> bool,
    ) -> BurstVerdicts<'_> {
        let (frames, mut left) = self.settle(table, frames, heads, link);
        self.plainly = left;
        if left != 0 {
            let [remote, untold] = dispatch!(&self.kernel, remote(left));
            let also_remote =
                positions(untold).fold(0, |bits, at| bits | u64::from(may_be_remote(frames[at].head())) << at);
            if remote | also_remote != 0 && !has_time() {
                (left, self.plainly) = (left & !(remote | also_remote), left & !remote);
            }
        }
        self.finish(table, frames, link, left)
    }

    /// Judges the first [`BURST`] of `frames` without trying the stages, which are known not to settle them.
    pub fn classify_costly<F: Frame>(
        &mut self,
        table: &Table,
        frames: &[F],
        link: Option<LinkId>,
    ) -> BurstVerdicts<'_> {
        let frames = &frames[..frames.len().min(BURST)];
        self.plainly = first_bits(frames.len());
        self.finish(table, frames, link, self.plainly)
    }

    /// Of `count` frames from the router, a bit for each that it surely only forwards. Neither the sending rule nor
    /// [`Established::learn`](crate::Established::learn) need see those.
    #[inline]
    pub fn forwarded(&mut self, table: &Table, heads: &Heads<'_>, count: usize) -> u64 {
        dispatch!(&mut self.kernel, forwarded(table, heads, count))
    }

    /// Returns a burst of `frames`, and those of them that the stages have left.
    #[inline(always)]
    fn settle<'a, F: Frame>(
        &mut self,
        table: &Table,
        frames: &'a [F],
        heads: &Heads<'_>,
        link: Option<LinkId>,
    ) -> (&'a [F], u64) {
        let frames = &frames[..frames.len().min(BURST)];
        let settled = self.kernel.settle(table, heads, frames.len(), link, &mut self.verdicts.0);
        let left = first_bits(frames.len()) & !settled;
        (
            frames,
            if left != 0 && table.has_tunnel_transit { left & !self.settle_tunnels(table, frames, left) } else { left },
        )
    }

    #[inline(never)]
    fn settle_tunnels<F: Frame>(&mut self, table: &Table, frames: &[F], left: u64) -> u64 {
        dispatch!(&self.kernel, settle_tunnels(table, frames, left, &mut self.verdicts.0))
    }

    /// Judges the frames that are `left`, and sorts the verdicts into sets.
    #[inline(always)]
    fn finish<F: Frame>(&mut self, table: &Table, frames: &[F], link: Option<LinkId>, left: u64) -> BurstVerdicts<'_> {
        self.held.clear();
        if left != 0 {
            self.judge_plainly(table, frames, link, left);
        }
        dispatch!(&mut self.kernel, sort(&self.verdicts.0, first_bits(frames.len()), &mut self.sets));
        self.latest(frames.len())
    }

    #[inline]
    fn latest(&self, count: usize) -> BurstVerdicts<'_> {
        let Self { kernel, verdicts, sets, held, plainly, .. } = self;
        BurstVerdicts { verdicts: &verdicts.0[..count], held, sets, kernel, plainly: *plainly }
    }

    /// Returns the frames that are still to be judged.
    #[inline(never)]
    fn shed<F: Frame>(&mut self, table: &Table, frames: &[F], mut left: u64) -> u64 {
        let mut spared = 0;
        for index in positions(left) {
            match table.shed(frames[index].head()) {
                Some(verdict) if verdict.reason == Reason::Overload && spared < ALWAYS_READ => spared += 1,
                Some(verdict) => (self.verdicts.0[index], left) = (verdict, left & !(1 << index)),
                None => {}
            }
        }
        left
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
            // There is room to gather only one frame at a time.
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
    /// One for each frame. It means nothing for a frame that is `held`.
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

    #[deprecated(since = "0.2.0", note = "use `sets`")]
    #[inline]
    pub fn groups(self) -> impl Iterator<Item = (Verdict, u64)> {
        self.sets().iter().map(|set| (set.model, set.frames))
    }

    #[deprecated(since = "0.2.0", note = "renamed to `sets`")]
    #[inline]
    pub fn counted_groups(self) -> &'a [VerdictSet] {
        self.sets()
    }
}

#[inline]
fn first_bits(count: usize) -> u64 {
    u64::MAX.checked_shr((BURST - count) as u32).unwrap_or(0)
}
