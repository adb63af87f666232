//! A burst whose mbufs are looked over once, for both reading and freeing.
//!
//! A driver nearly always fills a burst with mbufs that are alike: whole, unshared, from one pool, and with
//! their data at one offset. Each frame's address then follows from its mbuf's, and dropping it needs no check.

use std::mem::MaybeUninit;
use std::vec::Drain;

use dpdk_sys as sys;
use hopguard_packet::{BURST, Heads, Spare, Window};

use crate::mbuf::{give, hand_out};
use crate::{Mbuf, free_all};

/// The words of an mbuf's first cache line.
type Line = [u64; 8];

/// The bits in which like mbufs agree: `data_off`, `refcnt` and `nb_segs`; the flags of a borrowed buffer; and
/// `pool`. The shim checks where they are.
const LIKENESS: Line = [0, 0, 0xffff_ffff_ffff, sys::HG_BORROWED, 0, 0, 0, !0];

/// Writes the length of each mbuf, and the address that is `offset` past it. Returns whether all are alike.
type Pass = unsafe fn(&[Mbuf], usize, *mut Heads<'_>) -> bool;

/// The space in which one burst after another is looked over.
pub struct BurstScanner {
    /// Valid only while a [`Burst`] holds it.
    heads: Box<MaybeUninit<Heads<'static>>>,
    spare: Spare,
    pass: Pass,
}

/// With vector instructions, if this processor has them.
impl Default for BurstScanner {
    fn default() -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            return Self { pass: by_vectors, ..Self::portable() };
        }
        Self::portable()
    }
}

impl BurstScanner {
    pub fn portable() -> Self {
        Self { heads: Box::new_uninit(), spare: Spare::default(), pass: by_words }
    }

    /// # Panics
    /// If there are more `mbufs` than a [`BURST`].
    #[inline]
    pub fn of<'a>(&'a mut self, mbufs: &'a mut Vec<Mbuf>) -> Burst<'a> {
        assert!(mbufs.len() <= BURST);
        let heads = self.heads.as_mut_ptr().cast::<Heads<'_>>();
        // SAFETY: the mbufs are valid, and `pass` was chosen for this processor. The first mbuf has a window's
        // room in its own buffer at `offset`, so those like it have too. Mapped memory is never uninitialised.
        // Either way all of `heads` is written, and `Burst` lends it only while the mbufs are in place.
        unsafe {
            if mbufs.len() < BURST {
                heads.write(Heads::EMPTY);
            }
            let offset = mbufs.first().map_or(0, |first| sys::hg_mbuf_plain_offset(first.raw(), size_of::<Window>()));
            let are_alike = offset != 0 && (self.pass)(mbufs, offset, heads);
            if !are_alike {
                heads.cast::<Heads<'_>>().write(Heads::of(mbufs, &mut self.spare));
            }
            Burst { mbufs, heads, are_alike }
        }
    }
}

/// Received frames, until they are dealt or drained.
pub struct Burst<'a> {
    mbufs: &'a mut Vec<Mbuf>,
    heads: *const Heads<'a>,
    are_alike: bool,
}

impl<'a> Burst<'a> {
    #[inline]
    pub fn frames(&self) -> &[Mbuf] {
        self.mbufs
    }

    #[inline]
    pub fn heads(&self) -> &Heads<'_> {
        // SAFETY: `BurstScanner::of` wrote them, and nothing can move or change the mbufs while `self` is borrowed.
        unsafe { &*self.heads }
    }

    /// True if every frame is in one buffer and at most `length` long. It may be false even then.
    #[inline]
    pub fn is_plain_within(&self, length: usize) -> bool {
        let most = length.min(u16::MAX.into()) as i32;
        self.are_alike && self.heads().lengths.iter().fold(0, |signs, length| signs | (most - *length as i32)) >= 0
    }

    #[inline]
    pub fn drain(self) -> Drain<'a, Mbuf> {
        self.mbufs.drain(..)
    }

    /// Appends the frames at the positions in `hands[n]` to `piles[n]`, in order, and frees the rest. A position that
    /// two hands name goes to the first.
    #[inline]
    pub fn deal<const N: usize>(self, hands: [u64; N], piles: &mut [Vec<Mbuf>; N]) {
        hand_out(self.mbufs, hands, piles);
        if !self.are_alike || self.mbufs.is_empty() {
            return free_all(self.mbufs);
        }
        // SAFETY: they are all whole, unshared and from one pool, which takes them all.
        unsafe {
            give(self.mbufs, BURST, |raw, count| {
                sys::hg_put(raw, count as u32);
                count
            })
        };
    }
}

