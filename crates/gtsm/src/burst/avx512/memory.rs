//! The vector loads and stores. Every index is clamped here, so their soundness does not rest on the
//! arithmetic that made it.

use std::arch::x86_64::*;
use std::mem::offset_of;

use hopguard_packet::Frame;

use super::headers::{Group, WINDOW_START, Words, transpose, transpose_quarters};
use super::{LANES, Vector, Verdicts, and, settle, splat};
use crate::burst::BURST;
use crate::table::{Entry, Key};
use crate::{LinkId, Table, Verdict};

const _: () =
    assert!(size_of::<Verdict>() == 8 && offset_of!(Verdict, session) == 0 && offset_of!(Verdict, reason) == 4);
const _: () = assert!(size_of::<Entry<u32>>() == 16 && offset_of!(Entry<u128>, check) == 36);

/// Exists only on a processor that has the instructions.
pub(in crate::burst) struct Avx512(Box<[Group; BURST / LANES]>);

impl Avx512 {
    pub(in crate::burst) fn detect() -> Option<Self> {
        // VBMI is not used. It marks the processors that do not slow their clocks for 512-bit integers.
        let is_able = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vbmi")
            && is_x86_feature_detected!("bmi2");
        // SAFETY: the processor has the instructions.
        is_able.then(|| Self(Box::new([unsafe { Group::empty() }; BURST / LANES])))
    }

    /// Writes the verdicts that it can. Returns a bit for each frame that it could not settle.
    #[inline]
    pub(in crate::burst) fn settle<F: Frame>(
        &mut self,
        table: &Table,
        frames: &[F],
        link: Option<LinkId>,
        out: &mut [Verdict; BURST],
    ) -> u64 {
        // SAFETY: `self` exists, so the processor has the instructions.
        unsafe { settle(table, frames, link, &mut self.0, out) }
    }

    #[inline]
    pub(in crate::burst) fn like(&self, verdicts: &[Verdict; BURST], model: Verdict) -> u64 {
        // SAFETY: `self` exists, so the processor has the instructions.
        unsafe { like(verdicts, model) }
    }
}

/// The 64 bytes from [`WINDOW_START`], with zeros for those that `bytes` does not have.
#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
pub(super) fn window(bytes: &[u8]) -> Vector {
    const PRESENT: [u64; WINDOW_START + 65] = {
        let (mut masks, mut length) = ([0; WINDOW_START + 65], WINDOW_START + 1);
        while length < masks.len() {
            masks[length] = !0 >> (WINDOW_START + 64 - length);
            length += 1;
        }
        masks
    };
    let present = PRESENT[bytes.len().min(PRESENT.len() - 1)];
    // SAFETY: a masked load touches only the bytes in its mask, which are within `bytes`.
    unsafe { _mm512_maskz_loadu_epi8(present, bytes.as_ptr().wrapping_add(WINDOW_START).cast()) }
}

#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn load(values: &[u32; LANES]) -> Vector {
    // SAFETY: the array is one vector long.
    unsafe { _mm512_loadu_si512(values.as_ptr().cast()) }
}

/// The indices, none past `last`, and small enough to scale by four as signed numbers.
#[inline]
#[target_feature(enable = "avx512f")]
fn clamp(indices: Vector, last: usize) -> Vector {
    _mm512_min_epu32(indices, splat(last.min(1 << 28) as u32))
}

/// A pointer to one of `items` for each lane.
#[inline]
#[target_feature(enable = "avx512f")]
fn pointers<T>(items: &[T], indices: Vector) -> impl Fn(usize) -> *const T {
    assert!(!items.is_empty());
    let bytes = _mm512_mullo_epi32(
        clamp(indices, (items.len() - 1).min(u32::MAX as usize / size_of::<T>())),
        splat(size_of::<T>() as u32),
    );
    let mut offsets = [0u32; LANES];
    // SAFETY: the array is one vector long.
    unsafe { _mm512_storeu_si512(offsets.as_mut_ptr().cast(), bytes) };
    // Loading each offset from memory is much cheaper than extracting it, as the compiler would.
    std::hint::black_box(&mut offsets);
    move |lane| items.as_ptr().wrapping_byte_add(offsets[lane] as usize)
}

