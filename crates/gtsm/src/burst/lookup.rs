//! The second stage: a batch's addresses in an index, with the arithmetic of [`Perfect`].
//!
//! With `WIDE` a frame may be of either family. Without, all are IPv4, and only an address's first word is read.
//!
//! [`Perfect`]: crate::perfect::Perfect

use hopguard_packet::{Family, Prefix};

use super::fetch::{Hashes, Item, NO_ITEM, Numbers};
use crate::perfect::{BUCKET_MULTIPLIER, HOME_MULTIPLIER, SCALE_BITS};
use crate::table::addresses::{AddressSet, Net};
use crate::table::index::{Level, Value};
use crate::vector::{Mask, Vector};

const EVERYONES: [Net; 5] = Net::each(Prefix::EVERYONES);
const LINK_SCOPED: [Net; 4] = Net::each(Prefix::LINK_SCOPED);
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

    /// Hashes the keys of `frames`. The other frames all lead to one block, so that they load no cache line.
    #[inline(always)]
    pub(super) fn hash<'a, 'n>(self, level: &'a Level, frames: V::Mask, numbers: &'n mut Numbers) -> Hashes<'a, 'n, V> {
        let (key, any) = (self.key(level), self.words[0]);
        let seed = [of_part!(self, level, hash.seed[0]), of_part!(self, level, hash.seed[1])];
        let mut sum = Product::new(key[0] + seed[0], key[1] + seed[1]);
        if WIDE {
            let seed = [of_part!(self, level, hash.seed[2]), of_part!(self, level, hash.seed[3])];
            sum = sum.join(!any.none(), Product::new(key[2] + seed[0], key[3] + seed[1]));
        }
        let mut bucket = sum.scatter() >> of_part!(self, level, hash.bucket_shift);
        let spread = ((sum.low + sum.high) * any.splat(HOME_MULTIPLIER)).right(SCALE_BITS);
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
    pub(super) fn probe(self, level: &Level, frames: V::Mask, items: &[Item<'_>]) -> (V::Mask, Value<V>) {
        let (key, items) = (self.key(level), &items[..V::WIDTH]);
        if !WIDE {
            let [[first, a, b, c]] = key[0].transpose(|at| items[at]);
            return (frames & first.equals(key[0]), [a, b, c]);
        }
        let [[first, a, b, c], rest] = key[0].transpose(|at| items[at]);
        let rest_differs = (rest[0] ^ key[1]) | (rest[1] ^ key[2]) | (rest[2] ^ key[3]);
        (frames & first.equals(key[0]) & (!self.v6 | rest_differs.is(0)), [a, b, c])
    }

    /// Hashes, fetches and probes at once.
    #[inline(always)]
    pub(super) fn find(self, level: &Level, frames: V::Mask) -> (V::Mask, Value<V>) {
        let mut items = [NO_ITEM; 16];
        self.hash(level, frames, &mut Numbers::default()).fetch(&mut items);
        self.probe(level, frames, &items)
    }

    /// The frames whose address `net` holds, if all are taken to be of its `family`.
    #[inline(always)]
    fn is_within(self, net: &Net, family: Family) -> V::Mask {
        let mut differs = self.words[0].splat(0);
        for at in 0..if family == Family::V4 { 1 } else { 4 } {
            let (network, mask) = net.word(at);
            differs = differs | (self.words[at] ^ differs.splat(network)).and(mask);
        }
        differs.is(0)
    }

    #[inline(always)]
    pub(super) fn in_net(self, net: &Net, frames: V::Mask) -> V::Mask {
        match net.family {
            Family::V4 => frames & self.is_within(net, Family::V4) & if WIDE { !self.v6 } else { frames },
            Family::V6 if WIDE => frames & self.is_within(net, Family::V6) & self.v6,
            Family::V6 => self.words[0].none(),
        }
    }

    /// False if none of `frames` is a group, broadcast or link-local address, as in most floods.
    #[inline(always)]
    fn may_be_everyones(self, frames: V::Mask) -> bool {
        let start = self.words[0].right(16);
        (frames & (start.exceeds(start.splat(LAST_UNICAST_START)) | start.is(V4_LINK_LOCAL_START))).any()
    }

    #[inline(always)]
    fn in_any(self, nets: &[Net], frames: V::Mask) -> V::Mask {
        let mut found = self.words[0].none();
        for net in nets {
            found = found | self.in_net(net, frames);
        }
        found
    }

    /// Those of `frames` whose address every host listens on.
    #[inline(always)]
    pub(super) fn is_everyones(self, frames: V::Mask) -> V::Mask {
        if self.may_be_everyones(frames) { self.in_any(&EVERYONES, frames) } else { self.words[0].none() }
    }

    #[inline(always)]
    pub(super) fn is_link_scoped(self, frames: V::Mask) -> V::Mask {
        if self.may_be_everyones(frames) { self.in_any(&LINK_SCOPED, frames) } else { self.words[0].none() }
    }

    /// Those of `frames` for which [`Address::is_routed_group`](hopguard_packet::Address::is_routed_group) holds.
    #[inline(always)]
    pub(super) fn is_routed_group(self, frames: V::Mask) -> V::Mask {
        let (start, mut found) = (self.words[0], self.words[0].none());
        for (((mask, bits), unrouted), family) in Prefix::GROUPS.into_iter().zip([!self.v6, self.v6]) {
            let mut routed = frames & family & start.and(mask).is(bits);
            for (mask, bits) in unrouted {
                routed = routed & !start.and(*mask).is(*bits);
            }
            found = found | routed;
        }
        found
    }

    /// Those of `frames` whose address is in `set`.
    #[inline(always)]
    pub(super) fn is_in(self, set: &AddressSet, frames: V::Mask) -> V::Mask {
        let mut found = self.is_listed(set, frames);
        for level in if WIDE { &set.hashed.levels } else { set.hashed.levels(Family::V4) } {
            if (frames & !found).any() {
                found = found | self.find(level, frames & !found).0;
            }
        }
        found
    }

    /// Those of `frames` whose address is among the prefixes that `set` does not hash.
    #[inline(always)]
    pub(super) fn is_listed(self, set: &AddressSet, frames: V::Mask) -> V::Mask {
        let mut found = self.words[0].none();
        for net in &set.listed[Family::V4 as usize] {
            found = found | self.is_within(net, Family::V4);
        }
        if WIDE {
            found = found & !self.v6;
            for net in &set.listed[Family::V6 as usize] {
                found = found | self.is_within(net, Family::V6) & self.v6;
            }
        }
        frames & found
    }
}

/// A 64-bit product for each frame, or a sum of such products: the step that NH (RFC 4418 §5.2.2) hashes with.
#[derive(Clone, Copy)]
pub(super) struct Product<V> {
    pub(super) low: V,
    pub(super) high: V,
}

impl<V: Vector> Product<V> {
    #[inline(always)]
    fn new(a: V, b: V) -> Self {
        Self { low: a * b, high: a.mul_high(b) }
    }

    #[inline(always)]
    pub(super) fn of(a: V, b: V, seed: &[u32]) -> Self {
        Self::new(a + a.splat(seed[0]), b + b.splat(seed[1]))
    }

    /// Adds `other` in `frames`.
    #[inline(always)]
    pub(super) fn join(self, frames: V::Mask, other: Self) -> Self {
        Self { low: self.low.but(frames, self.low ^ other.low), high: self.high.but(frames, self.high ^ other.high) }
    }

    /// One word, whose top bits depend on all of the sum's.
    #[inline(always)]
    pub(super) fn scatter(self) -> V {
        (self.low ^ self.high) * self.low.splat(BUCKET_MULTIPLIER)
    }
}
