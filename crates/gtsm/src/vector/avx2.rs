//! Eight elements, on Haswell, Zen and later.

use std::arch::x86_64::*;
use std::ops::Not;

use super::{Block, Codes, Mask, Vector, four_times, operators};
use crate::Verdict;

/// It is its own mask, with all of an element's bits set or none.
#[derive(Clone, Copy)]
pub(crate) struct Avx2(__m256i);

impl Avx2 {
    pub(crate) fn detect() -> Option<Self> {
        let is_able = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt");
        // SAFETY: the processor has the instruction.
        is_able.then(|| Self(unsafe { _mm256_setzero_si256() }))
    }
}

operators!(Avx2:
    Add add _mm256_add_epi32,
    Sub sub _mm256_sub_epi32,
    Mul mul _mm256_mullo_epi32,
    BitAnd bitand _mm256_and_si256,
    BitOr bitor _mm256_or_si256,
    BitXor bitxor _mm256_xor_si256,
    Shl shl _mm256_sllv_epi32,
    Shr shr _mm256_srlv_epi32,
);

impl Not for Avx2 {
    type Output = Self;

    #[inline(always)]
    fn not(self) -> Self {
        self ^ self.splat(!0)
    }
}

impl Mask for Avx2 {
    #[inline(always)]
    fn bits(self) -> u32 {
        // SAFETY: `self` exists, so the processor has the instructions.
        unsafe { _mm256_movemask_ps(_mm256_castsi256_ps(self.0)) as u32 }
    }
}

impl Vector for Avx2 {
    const WIDTH: usize = 8;
    type Mask = Self;

    #[inline(always)]
    fn run<T>(self, work: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
        fn enabled<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        // SAFETY: `self` exists.
        unsafe { enabled(work) }
    }

    #[inline(always)]
    fn splat(self, value: u32) -> Self {
        // SAFETY: `self` exists.
        Self(unsafe { _mm256_set1_epi32(value as i32) })
    }

    #[inline(always)]
    fn load(self, words: &[u32]) -> Self {
        // SAFETY: `self` exists, and the words are one vector.
        Self(unsafe { _mm256_loadu_si256(words[..Self::WIDTH].as_ptr().cast()) })
    }

    #[inline(always)]
    fn write(self, words: &mut [u32]) {
        // SAFETY: `self` exists, and the words are one vector.
        unsafe { _mm256_storeu_si256(words[..Self::WIDTH].as_mut_ptr().cast(), self.0) }
    }

    #[inline(always)]
    fn transpose<'a, const N: usize>(self, mut blocks: impl FnMut(usize) -> &'a [Block]) -> [[Self; 4]; N] {
        let mut out = [[self; 4]; N];
        // SAFETY: `self` exists, and each half of a load is one block.
        unsafe {
            four_times(
                #[inline(always)]
                |row| {
                    let (low, high) = (blocks(row), blocks(row + 4));
                    for at in 0..N {
                        out[at][row].0 = _mm256_loadu2_m128i(high[at].as_ptr().cast(), low[at].as_ptr().cast());
                    }
                },
            );
            for [Self(a), Self(b), Self(c), Self(d)] in &mut out {
                let low = (_mm256_unpacklo_epi32(*a, *b), _mm256_unpacklo_epi32(*c, *d));
                let high = (_mm256_unpackhi_epi32(*a, *b), _mm256_unpackhi_epi32(*c, *d));
                (*a, *b) = (_mm256_unpacklo_epi64(low.0, low.1), _mm256_unpackhi_epi64(low.0, low.1));
                (*c, *d) = (_mm256_unpacklo_epi64(high.0, high.1), _mm256_unpackhi_epi64(high.0, high.1));
            }
        }
        out
    }

    #[inline(always)]
    fn swap_bytes(self) -> Self {
        let [a, b, c, d] = [0x0001_0203, 0x0405_0607, 0x0809_0a0b, 0x0c0d_0e0f];
        // SAFETY: `self` exists.
        Self(unsafe { _mm256_shuffle_epi8(self.0, _mm256_setr_epi32(a, b, c, d, a, b, c, d)) })
    }

    #[inline(always)]
    fn look_up(self, table: &[u32; 32]) -> Self {
        let mut found = self;
        for first in (0..32).step_by(8) {
            // SAFETY: `self` exists.
            let words = Self(unsafe { _mm256_permutevar8x32_epi32(self.load(&table[first..]).0, self.0) });
            found = found.but(self.and(!7).is(first as u32), words);
        }
        found
    }

    #[inline(always)]
    fn mul_high(self, other: Self) -> Self {
        // SAFETY: `self` exists.
        unsafe {
            let odd = _mm256_mul_epu32(_mm256_srli_epi64::<32>(self.0), _mm256_srli_epi64::<32>(other.0));
            Self(_mm256_blend_epi32::<0xaa>(_mm256_srli_epi64::<32>(_mm256_mul_epu32(self.0, other.0)), odd))
        }
    }

    #[inline(always)]
    fn min(self, other: Self) -> Self {
        // SAFETY: `self` exists.
        Self(unsafe { _mm256_min_epu32(self.0, other.0) })
    }

    #[inline(always)]
    fn equals(self, other: Self) -> Self {
        // SAFETY: `self` exists.
        Self(unsafe { _mm256_cmpeq_epi32(self.0, other.0) })
    }

    #[inline(always)]
    fn exceeds(self, other: Self) -> Self {
        // SAFETY: `self` exists.
        Self(unsafe { _mm256_cmpgt_epi32(self.0, other.0) })
    }

    /// It goes by each element's top bit, so that whatever the mask, it never takes part of an element.
    #[inline(always)]
    fn but(self, elements: Self, other: Self) -> Self {
        // SAFETY: `self` exists.
        unsafe {
            let (ours, theirs) = (_mm256_castsi256_ps(self.0), _mm256_castsi256_ps(other.0));
            Self(_mm256_castps_si256(_mm256_blendv_ps(ours, theirs, _mm256_castsi256_ps(elements.0))))
        }
    }

    #[inline(always)]
    fn load_codes(self, verdicts: &[Verdict]) -> Self {
        let start = verdicts[..Self::WIDTH].as_ptr().cast::<f32>();
        // SAFETY: `self` exists, and eight verdicts are two vectors with no padding.
        unsafe {
            let odd = _mm256_shuffle_ps::<0xdd>(_mm256_loadu_ps(start), _mm256_loadu_ps(start.add(8)));
            Self(_mm256_permute4x64_epi64::<0xd8>(_mm256_castps_si256(odd)))
        }
    }

    #[inline(always)]
    fn store_verdicts(sessions: Self, Codes(codes): Codes<Self>, verdicts: &mut [Verdict]) {
        let start = verdicts[..Self::WIDTH].as_mut_ptr().cast::<__m256i>();
        // SAFETY: the vectors exist, and eight verdicts are two of them. Any word is a valid
        // `Option<SessionId>`, and `Codes` holds only valid codes.
        unsafe {
            let (low, high) = (_mm256_unpacklo_epi32(sessions.0, codes.0), _mm256_unpackhi_epi32(sessions.0, codes.0));
            _mm256_storeu_si256(start, _mm256_permute2x128_si256::<0x20>(low, high));
            _mm256_storeu_si256(start.add(1), _mm256_permute2x128_si256::<0x31>(low, high));
        }
    }
}
