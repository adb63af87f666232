use std::cmp::Reverse;

use hopguard_packet::{Address, Family, Prefix};

use super::Key;
use super::perfect::Perfect;

/// Items by prefix: one table for each prefix length in use, longest first.
pub(crate) struct Levels<K, T>(pub(crate) Vec<(K, Perfect<T>)>);

impl<K: Key, T: Copy> Levels<K, T> {
    /// Takes the items of `K`'s family. Their prefixes must differ, and `key` gives an item's network.
    pub(super) fn new(items: impl Iterator<Item = (Prefix, T)>, key: impl Fn(&T) -> K) -> Self {
        let mut items: Vec<_> = items.filter(|(prefix, _)| prefix.family() == K::FAMILY).collect();
        items.sort_by_key(|(prefix, _)| Reverse(prefix.length()));
        let level = |same_length: &[(Prefix, T)]| {
            let values: Vec<T> = same_length.iter().map(|(_, item)| *item).collect();
            Some((K::from_bits(same_length.first()?.0.mask()), Perfect::new(&values, &key)?))
        };
        Self(items.chunk_by(|a, b| a.0.length() == b.0.length()).filter_map(level).collect())
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.iter().map(|(_, table)| table.bytes()).sum()
    }
}

impl<K: Key> Levels<K, K> {
    fn of(prefixes: &[Prefix]) -> Self {
        Self::new(prefixes.iter().map(|prefix| (*prefix, K::of(prefix.network()))), |network| *network)
    }

    #[inline]
    fn contains(&self, address: K) -> bool {
        self.0.iter().any(|(mask, table)| *table.candidate(address & *mask) == address & *mask)
    }
}

/// Addresses and prefixes of both families.
pub(crate) struct AddressSet {
    pub(crate) v4: Levels<u32, u32>,
    pub(crate) v6: Levels<u128, u128>,
}

impl AddressSet {
    pub(super) fn new(prefixes: impl Iterator<Item = Prefix>) -> Self {
        let mut prefixes: Vec<Prefix> = prefixes.collect();
        prefixes.sort_unstable();
        prefixes.dedup();
        Self { v4: Levels::of(&prefixes), v6: Levels::of(&prefixes) }
    }

    #[inline]
    pub(crate) fn contains(&self, address: Address) -> bool {
        match address.family() {
            Family::V4 => self.v4.contains(u32::of(address)),
            Family::V6 => self.v6.contains(u128::of(address)),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.v4.bytes() + self.v6.bytes()
    }
}
