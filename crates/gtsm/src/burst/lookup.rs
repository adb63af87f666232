//! The second stage: a group's addresses in an index, with the arithmetic of [`Perfect`].
//!
//! With `WIDE` a lane may be of either family. Without, all are IPv4, and only an address's first word is read.
//!
//! [`Perfect`]: crate::table::perfect::Perfect

use hopguard_packet::Family;

use super::vector::{Array, Mask, Vector, prefetch};
use crate::table::perfect::{BUCKET_MULTIPLIER, HOME_MULTIPLIER, SCALE_BITS, words};
use crate::table::{AddressSet, Cell, Level, Net};

/// An address for each lane.
#[derive(Clone, Copy)]
pub(super) struct Addresses<'a, V: Vector, const WIDE: bool> {
    pub(super) words: &'a [V; 4],
    pub(super) v6: V::Mask,
}

/// Each lane's bucket and home in a level.
#[derive(Clone, Copy, Default)]
pub(super) struct Hashes {
    buckets: Array,
    homes: Array,
}

/// The only item of a level that can have a lane's key. IPv4's second cell is another's.
pub(super) type Item<'a> = &'a [Cell; 2];

pub(super) const NO_ITEM: Item<'static> = &[[0; 16]; 2];

impl Hashes {
    /// Applies the pilots, and starts loading the items.
    #[inline(always)]
    pub(super) fn fetch<'a, V: Vector>(&self, level: &'a Level, items: &mut [Item<'a>]) {
        let (pilots, cells) = (&*level.pilots, &*level.cells);
        // Loading each number from memory is much cheaper than extracting it, as the compiler would.
        let Self { buckets, homes } = std::hint::black_box(self);
        let last = cells.len().checked_sub(2).unwrap_or_else(|| unreachable!("a level has cells for each family"));
        for (lane, item) in items[..V::LANES].iter_mut().enumerate() {
            let at = homes.0[lane] as usize + usize::from(pilots[buckets.0[lane] as usize]);
            assert!(at <= last);
            *item = cells[at..].first_chunk().unwrap_or(NO_ITEM);
            prefetch(item.as_ptr());
        }
    }
}

/// One field of each lane's own part of a level.
macro_rules! of_part {
    ($addresses:expr, $level:expr, $($field:tt)+) => {{
        let of_v4 = $addresses.words[0].splat($level.parts[0].$($field)+);
        if WIDE { of_v4.but($addresses.v6, of_v4.splat($level.parts[1].$($field)+)) } else { of_v4 }
    }};
}

impl<V: Vector, const WIDE: bool> Addresses<'_, V, WIDE> {
    /// The networks of the level's prefix length.
    #[inline(always)]
    pub(super) fn key(self, level: &Level) -> [V; 4] {
        let zero = self.words[0].splat(0);
        let mut key = [self.words[0] & of_part!(self, level, mask[0]), zero, zero, zero];
        if WIDE {
            for (at, word) in key.iter_mut().enumerate().skip(1) {
                *word = zero.but(self.v6, self.words[at].and(level.parts[1].mask[at]));
            }
        }
        key
    }

    /// The other lanes all lead to one cell, rather than pull lines in for nothing.
    #[inline(always)]
    pub(super) fn hash(self, level: &Level, lanes: V::Mask, hashes: &mut Hashes) {
        let (key, any) = (self.key(level), self.words[0]);
        let (a, b) = (key[0] + of_part!(self, level, hash.seed[0]), key[1] + of_part!(self, level, hash.seed[1]));
        let (mut low, mut high) = (a * b, a.mul_high(b));
        if WIDE {
            let (c, d) = (key[2] + of_part!(self, level, hash.seed[2]), key[3] + of_part!(self, level, hash.seed[3]));
            (low, high) = (low ^ (c * d), high ^ c.mul_high(d));
        }
        let mut bucket = ((low ^ high) * any.splat(BUCKET_MULTIPLIER)) >> of_part!(self, level, hash.bucket_shift);
        let spread = ((low + high) * any.splat(HOME_MULTIPLIER)).right(SCALE_BITS);
        let mut home = (spread * of_part!(self, level, hash.scale)) >> of_part!(self, level, hash.home_shift);
        if WIDE {
            let v6 = &level.parts[1];
            bucket = bucket.but(self.v6, bucket + any.splat(v6.first_pilot));
            home = home.but(self.v6, home.and(v6.hash.home_mask) + any.splat(v6.first_cell));
        }
        any.splat(0).but(lanes, bucket).store(&mut hashes.buckets);
        any.splat(0).but(lanes, home).store(&mut hashes.homes);
    }

    /// Those of `lanes` whose item has their key, and the items' values.
    #[inline(always)]
    pub(super) fn probe(self, level: &Level, lanes: V::Mask, items: &[Item<'_>]) -> (V::Mask, [V; 3]) {
        let (key, items) = (self.key(level), &items[..V::LANES]);
        if !WIDE {
            let [[first, a, b, c]] = key[0].transpose(|lane| [&items[lane][0]]);
            return (lanes & first.equals(key[0]), [a, b, c]);
        }
        let [[first, a, b, c], rest] = key[0].transpose(|lane| items[lane].each_ref());
        let rest_differs = (rest[0] ^ key[1]) | (rest[1] ^ key[2]) | (rest[2] ^ key[3]);
        (lanes & first.equals(key[0]) & (!self.v6 | rest_differs.is(0)), [a, b, c])
    }

    /// All the stage's steps at once.
    #[inline(always)]
    pub(super) fn find(self, level: &Level, lanes: V::Mask) -> (V::Mask, [V; 3]) {
        let (mut hashes, mut items) = (Hashes::default(), [NO_ITEM; 16]);
        self.hash(level, lanes, &mut hashes);
        hashes.fetch::<V>(level, &mut items);
        self.probe(level, lanes, &items)
    }

    #[inline(always)]
    pub(super) fn in_net(self, net: &Net, lanes: V::Mask) -> V::Mask {
        let (network, mask, any) = (words(net.network), words(net.mask), self.words[0]);
        let mut differs = (self.words[0] ^ any.splat(network[0])).and(mask[0]);
        match net.family {
            Family::V4 => lanes & differs.is(0) & if WIDE { !self.v6 } else { lanes },
            Family::V6 if WIDE => {
                for at in 1..4 {
                    differs = differs | (self.words[at] ^ any.splat(network[at])).and(mask[at]);
                }
                lanes & differs.is(0) & self.v6
            }
            Family::V6 => any.no_lanes(),
        }
    }

    #[inline(always)]
    pub(super) fn in_any(self, nets: &[Net], lanes: V::Mask) -> V::Mask {
        let mut found = self.words[0].no_lanes();
        for net in nets {
            found = found | self.in_net(net, lanes);
        }
        found
    }

    #[inline(always)]
    pub(super) fn in_set(self, set: &AddressSet, lanes: V::Mask) -> V::Mask {
        let mut found = self.in_any(&set.listed[0], lanes);
        if WIDE {
            found = found | self.in_any(&set.listed[1], lanes);
        }
        for level in if WIDE { &set.hashed.levels } else { set.hashed.levels(Family::V4) } {
            if (lanes & !found).any() {
                found = found | self.find(level, lanes & !found).0;
            }
        }
        found
    }
}
