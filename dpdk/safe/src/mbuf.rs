use std::ptr::NonNull;
use std::slice;

use dpdk_sys as sys;
use hopguard_packet::{BURST, Bytes, Frame, positions};

/// A frame, in one buffer or a chain of them. Dropping it returns it to its pool.
#[repr(transparent)]
pub struct Mbuf(NonNull<sys::hg_marked_mbuf>);

// SAFETY: an `Mbuf` is its frame's only owner, and any thread may free into a pool.
unsafe impl Send for Mbuf {}

impl Mbuf {
    /// # Safety
    /// `raw` is null, or a valid mbuf that nothing else owns.
    pub(crate) unsafe fn from_raw(raw: *mut sys::rte_mbuf) -> Option<Self> {
        NonNull::new(raw.cast()).map(Self)
    }

    #[inline]
    fn fields(&self) -> &sys::hg_mbuf {
        // SAFETY: the mbuf is valid while `self` lives, and the shim checks that `hg_mbuf` mirrors it.
        unsafe { &self.0.as_ref().start }
    }

    #[inline]
    pub(crate) fn raw(&self) -> *const sys::rte_mbuf {
        self.0.as_ptr().cast()
    }

    /// How many bytes the first buffer has.
    #[inline]
    pub(crate) fn head_len(&self) -> u16 {
        self.fields().data_len
    }

    /// The length of the whole frame.
    #[inline]
    pub fn frame_len(&self) -> usize {
        self.fields().pkt_len as usize
    }

    #[inline]
    pub fn is_chained(&self) -> bool {
        self.fields().nb_segs > 1
    }

    /// Starts loading the mbuf's own fields.
    #[inline]
    pub fn prefetch(&self) {
        // SAFETY: a prefetch reads nothing, and every x86-64 has the instruction.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(self.raw().cast());
        }
    }

    /// The bytes of the first buffer, unless another mbuf shares it.
    pub fn head_mut(&mut self) -> Option<&mut [u8]> {
        let &sys::hg_mbuf { buf_addr, data_off, data_len, .. } = self.fields();
        // SAFETY: the bytes are this mbuf's data, and with no other mbuf sharing them `&mut self` is
        // exclusive.
        unsafe {
            sys::hg_mbuf_is_private(self.0.as_ptr().cast())
                .then(|| slice::from_raw_parts_mut(buf_addr.add(data_off.into()), data_len.into()))
        }
    }

    /// The bytes of each buffer in turn.
    pub fn segments(&self) -> impl Iterator<Item = &[u8]> {
        let mut next = Some(self.0);
        std::iter::from_fn(move || {
            let segment = next?;
            // SAFETY: every segment of a chain is valid, and owned with its head, which is borrowed.
            unsafe {
                next = NonNull::new(sys::hg_mbuf_next(segment.as_ptr().cast()).cast());
                Some(data(&segment.as_ref().start))
            }
        })
    }

    /// A word that travels with the frame, for the application's use.
    #[inline]
    pub fn stamp(&self) -> u32 {
        self.fields().stamp
    }

    #[inline]
    pub fn set_stamp(&mut self, stamp: u32) {
        // SAFETY: the mbuf is valid and exclusively borrowed, and DPDK does not read this field.
        unsafe { self.0.as_mut().start.stamp = stamp }
    }

    /// A second such word.
    #[inline]
    pub fn mark(&self) -> u32 {
        // SAFETY: as for `fields`.
        unsafe { self.0.as_ref().mark }
    }

    #[inline]
    pub fn set_mark(&mut self, mark: u32) {
        // SAFETY: as for `set_stamp`.
        unsafe { self.0.as_mut().mark = mark }
    }
}

#[inline]
fn data(segment: &sys::hg_mbuf) -> &[u8] {
    // SAFETY: a valid mbuf has `data_len` bytes at `data_off` in its buffer. Pool memory is mapped
    // by the EAL, so they are initialised even if a driver never wrote them.
    unsafe { slice::from_raw_parts(segment.buf_addr.add(segment.data_off.into()), segment.data_len.into()) }
}

