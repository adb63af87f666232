//! Sixteen elements, on Ice Lake, Zen 4 and later.

use std::arch::x86_64::*;

use super::{Block, Codes, Mask, Vector, four_times, operators};
use crate::Verdict;

#[derive(Clone, Copy)]
pub(crate) struct Avx512(__m512i);

impl Avx512 {
    pub(crate) fn detect() -> Option<Self> {
        // VBMI is not used. It marks the processors that do not slow their clocks for 512-bit integers.
        let is_able = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512vbmi")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt");
        // SAFETY: the processor has the instruction.
        is_able.then(|| Self(unsafe { _mm512_setzero_si512() }))
    }
}

operators!(Avx512:
    Add add _mm512_add_epi32,
    Sub sub _mm512_sub_epi32,
    Mul mul _mm512_mullo_epi32,
    BitAnd bitand _mm512_and_si512,
    BitOr bitor _mm512_or_si512,
    BitXor bitxor _mm512_xor_si512,
    Shl shl _mm512_sllv_epi32,
    Shr shr _mm512_srlv_epi32,
);

impl Mask for __mmask16 {
    #[inline(always)]
    fn bits(self) -> u32 {
        self.into()
    }
}

impl Vector for Avx512 {
    const WIDTH: usize = 16;
    type Mask = __mmask16;