/// The [`Pass`] for any processor.
///
/// # Safety
/// `heads` is writable, and there are no more `mbufs` than it has room for.
unsafe fn by_words(mbufs: &[Mbuf], offset: usize, heads: *mut Heads<'_>) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        write_windows(mbufs, offset, heads);
        compare_from(0, mbufs, heads)
    }
}

/// Takes an mbuf in two loads, which is what counts: the pass is bound by the loads and stores it makes.
///
/// # Safety
/// As for [`by_words`].
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
unsafe fn by_vectors(mbufs: &[Mbuf], offset: usize, heads: *mut Heads<'_>) -> bool {
    use std::arch::x86_64::*;
    const _: () = assert!(std::mem::offset_of!(sys::hg_mbuf, data_len) == 40);

    // SAFETY: an mbuf is at least a line long, and the rest is the caller's promise.
    unsafe {
        let halves = |line: *const __m256i| (_mm256_loadu_si256(line), _mm256_loadu_si256(line.add(1)));
        let (model, mut differences) =
            (halves(mbufs[0].raw().cast()), (_mm256_setzero_si256(), _mm256_setzero_si256()));
        let mut second_half = |mbuf: &Mbuf| {
            let (first, second) = halves(mbuf.raw().cast());
            differences.0 = _mm256_or_si256(differences.0, _mm256_xor_si256(first, model.0));
            differences.1 = _mm256_or_si256(differences.1, _mm256_xor_si256(second, model.1));
            second
        };
        let eights = mbufs.as_chunks::<8>().0;
        for (at, eight) in eights.iter().enumerate() {
            let mut two =
                |first: usize| _mm256_unpackhi_epi32(second_half(&eight[first]), second_half(&eight[first + 1]));
            let (low, high) = (_mm256_unpacklo_epi64(two(0), two(2)), _mm256_unpacklo_epi64(two(4), two(6)));
            let lengths = _mm256_and_si256(_mm256_permute2x128_si256::<0x20>(low, high), _mm256_set1_epi32(0xffff));
            _mm256_storeu_si256((&raw mut (*heads).lengths[8 * at]).cast(), lengths);
        }
        write_windows(mbufs, offset, heads);
        let likeness = halves(LIKENESS.as_ptr().cast());
        _mm256_testz_si256(differences.0, likeness.0) & _mm256_testz_si256(differences.1, likeness.1) == 1
            && compare_from(8 * eights.len(), mbufs, heads)
    }
}

/// Writes the lengths from position `first` on, and says whether those mbufs are like the burst's first.
///
/// # Safety
/// As for [`by_words`].
#[inline(always)]
unsafe fn compare_from(first: usize, mbufs: &[Mbuf], heads: *mut Heads<'_>) -> bool {
    // SAFETY: an mbuf is at least a line long.
    let word = |mbuf: &Mbuf, at: usize| unsafe { mbuf.raw().cast::<u64>().add(at).read() };
    let (model, mut differences): (Line, Line) = (std::array::from_fn(|at| word(&mbufs[0], at)), [0; 8]);
    for (position, mbuf) in mbufs.iter().enumerate().skip(first) {
        (0..8).for_each(|at| differences[at] |= word(mbuf, at) ^ model[at]);
        // SAFETY: the caller's promise.
        unsafe { (&raw mut (*heads).lengths).cast::<u32>().add(position).write(mbuf.head_len().into()) };
    }
    (0..8).all(|at| differences[at] & LIKENESS[at] == 0)
}

/// They are written as addresses, since they may yet prove to be no windows.
///
/// # Safety
/// As for [`by_words`].
#[inline(always)]
unsafe fn write_windows(mbufs: &[Mbuf], offset: usize, heads: *mut Heads<'_>) {
    for (position, mbuf) in mbufs.iter().enumerate() {
        let address = mbuf.raw().cast::<u8>().wrapping_add(offset);
        // SAFETY: the caller's promise.
        unsafe { (&raw mut (*heads).windows).cast::<*const u8>().add(position).write(address) };
    }
}
