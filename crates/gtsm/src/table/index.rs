//! Three words for each of a set of prefixes, found by address.
//!
//! Both families lie in the same arrays, in the same shape, so that one pass of vector code serves a burst
//! that mixes them.

use std::cmp::Reverse;

use hopguard_packet::{Address, Family, Prefix};

use crate::perfect::{Perfect, Words, words};
use crate::vector::{Block, prefetch};

/// An item's first [`Block`] has its key's first word and then its value. For IPv6 a second block has the rest of
/// the key. Each user of an index names the three words, as [`Entry`](super::profile::Entry) does.
pub(crate) type Value<W = u32> = [W; 3];

/// The longest prefixes of each family come first.
pub(crate) struct Index {
    pub(crate) levels: Vec<Level>,
    /// How many levels each family has items in.
    depths: [usize; 2],
}

/// The prefixes of one IPv4 length and of one IPv6 length.
pub(crate) struct Level {
    pub(crate) parts: [Part; 2],
    pilots: Box<[u16]>,
    blocks: Box<[Block]>,
    last: [u32; 2],
}

/// One family's part of a level. IPv4 comes first among both the pilots and the blocks.
pub(crate) struct Part {
    pub(crate) mask: Words,
    pub(crate) hash: Perfect,
    pub(crate) first_pilot: u32,
    pub(crate) first_block: u32,
    length: u8,
}

impl Index {
    /// The prefixes must differ.
    pub(super) fn new(mut items: Vec<(Prefix, Value)>) -> Self {
        items.sort_by_key(|(prefix, _)| (prefix.family(), Reverse(prefix.length())));
        let (v4, v6) = items.split_at(items.partition_point(|(prefix, _)| prefix.family() == Family::V4));
        let by_length = [v4, v6].map(|items| items.chunk_by(|a, b| a.0.length() == b.0.length()).collect::<Vec<_>>());
        let depths = by_length.each_ref().map(Vec::len);
        let level = |at| Level::new(by_length.each_ref().map(|lengths| lengths.get(at).copied().unwrap_or_default()));
        Self { levels: (0..depths[0].max(depths[1])).map(level).collect(), depths }
    }

    /// The levels that may hold an address of `family`.
    #[inline(always)]
    pub(crate) fn levels(&self, family: Family) -> &[Level] {
        &self.levels[..self.depths[family as usize]]
    }

    #[inline(never)]
    pub(crate) fn contains(&self, address: Address) -> bool {
        self.levels(address.family()).iter().any(|level| level.find(address).is_some())
    }

    /// The value of exactly this prefix.
    pub(super) fn get(&self, prefix: Prefix) -> Option<Value> {
        let family = prefix.family();
        let level = self.levels(family).iter().find(|level| level.length(family) == prefix.length())?;
        level.find(prefix.network()).map(|(value, _)| value)
    }

    /// The length of the longest prefix that holds `address`.
    #[inline(never)]
    pub(super) fn longest(&self, address: Address) -> Option<u8> {
        let level = self.levels(address.family()).iter().find(|level| level.find(address).is_some())?;
        Some(level.length(address.family()))
    }

    pub(super) fn bytes(&self) -> usize {
        self.levels
            .iter()
            .map(|level| size_of::<Level>() + size_of_val(&*level.pilots) + size_of_val(&*level.blocks))
            .sum()
    }
}

