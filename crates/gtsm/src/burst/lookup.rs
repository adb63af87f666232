//! The second stage: a batch's addresses in an index, with the arithmetic of [`Perfect`].
//!
//! With `WIDE` a frame may be of either family. Without, all are IPv4, and only an address's first word is read.
//!
//! [`Perfect`]: crate::table::perfect::Perfect

use hopguard_packet::Family;

use super::fetch::{Hashes, Item, NO_ITEM, Numbers};
use crate::table::addresses::{AddressSet, Net};
use crate::table::index::Level;
use crate::table::perfect::{BUCKET_MULTIPLIER, HOME_MULTIPLIER, SCALE_BITS};
use crate::vector::{Mask, Vector};

/// The first 16 bits of 223.255.0.0. Multicast, broadcast and fe80::/10 all lie above.
const LAST_UNICAST_START: u32 = 0xdfff;
/// The first 16 bits of 169.254.0.0.
const V4_LINK_LOCAL_START: u32 = 0xa9fe;

/// An address for each frame.
#[derive(Clone, Copy)]
pub(super) struct Addresses<'a, V: Vector, const WIDE: bool> {
    pub(super) words: &'a [V; 4],
    pub(super) v6: V::Mask,
}

/// One field of each frame's own part of a level.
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

    /// The other frames all lead to one block, rather than pull lines in for nothing.
    #[inline(always)]
    pub(super) fn hash<'a, 'n>(self, level: &'a Level, frames: V::Mask, numbers: &'n mut Numbers) -> Hashes<'a, 'n, V> {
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
            home = home.but(self.v6, home.and(v6.hash.home_mask) + any.splat(v6.first_block));
        }
        Hashes::new(level, any.splat(0).but(frames, bucket), any.splat(0).but(frames, home), numbers)
    }

    /// Those of `frames` whose item has their key, and the items' values.
    #[inline(always)]
    pub(super) fn probe(self, level: &Level, frames: V::Mask, items: &[Item<'_>]) -> (V::Mask, [V; 3]) {
        let (key, items) = (self.key(level), &items[..V::WIDTH]);
        if !WIDE {
            let [[first, a, b, c]] = key[0].transpose(|at| items[at]);
            return (frames & first.equals(key[0]), [a, b, c]);
        }
        let [[first, a, b, c], rest] = key[0].transpose(|at| items[at]);
        let rest_differs = (rest[0] ^ key[1]) | (rest[1] ^ key[2]) | (rest[2] ^ key[3]);
        (frames & first.equals(key[0]) & (!self.v6 | rest_differs.is(0)), [a, b, c])
    }

    /// All the stage's steps at once.
    #[inline(always)]
    pub(super) fn find(self, level: &Level, frames: V::Mask) -> (V::Mask, [V; 3]) {
        let mut items = [NO_ITEM; 16];
        self.hash(level, frames, &mut Numbers::default()).fetch(&mut items);
        self.probe(level, frames, &items)
    }

    /// Zero in the frames that `net` holds, were they of its `family`.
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
    pub(super) fn in_net(self, net: &Net, frames: V::Mask) -> V::Mask {
        match net.family {
            Family::V4 => frames & self.distance(net, Family::V4).is(0) & if WIDE { !self.v6 } else { frames },
            Family::V6 if WIDE => frames & self.distance(net, Family::V6).is(0) & self.v6,
            Family::V6 => self.words[0].none(),
        }
    }

    /// False if none of `frames` is a group, broadcast or link-local address, as in most floods.
    #[inline(always)]
    pub(super) fn may_be_everyones(self, frames: V::Mask) -> bool {
        let start = self.words[0].right(16);
        (frames & (start.exceeds(start.splat(LAST_UNICAST_START)) | start.is(V4_LINK_LOCAL_START))).any()
    }

    #[inline(always)]
    pub(super) fn in_any(self, nets: &[Net], frames: V::Mask) -> V::Mask {
        let mut found = self.words[0].none();
        for net in nets {
            found = found | self.in_net(net, frames);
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

    /// Those of `frames` whose address is in `set`, for two addresses of each frame at once.
    #[inline(always)]
    pub(super) fn in_set(both: [Self; 2], set: &AddressSet, frames: V::Mask) -> [V::Mask; 2] {
        let mut distances = Self::nearest(both, set, Family::V4);
        if WIDE {
            let ([a, b], v6) = (Self::nearest(both, set, Family::V6), both[0].v6);
            distances = [distances[0].but(v6, a), distances[1].but(v6, b)];
        }
        [both[0].or_hashed(set, frames, distances[0].is(0)), both[1].or_hashed(set, frames, distances[1].is(0))]
    }

    /// Those of `frames` whose address is in `set`.
    #[inline(always)]
    pub(super) fn is_in(self, set: &AddressSet, frames: V::Mask) -> V::Mask {
        self.or_hashed(set, frames, self.is_listed(set, frames))
    }

    /// The same, for a set that hashes nothing.
    #[inline(always)]
    pub(super) fn is_listed(self, set: &AddressSet, frames: V::Mask) -> V::Mask {
        self.in_any(&set.listed[0], frames) | self.in_any(if WIDE { &set.listed[1] } else { &[] }, frames)
    }

    #[inline(always)]
    fn or_hashed(self, set: &AddressSet, frames: V::Mask, listed: V::Mask) -> V::Mask {
        let mut found = frames & listed;
        for level in if WIDE { &set.hashed.levels } else { set.hashed.levels(Family::V4) } {
            if (frames & !found).any() {
                found = found | self.find(level, frames & !found).0;
            }
        }
        found
    }
}