#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn prefetch<T>(items: &[T], indices: Vector) {
    let item = pointers(items, indices);
    for lane in 0..LANES {
        _mm_prefetch::<_MM_HINT_T0>(item(lane).cast());
    }
}

/// The entries' 32-bit words in the order of their fields, a vector for each.
#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn entries<K: Key>(entries: &[Entry<K>], indices: Vector) -> [Vector; LANES] {
    let (entry, mut rows) = (pointers(entries, indices), [splat(0); LANES]);
    if K::WORDS > 1 {
        for (lane, row) in rows.iter_mut().enumerate() {
            // SAFETY: the pointer is to an entry, whose first ten words are its fields.
            *row = unsafe { _mm512_maskz_loadu_epi32(0x03ff, entry(lane).cast()) };
        }
        return transpose(rows);
    }
    // SAFETY: the pointer is to an entry, which is four words with no padding.
    let quarter = |lane: usize| unsafe { _mm_loadu_si128(entry(lane).cast()) };
    let four = |lane: usize| {
        let low = _mm512_inserti32x4::<1>(_mm512_castsi128_si512(quarter(lane)), quarter(lane + 4));
        _mm512_inserti32x4::<3>(_mm512_inserti32x4::<2>(low, quarter(lane + 8)), quarter(lane + 12))
    };
    rows[..4].copy_from_slice(&transpose_quarters([four(0), four(1), four(2), four(3)]));
    rows
}

#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn keys<K: Key>(keys: &[K], indices: Vector) -> Words {
    assert!(!keys.is_empty() && size_of::<K>() == 4 * K::WORDS);
    let first = _mm512_mullo_epi32(clamp(indices, keys.len() - 1), splat(K::WORDS as u32));
    let mut words = [splat(0); 4];
    for (at, word) in words.iter_mut().enumerate().take(K::WORDS) {
        // SAFETY: each index is of a key in `keys`, which is `K::WORDS` words long.
        *word = unsafe { _mm512_i32gather_epi32::<4>(first, keys.as_ptr().cast::<i32>().add(at)) };
    }
    words
}

#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn pilots(pilots: &[u16], indices: Vector) -> Vector {
    assert!(pilots.len() >= 2);
    // SAFETY: each lane reads two pilots, and no index is past the last but one.
    and(unsafe { _mm512_i32gather_epi32::<2>(clamp(indices, pilots.len() - 2), pilots.as_ptr().cast()) }, 0xffff)
}

#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn store(verdicts: &Verdicts, ttl: Vector, out: &mut [Verdict; LANES]) {
    let tail = _mm512_or_si512(verdicts.tail, _mm512_slli_epi32::<24>(ttl));
    let first = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
    for (half, order) in [first, _mm512_add_epi32(first, splat(8))].into_iter().enumerate() {
        // SAFETY: each half of `out` is one vector long. Any word is a valid `Option<SessionId>`, any byte
        // a valid TTL, and the other three bytes come from a real verdict or are each enum's first variant.
        unsafe {
            _mm512_storeu_si512(
                out.as_mut_ptr().add(8 * half).cast(),
                _mm512_permutex2var_epi32(verdicts.session, order, tail),
            )
        };
    }
}

/// A bit for each verdict that [`Verdict::is_like`] the model.
#[target_feature(enable = "avx512f")]
fn like(verdicts: &[Verdict; BURST], model: Verdict) -> u64 {
    let (fields, model) = (_mm512_set1_epi64(0x00ff_ffff << 32), _mm512_set1_epi64(i64::from(model.tail()) << 32));
    let mut found = 0;
    for (at, eight) in verdicts.as_chunks::<8>().0.iter().enumerate() {
        // SAFETY: eight verdicts are one vector long, and have no padding.
        let eight = unsafe { _mm512_loadu_si512(eight.as_ptr().cast()) };
        found |= u64::from(_mm512_testn_epi64_mask(_mm512_xor_si512(eight, model), fields)) << (8 * at);
    }
    found
}