impl Level {
    fn new(families: [&[(Prefix, Value)]; 2]) -> Self {
        let (mut pilots, mut blocks, mut last_home) = (Vec::new(), Vec::new(), 0);
        let parts = [(families[0], 1), (families[1], 2)].map(|(items, width)| {
            let keys: Vec<Words> = items.iter().map(|(prefix, _)| words(prefix.network().bits())).collect();
            let arrangement = Perfect::arrange(&keys, width);
            let item = |at: usize| {
                let ([first, b, c, d], [x, y, z]) = (keys[at], items[at].1);
                [block([first, x, y, z]), block([b, c, d, 0])]
            };
            // An unused position holds a copy of a real item. No key but that item's can equal it, and that key
            // leads to the item's own position, so copies need no mark. With no item, every key is masked to zero.
            let spare = if items.is_empty() { [block([!0; 4]); 2] } else { item(0) };
            let (first_pilot, first_block) = (pilots.len(), blocks.len());
            last_home = first_block + arrangement.hash.homes() - 1;
            pilots.extend(arrangement.pilots);
            blocks.extend(spare[..width].iter().cycle().take(arrangement.blocks));
            for (at, position) in arrangement.positions.into_iter().enumerate() {
                blocks[first_block + position..][..width].copy_from_slice(&item(at)[..width]);
            }
            let (mask, length) = items.first().map_or((0, 0), |(prefix, _)| (prefix.mask(), prefix.length()));
            let (first_pilot, first_block) = (first_pilot as u32, first_block as u32);
            Part { mask: words(mask), hash: arrangement.hash, first_pilot, first_block, length }
        });
        let last = [pilots.len() - 1, last_home].map(|last| last as u32);
        // Space for one family's pilot to follow the other's home. No real hash leads there.
        let furthest = usize::from(pilots.iter().copied().max().unwrap_or(0));
        blocks.resize(blocks.len().max(last_home + furthest + 2), [0; 16]);
        Self { parts, pilots: pilots.into(), blocks: blocks.into(), last }
    }

    #[inline(always)]
    pub(crate) fn pilots(&self) -> &[u16] {
        &self.pilots
    }

    #[inline(always)]
    pub(crate) fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    /// The last bucket and the last home. Any pilot leads from any home to two blocks.
    #[inline(always)]
    pub(crate) fn last(&self) -> [u32; 2] {
        self.last
    }

    /// The prefix length that this level has for `family`.
    #[inline(always)]
    pub(crate) fn length(&self, family: Family) -> u8 {
        self.parts[family as usize].length
    }

    /// The network that `address` would be in, and the position of the only item that can have it.
    #[inline(always)]
    fn locate(&self, address: Address) -> (Words, usize) {
        let [a, b, c, d] = words(address.bits());
        if address.family() == Family::V4 {
            // The compiler does not know which of IPv4's fields are constant.
            let Part { mask, hash, .. } = &self.parts[0];
            let key = [a & mask[0], 0, 0, 0];
            let (bucket, home) = Perfect { seed: [hash.seed[0], hash.seed[1], 0, 0], home_mask: !0, ..*hash }.hash(key);
            return (key, home + usize::from(self.pilots[bucket]));
        }
        let Part { mask, hash, first_pilot, first_block, .. } = &self.parts[1];
        let key = [a & mask[0], b & mask[1], c & mask[2], d & mask[3]];
        let (bucket, home) = hash.hash(key);
        (key, *first_block as usize + home + usize::from(self.pilots[*first_pilot as usize + bucket]))
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, address: Address) {
        prefetch(self.blocks.as_ptr().wrapping_add(self.locate(address).1));
    }

    /// The value of the prefix that holds `address`, and that prefix's network.
    #[inline(always)]
    pub(crate) fn find(&self, address: Address) -> Option<(Value, Words)> {
        let (key, at) = self.locate(address);
        let [first, value @ ..] = read(&self.blocks[at]);
        let has_rest = || {
            let [b, c, d, _] = read(&self.blocks[at + 1]);
            (b ^ key[1]) | (c ^ key[2]) | (d ^ key[3]) == 0
        };
        (first == key[0] && (address.family() == Family::V4 || has_rest())).then_some((value, key))
    }
}

pub(super) fn block(words: Words) -> Block {
    std::array::from_fn(|at| words[at / 4].to_le_bytes()[at % 4])
}

#[inline(always)]
fn read(block: &Block) -> Words {
    let word = |at: usize| u32::from_le_bytes(block.as_chunks().0[at]);
    [word(0), word(1), word(2), word(3)]
}