impl Frame for Mbuf {
    #[inline]
    fn head(&self) -> Bytes<'_> {
        Bytes::partial(data(self.fields()), self.frame_len())
    }

    #[inline]
    fn gather<'a>(&'a self, scratch: &'a mut Vec<u8>) -> Bytes<'a> {
        if !self.is_chained() {
            return self.head();
        }
        scratch.clear();
        for segment in self.segments() {
            scratch.extend_from_slice(&segment[..segment.len().min(scratch.capacity() - scratch.len())]);
        }
        Bytes::partial(scratch, self.frame_len())
    }
}

impl Drop for Mbuf {
    fn drop(&mut self) {
        // SAFETY: `self` owns the mbuf and is not used again.
        unsafe { sys::hg_free(&mut self.0.as_ptr().cast(), 1) }
    }
}

/// Empties `mbufs`, much faster than dropping them one by one.
#[inline]
pub fn free_all(mbufs: &mut Vec<Mbuf>) {
    if !mbufs.is_empty() {
        // SAFETY: `hg_free` takes all the mbufs it is given.
        unsafe {
            give(mbufs, usize::MAX, |raw, count| {
                sys::hg_free(raw, count as u32);
                count
            })
        };
    }
}

/// Appends the mbufs at the positions in `hands[n]` to `piles[n]`, in order. A position that two hands name goes to the
/// first. The rest stay in `burst`, in any order. It must hold no more than a [`BURST`].
#[inline]
pub(crate) fn hand_out<const N: usize>(burst: &mut Vec<Mbuf>, hands: [u64; N], piles: &mut [Vec<Mbuf>; N]) {
    let mut count = burst.len();
    let all = u64::MAX.checked_shr((BURST - count) as u32).unwrap_or(0);
    let mut taken = 0;
    for (hand, pile) in hands.into_iter().zip(piles).filter(|(hand, _)| hand & all != 0) {
        let hand = hand & all & !taken;
        if hand == all {
            return pile.append(burst);
        }
        pile.reserve(count);
        // SAFETY: the positions are within the burst, the pile has room for them, and `taken` sees to it
        // that each is read once. The burst forgets them first, so not even a panic frees one twice.
        unsafe {
            burst.set_len(0);
            receive(pile, usize::MAX, |raw, _| {
                let to = raw.cast::<Mbuf>();
                positions(hand).fold(0, |moved, at| {
                    to.add(moved).write(burst.as_ptr().add(at).read());
                    moved + 1
                })
            });
        }
        taken |= hand;
    }
    // SAFETY: the holes are filled from the highest down, so the last mbuf is always one that was not
    // taken, or else is the hole itself.
    unsafe {
        while let Some(hole) = taken.checked_ilog2() {
            (taken, count) = (taken ^ 1 << hole, count - 1);
            burst.as_mut_ptr().add(hole as usize).copy_from(burst.as_mut_ptr().add(count), 1);
        }
        burst.set_len(count);
    }
}

/// Offers up to `limit` of `mbufs` to `take`, and removes as many from the front as it says it took.
///
/// # Safety
/// `take` assumes ownership of exactly that many, from the front, and leaves the rest valid.
#[inline]
pub(crate) unsafe fn give(
    mbufs: &mut Vec<Mbuf>,
    limit: usize,
    take: impl FnOnce(*mut *mut sys::rte_mbuf, usize) -> usize,
) -> usize {
    let (start, len) = (mbufs.as_mut_ptr(), mbufs.len());
    let taken = take(start.cast(), len.min(limit));
    // SAFETY: `taken` is at most `len`. The moved-out values are overwritten or cut off, not dropped.
    unsafe {
        if taken != 0 && taken != len {
            start.copy_from(start.add(taken), len - taken);
        }
        mbufs.set_len(len - taken);
    }
    taken
}

/// Lets `fill` append up to `limit` mbufs within the capacity that `mbufs` already has.
///
/// # Safety
/// `fill` writes as many valid, unowned mbufs as it returns, and no more than it is asked for.
#[inline]
pub(crate) unsafe fn receive(
    mbufs: &mut Vec<Mbuf>,
    limit: usize,
    fill: impl FnOnce(*mut *mut sys::rte_mbuf, usize) -> usize,
) -> usize {
    let spare = mbufs.spare_capacity_mut();
    let count = fill(spare.as_mut_ptr().cast(), spare.len().min(limit));
    // SAFETY: `fill` initialised `count` more, and `Mbuf` is a transparent pointer.
    unsafe { mbufs.set_len(mbufs.len() + count) };
    count
}
