//! Eight lanes in plain Rust, which the compiler maps to whatever vectors every processor of the target has.

use std::array::from_fn;
use std::ops::Not;

use super::{Mask, Tails, Vector};
use crate::table::Cell;
use crate::{SessionId, Verdict};

/// It is its own mask, with all of a lane's bits set or none.
#[derive(Clone, Copy, Default)]
#[repr(align(16))]
pub(in crate::burst) struct Portable([u32; 8]);

impl Portable {
    #[inline(always)]
    fn zip(self, other: Self, combine: impl Fn(u32, u32) -> u32) -> Self {
        Self(from_fn(|lane| combine(self.0[lane], other.0[lane])))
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
        (0..8).fold(0, |bits, lane| bits | self.0[lane] & 1 << lane)
    }
}

impl Vector for Portable {
    const LANES: usize = 8;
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
        Self(from_fn(|lane| words[lane]))
    }

    #[inline(always)]
    fn write(self, words: &mut [u32]) {
        words[..8].copy_from_slice(&self.0);
    }

    #[inline(always)]
    fn transpose<'a, const N: usize>(self, mut cells: impl FnMut(usize) -> &'a [Cell]) -> [[Self; 4]; N] {
        let mut out = [[self; 4]; N];
        for lane in 0..8 {
            for (words, cell) in out.iter_mut().zip(&cells(lane)[..N]) {
                for (word, bytes) in words.iter_mut().zip(cell.as_chunks().0) {
                    word.0[lane] = u32::from_le_bytes(*bytes);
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
        Self(self.0.map(|place| table[place as usize % table.len()]))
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
    fn but(self, lanes: Self, other: Self) -> Self {
        self & !lanes | other & lanes
    }

    #[inline(always)]
    fn load_tails(self, verdicts: &[Verdict]) -> Self {
        Self(from_fn(|lane| verdicts[lane].tail()))
    }

    #[inline(always)]
    fn store_verdicts(sessions: Self, Tails(tails): Tails<Self>, verdicts: &mut [Verdict]) {
        for (lane, verdict) in verdicts[..8].iter_mut().enumerate() {
            *verdict = Verdict::from_tail(SessionId::from_bits(sessions.0[lane]), tails.0[lane]);
        }
    }
}
