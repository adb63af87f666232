//! The second stage: a group's addresses in an index, with the arithmetic of [`Perfect`].
//!
//! With `WIDE` a lane may be of either family. Without, all are IPv4, and only an address's first word is read.
//!
//! [`Perfect`]: crate::table::perfect::Perfect

use hopguard_packet::Family;

use super::fetch::{Hashes, Item, NO_ITEM, Numbers};
use super::vector::{Mask, Vector};
use crate::table::perfect::{BUCKET_MULTIPLIER, HOME_MULTIPLIER, SCALE_BITS};
use crate::table::{AddressSet, Level, Net};

/// An address for each lane.
#[derive(Clone, Copy)]
pub(super) struct Addresses<'a, V: Vector, const WIDE: bool> {
    pub(super) words: &'a [V; 4],
    pub(super) v6: V::Mask,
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
    pub(super) fn hash<'a, 'n>(self, level: &'a Level, lanes: V::Mask, numbers: &'n mut Numbers) -> Hashes<'a, 'n, V> {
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
        Hashes::new(level, any.splat(0).but(lanes, bucket), any.splat(0).but(lanes, home), numbers)
    }

    /// Those of `lanes` whose item has their key, and the items' values.
    #[inline(always)]
    pub(super) fn probe(self, level: &Level, lanes: V::Mask, items: &[Item<'_>]) -> (V::Mask, [V; 3]) {
        let (key, items) = (self.key(level), &items[..V::LANES]);
        if !WIDE {
            let [[first, a, b, c]] = key[0].transpose(|lane| items[lane]);
            return (lanes & first.equals(key[0]), [a, b, c]);
        }
        let [[first, a, b, c], rest] = key[0].transpose(|lane| items[lane]);
        let rest_differs = (rest[0] ^ key[1]) | (rest[1] ^ key[2]) | (rest[2] ^ key[3]);
        (lanes & first.equals(key[0]) & (!self.v6 | rest_differs.is(0)), [a, b, c])
    }

    /// All the stage's steps at once.
    #[inline(always)]
    pub(super) fn find(self, level: &Level, lanes: V::Mask) -> (V::Mask, [V; 3]) {
        let mut items = [NO_ITEM; 16];
        self.hash(level, lanes, &mut Numbers::default()).fetch(&mut items);
        self.probe(level, lanes, &items)
    }

    /// Zero in the lanes that `net` holds, were they of its `family`.
    #[inline(always)]
    fn distance(self, net: &Net, family: Family) -> V {
        let mut differs = self.words[0].splat(0);
        for at in 0..if family == Family::V4 { 1 } else { 4 } {
            let (network, mask) = net.word(at);
            differs = differs | (self.words[at] ^ differs.splat(network)).and(mask);
        }
        differs
    }

    #[inline(always)]
    pub(super) fn in_net(self, net: &Net, lanes: V::Mask) -> V::Mask {
        match net.family {
            Family::V4 => lanes & self.distance(net, Family::V4).is(0) & if WIDE { !self.v6 } else { lanes },
            Family::V6 if WIDE => lanes & self.distance(net, Family::V6).is(0) & self.v6,
            Family::V6 => self.words[0].no_lanes(),
        }
    }

    /// False if none of `lanes` is a group, broadcast or link-local address, as in most floods.
    #[inline(always)]
    pub(super) fn may_be_everyones(self, lanes: V::Mask) -> bool {
        let start = self.words[0].right(16);
        (lanes & (start.exceeds(start.splat(0xdfff)) | start.is(0xa9fe))).any()
    }

    #[inline(always)]
    pub(super) fn in_any(self, nets: &[Net], lanes: V::Mask) -> V::Mask {
        let mut found = self.words[0].no_lanes();
        for net in nets {
            found = found | self.in_net(net, lanes);
        }
        found
    }

    /// The least [`Self::distance`] to the nets that `set` lists.
    #[inline(always)]
    fn nearest([a, b]: [Self; 2], set: &AddressSet, family: Family) -> [V; 2] {
        let mut nearest = [a.words[0].splat(!0); 2];
        for net in &set.listed[family as usize] {
            nearest = [nearest[0].min(a.distance(net, family)), nearest[1].min(b.distance(net, family))];
        }
        nearest
    }

    /// Those of `lanes` whose address is in `set`, for two addresses of each lane at once.
    #[inline(always)]
    pub(super) fn in_set(both: [Self; 2], set: &AddressSet, lanes: V::Mask) -> [V::Mask; 2] {
        let mut distances = Self::nearest(both, set, Family::V4);
        if WIDE {
            let ([a, b], v6) = (Self::nearest(both, set, Family::V6), both[0].v6);
            distances = [distances[0].but(v6, a), distances[1].but(v6, b)];
        }
        [both[0].or_hashed(set, lanes, distances[0].is(0)), both[1].or_hashed(set, lanes, distances[1].is(0))]
    }

    /// Those of `lanes` whose address is in `set`.
    #[inline(always)]
    pub(super) fn is_in(self, set: &AddressSet, lanes: V::Mask) -> V::Mask {
        self.or_hashed(set, lanes, self.is_listed(set, lanes))
    }

    /// The same, for a set that hashes nothing.
    #[inline(always)]
    pub(super) fn is_listed(self, set: &AddressSet, lanes: V::Mask) -> V::Mask {
        self.in_any(&set.listed[0], lanes) | self.in_any(if WIDE { &set.listed[1] } else { &[] }, lanes)
    }

    #[inline(always)]
    fn or_hashed(self, set: &AddressSet, lanes: V::Mask, listed: V::Mask) -> V::Mask {
        let mut found = lanes & listed;
        for level in if WIDE { &set.hashed.levels } else { set.hashed.levels(Family::V4) } {
            if (lanes & !found).any() {
                found = found | self.find(level, lanes & !found).0;
            }
        }
        found
    }
}
