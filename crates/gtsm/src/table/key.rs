use std::hash::Hash;
use std::ops::BitAnd;

use hopguard_packet::{Address, Family};

/// One family's addresses as bare integers, for the tables on the fast path.
pub(crate) trait Key: Copy + Default + Eq + Ord + Hash + BitAnd<Output = Self> {
    const FAMILY: Family;
    /// How many of [`Key::words`] can be other than zero.
    const WORDS: usize;
    /// An alignment that keeps a table entry within one cache line.
    type Alignment: Copy;

    /// From [`Address::bits`] or a mask aligned like them.
    fn from_bits(bits: u128) -> Self;
    fn address(self) -> Address;
    /// Least significant first.
    fn words(self) -> [u32; 4];

    #[inline]
    fn of(address: Address) -> Self {
        Self::from_bits(address.bits())
    }
}

#[derive(Clone, Copy)]
#[repr(align(16))]
pub(crate) struct QuarterLine;

#[derive(Clone, Copy)]
#[repr(align(64))]
pub(crate) struct Line;

impl Key for u32 {
    const FAMILY: Family = Family::V4;
    const WORDS: usize = 1;
    type Alignment = QuarterLine;

    #[inline]
    fn from_bits(bits: u128) -> Self {
        (bits >> 96) as u32
    }

    #[inline]
    fn address(self) -> Address {
        Address::v4(self)
    }

    #[inline]
    fn words(self) -> [u32; 4] {
        [self, 0, 0, 0]
    }
}

impl Key for u128 {
    const FAMILY: Family = Family::V6;
    const WORDS: usize = 4;
    type Alignment = Line;

    #[inline]
    fn from_bits(bits: u128) -> Self {
        bits
    }

    #[inline]
    fn address(self) -> Address {
        Address::v6(self)
    }

    #[inline]
    fn words(self) -> [u32; 4] {
        [self as u32, (self >> 32) as u32, (self >> 64) as u32, (self >> 96) as u32]
    }
}
