//! Eight elements in plain Rust, which the compiler maps to whatever vectors every processor of the target has.

use std::array::from_fn;
use std::ops::Not;

use super::{Block, Codes, Mask, Vector};
use crate::{SessionId, Verdict};

/// It is its own mask, with all of an element's bits set or none.
#[derive(Clone, Copy, Default)]
#[repr(align(16))]
pub(crate) struct Portable([u32; 8]);

impl Portable {
    // A debug build does not vectorise this, and would be slow to compile eight copies at every use.
    #[cfg_attr(debug_assertions, inline(never))]
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn zip(self, other: Self, combine: impl Fn(u32, u32) -> u32) -> Self {
        Self(from_fn(|element| combine(self.0[element], other.0[element])))
    }
}

macro_rules! operators {
    ($($operator:ident $method:ident $scalar:expr,)+) => {$(
        impl std::ops::$operator for Portable {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.zip(other, $scalar)
            }
        }
    )+};
}

operators!(
    Add add u32::wrapping_add,
    Sub sub u32::wrapping_sub,
    Mul mul u32::wrapping_mul,
    BitAnd bitand u32::bitand,
    BitOr bitor u32::bitor,
    BitXor bitxor u32::bitxor,
    Shl shl u32::wrapping_shl,
    Shr shr u32::wrapping_shr,
);

impl Not for Portable {
    type Output = Self;

    #[inline(always)]
    fn not(self) -> Self {
        self ^ self.splat(!0)
    }
}

impl Mask for Portable {
    #[inline(always)]
    fn bits(self) -> u32 {
        (0..8).fold(0, |bits, element| bits | self.0[element] & 1 << element)
    }
}

impl Vector for Portable {
    const WIDTH: usize = 8;
    type Mask = Self;

    #[inline(never)]
    fn run<T>(self, work: impl FnOnce() -> T) -> T {
        work()
    }

    #[inline(always)]
    fn splat(self, value: u32) -> Self {
        Self([value; 8])
    }

    #[inline(always)]
    fn load(self, words: &[u32]) -> Self {
        Self(from_fn(|element| words[element]))
    }

    #[inline(always)]
    fn write(self, words: &mut [u32]) {
        words[..8].copy_from_slice(&self.0);
    }

    #[inline(always)]
    fn transpose<'a, const N: usize>(self, mut blocks: impl FnMut(usize) -> &'a [Block]) -> [[Self; 4]; N] {
        let mut out = [[self; 4]; N];
        for element in 0..8 {
            for (words, block) in out.iter_mut().zip(&blocks(element)[..N]) {
                for (word, bytes) in words.iter_mut().zip(block.as_chunks().0) {
                    word.0[element] = u32::from_le_bytes(*bytes);
                }
            }
        }
        out
    }

    #[inline(always)]
    fn swap_bytes(self) -> Self {
        Self(self.0.map(u32::swap_bytes))
    }

    #[inline(always)]
    fn look_up(self, table: &[u32; 32]) -> Self {
        Self(self.0.map(|index| table[index as usize % table.len()]))
    }

    #[inline(always)]
    fn mul_high(self, other: Self) -> Self {
        self.zip(other, |a, b| ((u64::from(a) * u64::from(b)) >> 32) as u32)
    }

    #[inline(always)]
    fn min(self, other: Self) -> Self {
        self.zip(other, u32::min)
    }

    #[inline(always)]
    fn equals(self, other: Self) -> Self {
        self.zip(other, |a, b| u32::from(a == b).wrapping_neg())
    }

    #[inline(always)]
    fn exceeds(self, other: Self) -> Self {
        self.zip(other, |a, b| u32::from(a.cast_signed() > b.cast_signed()).wrapping_neg())
    }

    #[inline(always)]
    fn but(self, elements: Self, other: Self) -> Self {
        self & !elements | other & elements
    }

    #[inline(always)]
    fn load_codes(self, verdicts: &[Verdict]) -> Self {
        Self(from_fn(|element| verdicts[element].code()))
    }

    #[inline(always)]
    fn store_verdicts(sessions: Self, Codes(codes): Codes<Self>, verdicts: &mut [Verdict]) {
        for (element, verdict) in verdicts[..8].iter_mut().enumerate() {
            *verdict = Verdict::from_code(SessionId::from_bits(sessions.0[element]), codes.0[element]);
        }
    }
}