    #[inline(always)]
    fn run<T>(self, work: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "avx512f,avx512bw,avx512dq,bmi1,bmi2,popcnt")]
        fn enabled<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        // SAFETY: `self` exists, so the processor has the instructions.
        unsafe { enabled(work) }
    }

    #[inline(always)]
    fn splat(self, value: u32) -> Self {
        // SAFETY: `self` exists.
        Self(unsafe { _mm512_set1_epi32(value as i32) })
    }

    #[inline(always)]
    fn load(self, words: &[u32]) -> Self {
        // SAFETY: `self` exists, and the words are one vector.
        Self(unsafe { _mm512_loadu_si512(words[..Self::WIDTH].as_ptr().cast()) })
    }

    #[inline(always)]
    fn write(self, words: &mut [u32]) {
        // SAFETY: `self` exists, and the words are one vector.
        unsafe { _mm512_storeu_si512(words[..Self::WIDTH].as_mut_ptr().cast(), self.0) }
    }

    #[inline(always)]
    fn transpose<'a, const N: usize>(self, mut blocks: impl FnMut(usize) -> &'a [Block]) -> [[Self; 4]; N] {
        let mut out = [[self; 4]; N];
        // Four rows of four elements' first blocks, or of two elements' pairs of blocks. Pairs take half the loads.
        let (mut single, mut pairs) = ([self; 4], [[[self; 4]; 2]; N]);
        // SAFETY: `self` exists, and each load is of the blocks that were just sliced.
        unsafe {
            four_times(
                #[inline(always)]
                |row| {
                    let elements =
                        [&blocks(row)[..N], &blocks(row + 4)[..N], &blocks(row + 8)[..N], &blocks(row + 12)[..N]];
                    for pair in 0..N / 2 {
                        for half in 0..2 {
                            let low = _mm256_loadu_si256(elements[2 * half][2 * pair..].as_ptr().cast());
                            let high = _mm256_loadu_si256(elements[2 * half + 1][2 * pair..].as_ptr().cast());
                            pairs[pair][half][row].0 = _mm512_inserti64x4::<1>(_mm512_castsi256_si512(low), high);
                        }
                    }
                    if N % 2 == 1 {
                        let last = |element: usize| _mm_loadu_si128(elements[element][N - 1].as_ptr().cast());
                        let two = _mm512_inserti32x4::<1>(_mm512_castsi128_si512(last(0)), last(1));
                        single[row].0 = _mm512_inserti32x4::<3>(_mm512_inserti32x4::<2>(two, last(2)), last(3));
                    }
                },
            );
            for pair in 0..N / 2 {
                let (low, high) = (turn(pairs[pair][0]), turn(pairs[pair][1]));
                for word in 0..4 {
                    out[2 * pair][word].0 = _mm512_shuffle_i32x4::<0x88>(low[word].0, high[word].0);
                    out[2 * pair + 1][word].0 = _mm512_shuffle_i32x4::<0xdd>(low[word].0, high[word].0);
                }
            }
        }
        if N % 2 == 1 {
            out[N - 1] = turn(single);
        }
        out
    }

    #[inline(always)]
    fn swap_bytes(self) -> Self {
        // SAFETY: `self` exists.
        Self(unsafe {
            _mm512_shuffle_epi8(self.0, _mm512_set4_epi32(0x0c0d_0e0f, 0x0809_0a0b, 0x0405_0607, 0x0001_0203))
        })
    }

    #[inline(always)]
    fn look_up(self, table: &[u32; 32]) -> Self {
        // SAFETY: `self` exists.
        Self(unsafe { _mm512_permutex2var_epi32(self.load(table).0, self.0, self.load(&table[16..]).0) })
    }

    #[inline(always)]
    fn mul_high(self, other: Self) -> Self {
        // SAFETY: `self` exists.
        unsafe {
            let odd = _mm512_mul_epu32(_mm512_srli_epi64::<32>(self.0), _mm512_srli_epi64::<32>(other.0));
            Self(_mm512_mask_shuffle_epi32::<0xf5>(odd, 0x5555, _mm512_mul_epu32(self.0, other.0)))
        }
    }

    #[inline(always)]
    fn min(self, other: Self) -> Self {
        // SAFETY: `self` exists.
        Self(unsafe { _mm512_min_epu32(self.0, other.0) })
    }

    #[inline(always)]
    fn equals(self, other: Self) -> __mmask16 {
        // SAFETY: `self` exists.
        unsafe { _mm512_cmpeq_epi32_mask(self.0, other.0) }
    }

    #[inline(always)]
    fn exceeds(self, other: Self) -> __mmask16 {
        // SAFETY: `self` exists.
        unsafe { _mm512_cmpgt_epi32_mask(self.0, other.0) }
    }

    #[inline(always)]
    fn but(self, elements: __mmask16, other: Self) -> Self {
        // SAFETY: `self` exists.
        Self(unsafe { _mm512_mask_mov_epi32(self.0, elements, other.0) })
    }

    #[inline(always)]
    fn load_codes(self, verdicts: &[Verdict]) -> Self {
        let start = verdicts[..Self::WIDTH].as_ptr().cast::<__m512i>();
        // SAFETY: `self` exists, and sixteen verdicts are two vectors with no padding.
        unsafe {
            let odd = _mm512_setr_epi32(1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31);
            Self(_mm512_permutex2var_epi32(_mm512_loadu_si512(start), odd, _mm512_loadu_si512(start.add(1))))
        }
    }

    #[inline(always)]
    fn store_verdicts(sessions: Self, Codes(codes): Codes<Self>, verdicts: &mut [Verdict]) {
        let start = verdicts[..Self::WIDTH].as_mut_ptr().cast::<__m512i>();
        // SAFETY: the vectors exist, and sixteen verdicts are two of them. Any word is a valid
        // `Option<SessionId>`, and `Codes` holds only valid codes.
        unsafe {
            let first = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
            let second = _mm512_add_epi32(first, _mm512_set1_epi32(8));
            _mm512_storeu_si512(start, _mm512_permutex2var_epi32(sessions.0, first, codes.0));
            _mm512_storeu_si512(start.add(1), _mm512_permutex2var_epi32(sessions.0, second, codes.0));
        }
    }
}

/// Transposes the four blocks in each of the vectors' four quarters.
#[inline(always)]
fn turn([Avx512(a), Avx512(b), Avx512(c), Avx512(d)]: [Avx512; 4]) -> [Avx512; 4] {
    // SAFETY: the vectors exist.
    unsafe {
        let low = (_mm512_unpacklo_epi32(a, b), _mm512_unpacklo_epi32(c, d));
        let high = (_mm512_unpackhi_epi32(a, b), _mm512_unpackhi_epi32(c, d));
        [
            Avx512(_mm512_unpacklo_epi64(low.0, low.1)),
            Avx512(_mm512_unpackhi_epi64(low.0, low.1)),
            Avx512(_mm512_unpacklo_epi64(high.0, high.1)),
            Avx512(_mm512_unpackhi_epi64(high.0, high.1)),
        ]
    }
}
