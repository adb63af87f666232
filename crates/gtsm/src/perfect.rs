//! A perfect hash for keys that are all known in advance.
//!
//! A key has a bucket and a home block. Each bucket has a pilot, found by trial, which moves all its keys
//! from their homes to blocks that nobody else has. A lookup is two dependent loads and no branch, so the
//! lookups of a burst overlap in the processor, and no address a sender picks costs more than another.

use std::cmp::Reverse;

/// The average bucket holds between half this many keys and this many.
const KEYS_PER_BUCKET: usize = 3;
pub(crate) const BUCKET_MULTIPLIER: u32 = 0x9e37_79b1;
pub(crate) const HOME_MULTIPLIER: u32 = 0x85eb_ca6b;
/// How many bits [`Perfect::scale`] has.
pub(crate) const SCALE_BITS: u32 = 8;

/// An address, most significant word first. IPv4 has only the first, and zeros after it.
pub(crate) type Words<W = u32> = [W; 4];

#[inline(always)]
pub(crate) const fn words(bits: u128) -> Words {
    [(bits >> 96) as u32, (bits >> 64) as u32, (bits >> 32) as u32, bits as u32]
}

/// All the arithmetic is on 32-bit words, so that vector code can do the same for many keys at once.
#[derive(Clone, Copy)]
pub(crate) struct Perfect {
    /// Its last two words are zero for IPv4, which spares a product.
    pub(crate) seed: Words,
    pub(crate) bucket_shift: u32,
    /// With `home_shift`, it sets [`Self::homes`].
    pub(crate) scale: u32,
    pub(crate) home_shift: u32,
    /// Keeps an item of two blocks at an even position.
    pub(crate) home_mask: u32,
}

/// A hash, and where it puts the keys that it was made for.
pub(crate) struct Arrangement {
    pub(crate) hash: Perfect,
    pub(crate) pilots: Vec<u16>,
    /// Each key's first block.
    pub(crate) positions: Vec<usize>,
    /// An even number of blocks, within which any key leads, known or not.
    pub(crate) blocks: usize,
}

impl Perfect {
    /// Arranges items of `width` blocks, which is one for IPv4 and two for IPv6. The keys must differ.
    pub(crate) fn arrange(keys: &[Words], width: usize) -> Arrangement {
        let buckets = keys.len().div_ceil(KEYS_PER_BUCKET).next_power_of_two().max(2);
        // About one seed in three gives no two keys of a bucket the same home.
        let mut attempt = 0;
        loop {
            let seed = |word: usize| {
                let mixed = ((4 * attempt + word + 1) as u64).wrapping_mul(0xd6e8_feb8_6659_fd93).wrapping_pow(3);
                if word < 2 * width { (mixed >> 32) as u32 | 1 } else { 0 }
            };
            let wanted = width * (keys.len() + keys.len() * (attempt / 8 + 2) / 16 + 1);
            let doublings = (wanted.ilog2() + 2).saturating_sub(SCALE_BITS).min(32 - SCALE_BITS);
            let hash = Self {
                seed: std::array::from_fn(seed),
                bucket_shift: 32 - buckets.ilog2(),
                scale: wanted.div_ceil(1 << doublings) as u32,
                home_shift: 32 - SCALE_BITS - doublings,
                home_mask: !(width as u32 - 1),
            };
            if let Some(arrangement) = hash.find_pilots(keys, width, buckets) {
                return arrangement;
            }
            attempt += 1;
        }
    }

    /// Every home is below this.
    pub(crate) fn homes(&self) -> usize {
        (self.scale as usize) << (32 - SCALE_BITS - self.home_shift)
    }

    fn find_pilots(self, keys: &[Words], width: usize, buckets: usize) -> Option<Arrangement> {
        let homes = self.homes();
        let hashed: Vec<(usize, usize)> = keys.iter().map(|key| self.hash(*key)).collect();
        let mut sorted = hashed.clone();
        sorted.sort_unstable();
        if sorted.windows(2).any(|pair| pair[0] == pair[1]) {
            return None;
        }
        let mut members: Vec<_> = sorted.chunk_by(|a, b| a.0 == b.0).collect();
        members.sort_by_key(|bucket| Reverse(bucket.len()));
        let (mut pilots, mut taken) = (vec![0; buckets], vec![false; homes + usize::from(u16::MAX)]);
        for bucket in members {
            let is_free = |pilot: &u16| bucket.iter().all(|(_, home)| !taken[home + usize::from(*pilot)]);
            let pilot = (0..=u16::MAX).step_by(width).find(is_free)?;
            bucket.iter().for_each(|(_, home)| taken[home + usize::from(pilot)] = true);
            pilots[bucket[0].0] = pilot;
        }
        let furthest = pilots.iter().copied().max().map_or(0, usize::from);
        Some(Arrangement {
            hash: self,
            positions: hashed.iter().map(|(bucket, home)| home + usize::from(pilots[*bucket])).collect(),
            blocks: (homes + furthest).next_multiple_of(2),
            pilots,
        })
    }

    /// A key's bucket and its home. The hash is after NH (RFC 4418 §5.2.2). Keys are the operator's and a
    /// stranger's address can only miss, so the seed need not be secret.
    #[inline(always)]
    pub(crate) fn hash(&self, key: Words) -> (usize, usize) {
        let word = |at: usize| u64::from(key[at].wrapping_add(self.seed[at]));
        let (first, second) = (word(0) * word(1), word(2) * word(3));
        let (low, high) = ((first ^ second) as u32, ((first ^ second) >> 32) as u32);
        let bucket = (low ^ high).wrapping_mul(BUCKET_MULTIPLIER) >> self.bucket_shift;
        let home = (low.wrapping_add(high).wrapping_mul(HOME_MULTIPLIER) >> SCALE_BITS).wrapping_mul(self.scale);
        (bucket as usize, (home >> self.home_shift & self.home_mask) as usize)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_key_gets_cells_of_its_own_however_regular_the_keys_are() {
        for count in [0, 1, 2, 3, 17, 1000, 50_000] {
            for stride in [1, 2, 256, 65_536] {
                let shapes = [
                    (1, (|n| [n, 0, 0, 0]) as fn(u32) -> Words),
                    (2, |n| [0x2001_0db8, 0, 0, n]),
                    (2, |n| [0, n, 0, n]),
                    (2, |n| [n << 24, (n >> 8) << 24, (n >> 16) << 24, (n >> 24) << 24]),
                ];
                for (width, shape) in shapes {
                    let keys: Vec<Words> = (0..count).map(|n| shape(n * stride)).collect();
                    let Arrangement { positions, blocks, .. } = Perfect::arrange(&keys, width);
                    assert_eq!(positions.iter().collect::<BTreeSet<_>>().len(), keys.len());
                    assert!(positions.iter().all(|at| at % width == 0 && at + width <= blocks));
                    assert!(
                        blocks <= width * (keys.len() * 3 / 2 + 16),
                        "{blocks} blocks for {count}, stride {stride}"
                    );
                }
            }
        }
    }
}
