//! The few operations that the stages are written in, and their form on each kind of processor.
//!
//! A vector has one *element* for each frame of a batch. Everything here and in the stages is `inline(always)`: only
//! code that is inlined into [`Vector::run`] is compiled with the processor's instructions.

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
pub(crate) mod avx2;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
pub(crate) mod avx512;
pub(crate) mod portable;

use std::mem::offset_of;
use std::ops::{Add, BitAnd, BitOr, BitXor, Mul, Shl, Shr, Sub};

use crate::rules::truth::{Rows, Truth};
use crate::{BURST, Verdict};

const _: () =
    assert!(size_of::<Verdict>() == 8 && offset_of!(Verdict, session) == 0 && offset_of!(Verdict, reason) == 4);

/// Four little-endian words: the unit that vectors are loaded in.
pub(crate) type Block = [u8; 16];

/// Space for the elements of any vector.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(crate) struct Array(pub(crate) [u32; 16]);

/// A truth value for each element.
pub(crate) trait Mask: Truth + Send {
    fn bits(self) -> u32;

    #[inline(always)]
    fn any(self) -> bool {
        self.bits() != 0
    }
}

/// A 32-bit word for each of several frames. Arithmetic wraps.
///
/// A value exists only on a processor that has its instructions, so new ones are made from old ones.
pub(crate) trait Vector:
    Copy
    + Send
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
    + BitXor<Output = Self>
    + Shl<Output = Self>
    + Shr<Output = Self>
{
    const WIDTH: usize;
    type Mask: Mask;

    /// Calls `work`, compiled with this vector's instructions.
    fn run<T>(self, work: impl FnOnce() -> T) -> T;
    fn splat(self, value: u32) -> Self;
    fn load(self, words: &[u32]) -> Self;
    fn write(self, words: &mut [u32]);
    /// From the first `N` blocks of each element to a vector for each of their words.
    fn transpose<'a, const N: usize>(self, blocks: impl FnMut(usize) -> &'a [Block]) -> [[Self; 4]; N];
    fn swap_bytes(self) -> Self;
    /// The words of `table` at these indexes, which are below 32.
    fn look_up(self, table: &[u32; 32]) -> Self;
    /// The upper half of each product.
    fn mul_high(self, other: Self) -> Self;
    /// The lesser of each pair, as unsigned numbers.
    fn min(self, other: Self) -> Self;
    fn equals(self, other: Self) -> Self::Mask;
    /// Compares the elements as signed numbers.
    fn exceeds(self, other: Self) -> Self::Mask;
    /// A select: it takes `other` in `elements`, and `self` in the rest.
    fn but(self, elements: Self::Mask, other: Self) -> Self;
    /// The [`Verdict::code`] of each of the first verdicts.
    fn load_codes(self, verdicts: &[Verdict]) -> Self;
    fn store_verdicts(sessions: Self, codes: Codes<Self>, verdicts: &mut [Verdict]);

    /// The position in a burst of each batch's first frame.
    #[inline(always)]
    fn batches(self) -> impl Iterator<Item = usize> {
        (0..BURST).step_by(Self::WIDTH)
    }

    #[inline(always)]
    fn store(self, array: &mut Array) {
        self.write(&mut array.0);
    }

    #[inline(always)]
    fn is(self, value: u32) -> Self::Mask {
        self.equals(self.splat(value))
    }

    /// Compares the elements as signed numbers.
    #[inline(always)]
    fn at_least(self, value: u32) -> Self::Mask {
        self.exceeds(self.splat(value.wrapping_sub(1)))
    }

    #[inline(always)]
    fn and(self, bits: u32) -> Self {
        self & self.splat(bits)
    }

    #[inline(always)]
    fn left(self, bits: u32) -> Self {
        self << self.splat(bits)
    }

    #[inline(always)]
    fn right(self, bits: u32) -> Self {
        self >> self.splat(bits)
    }

    /// The elements whose bits are set.
    #[inline(always)]
    fn mask_of(self, bits: u32) -> Self::Mask {
        let each = self.splat(1) << self.load(&[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]);
        !(self.splat(bits) & each).is(0)
    }

    #[inline(always)]
    fn none(self) -> Self::Mask {
        self.splat(0).is(1)
    }
}

/// A [`Verdict::code`] in each element. Only real verdicts go in, so each can be stored as one.
#[derive(Clone, Copy)]
pub(crate) struct Codes<V>(V);

impl<V: Vector> Codes<V> {
    #[inline(always)]
    pub(crate) fn splat(any: V, verdict: Verdict) -> Self {
        Self(any.splat(verdict.code()))
    }

    #[inline(always)]
    pub(crate) fn set(&mut self, elements: V::Mask, verdict: Verdict) {
        self.0 = self.0.but(elements, self.0.splat(verdict.code()));
    }

    /// Gives each of `elements` the verdict of the first row that applies to it.
    #[inline(always)]
    pub(crate) fn decide<const N: usize>(&mut self, elements: V::Mask, Rows { rows, otherwise }: Rows<V::Mask, N>) {
        let mut decided = Self::splat(self.0, otherwise);
        for (applies, verdict) in rows.iter().rev() {
            decided.set(*applies, *verdict);
        }
        self.0 = self.0.but(elements, decided.0);
    }

    /// Fills in the last byte, the TTL, which must have been zero.
    #[inline(always)]
    pub(crate) fn with(self, ttl: V) -> Self {
        Self(self.0 | ttl.left(24))
    }
}

/// Starts loading a cache line, where the processor has an instruction for it.
#[inline(always)]
#[allow(unsafe_code)]
pub(crate) fn prefetch(_block: *const Block) {
    // SAFETY: a prefetch reads nothing, wherever it points.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_block.cast());
    }
}

/// A loop that is always unrolled, so that what it fills stays in registers.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn four_times(mut step: impl FnMut(usize)) {
    step(0);
    step(1);
    step(2);
    step(3);
}

/// Implements operators on a wrapper by the intrinsics that do them.
#[cfg(target_arch = "x86_64")]
macro_rules! operators {
    ($type:ident: $($operator:ident $method:ident $intrinsic:ident,)+) => {$(
        impl std::ops::$operator for $type {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                // SAFETY: `self` exists, so the processor has the instruction.
                Self(unsafe { $intrinsic(self.0, other.0) })
            }
        }
    )+};
}
#[cfg(target_arch = "x86_64")]
use operators;
