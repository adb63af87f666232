use std::hash::Hash;
use std::ops::BitAnd;

use hopguard_packet::{Address, Family};

/// One family's addresses as bare integers, for the tables on the fast path.
pub(crate) trait Key: Copy + Default + Eq + Ord + Hash + BitAnd<Output = Self> {
    const FAMILY: Family;

    /// From [`Address::bits`] or a mask aligned like them.
    fn from_bits(bits: u128) -> Self;
    fn address(self) -> Address;
    /// Keys are the operator's, and a stranger's address can only miss, so speed is all that counts.
    fn mix(self, seed: u64) -> u64;

    #[inline]
    fn of(address: Address) -> Self {
        Self::from_bits(address.bits())
    }
}

const ODD: u64 = 0x9e37_79b9_7f4a_7c15;

#[inline]
fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

impl Key for u32 {
    const FAMILY: Family = Family::V4;

    #[inline]
    fn from_bits(bits: u128) -> Self {
        (bits >> 96) as u32
    }

    #[inline]
    fn address(self) -> Address {
        Address::v4(self)
    }

    #[inline]
    fn mix(self, seed: u64) -> u64 {
        u64::from(self).wrapping_mul(seed)
    }
}

impl Key for u128 {
    const FAMILY: Family = Family::V6;

    #[inline]
    fn from_bits(bits: u128) -> Self {
        bits
    }

    #[inline]
    fn address(self) -> Address {
        Address::v6(self)
    }

    #[inline]
    fn mix(self, seed: u64) -> u64 {
        fold((self >> 64) as u64 ^ seed, self as u64 ^ seed.rotate_left(32)).wrapping_mul(ODD)
    }
}
