//! A perfect hash table for keys that are all known in advance.
//!
//! Keys fall into small buckets, and each bucket has a pilot, found by trial, that sends its keys
//! to slots nobody else has. A lookup is two dependent loads and no branch, so the lookups of a
//! burst overlap in the processor, and no address a sender picks costs more than another.

use std::cmp::Reverse;

use super::Key;

const KEYS_PER_BUCKET: usize = 3;

pub(crate) struct Perfect<T> {
    seed: u64,
    pilots: Box<[u16]>,
    slots: Box<[T]>,
}

impl<T: Copy> Perfect<T> {
    /// `None` if there are no items. Their keys must differ.
    pub(crate) fn new<K: Key>(items: &[T], key: impl Fn(&T) -> K) -> Option<Self> {
        // A spare slot holds a copy of a real item. No key but that item's can equal it, and that
        // key leads to the item's own slot, so spare slots need no mark.
        let filler = *items.first()?;
        (0..).find_map(|attempt: usize| {
            let mut table = Self {
                seed: (attempt as u64 + 1).wrapping_mul(0xd6e8_feb8_6659_fd93) | 1,
                pilots: vec![0; items.len().div_ceil(KEYS_PER_BUCKET)].into(),
                slots: vec![filler; items.len() + items.len() * (attempt + 2) / 16 + 1].into(),
            };
            table.place(items, &key).map(|()| table)
        })
    }

    fn place<K: Key>(&mut self, items: &[T], key: impl Fn(&T) -> K) -> Option<()> {
        let mut hashed: Vec<(u64, &T)> =
            items.iter().map(|item| (key(item).mix(self.seed), item)).collect();
        hashed.sort_unstable_by_key(|(hash, _)| *hash);
        let mut buckets: Vec<_> =
            hashed.chunk_by(|a, b| self.bucket(a.0) == self.bucket(b.0)).collect();
        buckets.sort_by_key(|bucket| Reverse(bucket.len()));
        let mut taken = vec![false; self.slots.len()];
        let mut chosen = Vec::new();
        for bucket in buckets {
            let pilot = (0..=u16::MAX).find(|pilot| {
                chosen.clear();
                bucket.iter().all(|(hash, _)| {
                    let slot = self.slot(*hash, *pilot);
                    let free = !taken[slot] && !chosen.contains(&slot);
                    chosen.push(slot);
                    free
                })
            })?;
            for (&slot, (hash, item)) in chosen.iter().zip(bucket) {
                taken[slot] = true;
                self.slots[slot] = **item;
                self.pilots[self.bucket(*hash)] = pilot;
            }
        }
        Some(())
    }

    /// The only item that can have `key`. The caller compares.
    #[inline]
    pub(crate) fn candidate<K: Key>(&self, key: K) -> &T {
        let hash = key.mix(self.seed);
        &self.slots[self.slot(hash, self.pilots[self.bucket(hash)])]
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&*self.pilots) + size_of_val(&*self.slots)
    }

    #[inline]
    fn bucket(&self, hash: u64) -> usize {
        scale(hash, self.pilots.len())
    }

    #[inline]
    fn slot(&self, hash: u64, pilot: u16) -> usize {
        scale((hash ^ u64::from(pilot)).wrapping_mul(0xff51_afd7_ed55_8ccd), self.slots.len())
    }
}

/// Maps `hash` evenly onto `0..count` without a division.
#[inline]
fn scale(hash: u64, count: usize) -> usize {
    ((u128::from(hash) * count as u128) >> 64) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_finds_itself_however_regular_the_keys_are() {
        for count in [1, 2, 3, 17, 1000, 50_000] {
            for stride in [1, 2, 256, 65_536] {
                let keys: Vec<u32> = (0..count).map(|n| n * stride).collect();
                let table = Perfect::new(&keys, |key| *key).unwrap();
                assert!(
                    keys.iter().all(|key| table.candidate(*key) == key),
                    "{count} keys, stride {stride}"
                );
                let wide: Vec<u128> =
                    keys.iter().map(|key| u128::from(*key) << 64 | u128::from(*key)).collect();
                let table = Perfect::new(&wide, |key| *key).unwrap();
                assert!(
                    wide.iter().all(|key| table.candidate(*key) == key),
                    "{count} wide keys, stride {stride}"
                );
            }
        }
    }
}
