//! A perfect hash table for keys that are all known in advance.
//!
//! Keys fall into small buckets, and each bucket has a pilot, found by trial, that sends its keys
//! to slots nobody else has. A lookup is two dependent loads and no branch, so the lookups of a
//! burst overlap in the processor, and no address a sender picks costs more than another.

use std::cmp::Reverse;

use super::Key;

const KEYS_PER_BUCKET: usize = 3;
pub(crate) const BUCKET_MULTIPLIER: u32 = 0x9e37_79b1;
pub(crate) const SLOT_MULTIPLIER: u32 = 0x85eb_ca6b;

/// All the arithmetic is on 32-bit words, so that vector code can do the same for many keys at once.
pub(crate) struct Perfect<T> {
    pub(crate) seed: [u32; 4],
    /// One for each bucket, and a spare, so that each can be read as 32 bits.
    pub(crate) pilots: Box<[u16]>,
    /// Never empty.
    pub(crate) slots: Box<[T]>,
}

impl<T: Copy> Perfect<T> {
    /// `None` if there are no items. Their keys must differ.
    pub(crate) fn new<K: Key>(items: &[T], key: impl Fn(&T) -> K) -> Option<Self> {
        // A spare slot holds a copy of a real item. No key but that item's can equal it, and that
        // key leads to the item's own slot, so spare slots need no mark.
        let filler = *items.first()?;
        (0..).find_map(|attempt: usize| {
            let seed =
                |word: usize| ((4 * attempt + word + 1) as u64).wrapping_mul(0xd6e8_feb8_6659_fd93).wrapping_pow(3);
            let mut table = Self {
                seed: std::array::from_fn(|word| (seed(word) >> 32) as u32 | 1),
                pilots: vec![0; items.len().div_ceil(KEYS_PER_BUCKET) + 1].into(),
                slots: vec![filler; items.len() + items.len() * (attempt + 2) / 16].into(),
            };
            table.place(items, &key).map(|()| table)
        })
    }

    fn place<K: Key>(&mut self, items: &[T], key: impl Fn(&T) -> K) -> Option<()> {
        let mut hashed: Vec<((usize, u32), &T)> = items.iter().map(|item| (self.hash(key(item)), item)).collect();
        hashed.sort_unstable_by_key(|(hash, _)| *hash);
        let mut buckets: Vec<_> = hashed.chunk_by(|a, b| a.0.0 == b.0.0).collect();
        buckets.sort_by_key(|bucket| Reverse(bucket.len()));
        let mut taken = vec![false; self.slots.len()];
        let mut chosen = Vec::new();
        for bucket in buckets {
            let pilot = (0..=u16::MAX).find(|pilot| {
                chosen.clear();
                bucket.iter().all(|((_, rest), _)| {
                    let slot = self.slot(*rest, *pilot);
                    let free = !taken[slot] && !chosen.contains(&slot);
                    chosen.push(slot);
                    free
                })
            })?;
            for (&slot, ((bucket, _), item)) in chosen.iter().zip(bucket) {
                taken[slot] = true;
                self.slots[slot] = **item;
                self.pilots[*bucket] = pilot;
            }
        }
        Some(())
    }

    /// The only item that can have `key`. The caller compares.
    #[inline]
    pub(crate) fn candidate<K: Key>(&self, key: K) -> &T {
        if let [only] = &*self.slots {
            return only;
        }
        let (bucket, rest) = self.hash(key);
        &self.slots[self.slot(rest, self.pilots[bucket])]
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&*self.pilots) + size_of_val(&*self.slots)
    }

    /// A key's bucket, and the word that picks its slot. The hash is NH (RFC 4418 §5.2.2). Keys are the
    /// operator's and a stranger's address can only miss, so the seed need not be secret.
    #[inline]
    fn hash<K: Key>(&self, key: K) -> (usize, u32) {
        let word = |at: usize| u64::from(key.words()[at].wrapping_add(self.seed[at]));
        let sum = (word(0) * word(1)).wrapping_add(if K::WORDS > 2 { word(2) * word(3) } else { 0 });
        let (low, high) = (sum as u32, (sum >> 32) as u32);
        (
            scale((low ^ high).wrapping_mul(BUCKET_MULTIPLIER), self.pilots.len() - 1),
            low.rotate_left(16).wrapping_add(high),
        )
    }

    #[inline]
    fn slot(&self, rest: u32, pilot: u16) -> usize {
        scale((rest ^ u32::from(pilot)).wrapping_mul(SLOT_MULTIPLIER), self.slots.len())
    }
}

/// Maps `hash` evenly onto `0..count` without a division.
#[inline]
fn scale(hash: u32, count: usize) -> usize {
    ((u64::from(hash) * count as u64) >> 32) as usize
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
                assert!(keys.iter().all(|key| table.candidate(*key) == key), "{count} keys, stride {stride}");
                let wide: Vec<u128> = keys.iter().map(|key| u128::from(*key) << 64 | u128::from(*key)).collect();
                let table = Perfect::new(&wide, |key| *key).unwrap();
                assert!(wide.iter().all(|key| table.candidate(*key) == key), "{count} wide keys, stride {stride}");
            }
        }
    }
}
