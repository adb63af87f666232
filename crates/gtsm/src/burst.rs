//! The fast path: a burst is classified in stages, so that its table lookups overlap.
//!
//! The stages settle the common traffic: plain TCP and UDP, pings, strangers' UDP fragments, ARP, and transit, also
//! under labels and in declared tunnels. The rest is costly, and gets [`Table::classify`]'s verdict.
//! A property test holds every path equal to a reference.

mod claims;
#[allow(unsafe_code)]
mod fetch;
mod findings;
mod groups;
mod headers;
mod lookup;
mod stages;
mod vector;
mod verdicts;

pub use hopguard_packet::BURST;
use hopguard_packet::{Frame, Heads, Spare, positions, scratch};

pub use self::claims::{Alike, Claims, Evidence};
pub use self::groups::Group;
use self::groups::Groups;
use self::stages::Stages;
use self::vector::portable::Portable;
pub(crate) use self::vector::prefetch;
#[cfg(target_arch = "x86_64")]
use self::vector::{avx2::Avx2, avx512::Avx512};
use crate::classify::{MALFORMED, Unwrapped, may_be_remote};
use crate::{LinkId, Outcome, Piece, Reason, Table, Verdict};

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
use dispatch;

/// One worker's scratch space for classifying bursts.
pub struct Classifier {
    kernel: Kernel,
    verdicts: Verdicts,
    groups: Groups,
    held: Vec<(usize, Piece)>,
    /// The frames that the stages' headers do not describe in full.
    plainly: u64,
    scratch: Vec<u8>,
    /// It is lent out while it is in use.
    spare: Option<Spare>,
}

#[repr(align(64))]
struct Verdicts([Verdict; BURST]);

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
        let (verdicts, held) = (Verdicts([MALFORMED; BURST]), Vec::with_capacity(BURST));
        Self {
            kernel,
            verdicts,
            groups: Groups::default(),
            held,
            plainly: 0,
            scratch: scratch(),
            spare: Some(Spare::default()),
        }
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
        let mut spare = self.spare.take().unwrap_or_default();
        self.classify_heads(table, frames, &Heads::of(frames, &mut spare), link, is_behind);
        self.spare = Some(spare);
        self.judged(frames.len().min(BURST))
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
    ) -> Judged<'_> {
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
    ) -> Judged<'_> {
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
    pub fn classify_costly<F: Frame>(&mut self, table: &Table, frames: &[F], link: Option<LinkId>) -> Judged<'_> {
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
        let settled = dispatch!(&mut self.kernel, settle(table, heads, frames.len(), link, &mut self.verdicts.0));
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

    /// Judges the frames that are `left`, and groups the verdicts.
    #[inline(always)]
    fn finish<F: Frame>(&mut self, table: &Table, frames: &[F], link: Option<LinkId>, left: u64) -> Judged<'_> {
        self.held.clear();
        if left != 0 {
            self.judge_plainly(table, frames, link, left);
        }
        dispatch!(&mut self.kernel, group(&self.verdicts.0, first_bits(frames.len()), &mut self.groups));
        self.judged(frames.len())
    }

    #[inline]
    fn judged(&self, count: usize) -> Judged<'_> {
        let Self { kernel, verdicts, groups, held, plainly, .. } = self;
        Judged { verdicts: &verdicts.0[..count], held, groups, kernel, plainly: *plainly }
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
                    self.verdicts.0[index] = verdict;
                } else {
                    table.peers.prefetch(&unwrapped.packet);
                    (*at, count) = (index, count + 1);
                }
            }
            for (index, unwrapped) in &mut batch[..count] {
                self.verdicts.0[*index] = table.judge(unwrapped, &mut |piece| self.held.push((*index, piece)));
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
pub struct Judged<'a> {
    /// One for each frame. It means nothing for a frame that is `held`.
    pub verdicts: &'a [Verdict],
    /// The positions of the frames that are for the fragment buffer, in order.
    pub held: &'a [(usize, Piece)],
    groups: &'a Groups,
    kernel: &'a Kernel,
    plainly: u64,
}

impl<'a> Judged<'a> {
    /// The frames that are handled alike, as one of their verdicts and a bit for each.
    #[inline]
    pub fn groups(self) -> impl Iterator<Item = (Verdict, u64)> {
        self.counted_groups().iter().map(|group| (group.model, group.frames))
    }

    /// The same, with their sizes.
    #[inline]
    pub fn counted_groups(self) -> &'a [Group] {
        self.groups.as_slice()
    }
}

#[inline]
fn first_bits(count: usize) -> u64 {
    u64::MAX.checked_shr((BURST - count) as u32).unwrap_or(0)
}
