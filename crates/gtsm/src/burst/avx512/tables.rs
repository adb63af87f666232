//! The second stage: sixteen lookups at once, with the arithmetic of [`Perfect`].

use std::arch::x86_64::*;

use hopguard_packet::Prefix;

use super::headers::{Group, Words};
use super::{Mask, Vector, and, equal, memory, splat};
use crate::table::perfect::{BUCKET_MULTIPLIER, Perfect, SLOT_MULTIPLIER};
use crate::table::{Express, Key, KnownPorts, Levels};

/// A set this small is quicker to compare with than to hash into.
const FEW: usize = 6;

/// What the express index has for each lane's source.
pub(super) struct Peers {
    pub(super) found: Mask,
    /// The lanes whose destination is the entry's local address.
    pub(super) to_local: Mask,
    pub(super) session: Vector,
    pub(super) check: Vector,
}

impl Peers {
    /// `first_slots` is what [`prefetch`] returned.
    #[inline]
    #[target_feature(enable = "avx512f,avx512bw,bmi2")]
    pub(super) fn find<K: Key>(express: &Express<K>, group: &Group, lanes: Mask, first_slots: Vector) -> Self {
        let mut peers = Self { found: 0, to_local: 0, session: splat(0), check: splat(0) };
        for (level, (mask, table)) in express.levels.0.iter().enumerate() {
            let key = masked(&group.source, *mask);
            let entries =
                memory::entries(&table.slots, if level == 0 { first_slots } else { slots::<K, _>(table, &key) });
            let (peer, rest) = entries.split_at(K::WORDS);
            let (local, rest) = rest.split_at(K::WORDS);
            let found = same(lanes & !peers.found, peer, &key);
            peers.found |= found;
            peers.to_local |= same(found, local, &group.destination);
            peers.session = _mm512_mask_mov_epi32(peers.session, found, rest[0]);
            peers.check = _mm512_mask_mov_epi32(peers.check, found, rest[1]);
            if peers.found == lanes {
                break;
            }
        }
        peers
    }
}

/// Starts loading the entries for the longest prefix length, and returns their slots.
#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn prefetch<K: Key>(express: &Express<K>, sources: &Words, lanes: Mask) -> Vector {
    let Some((mask, table)) = express.levels.0.first().filter(|_| lanes != 0) else {
        return splat(0);
    };
    // The other lanes all read slot 0, rather than pull lines in for nothing.
    let slots = _mm512_maskz_mov_epi32(lanes, slots::<K, _>(table, &masked(sources, *mask)));
    memory::prefetch(&table.slots, slots);
    slots
}

#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn in_set<K: Key>(set: &Levels<K, K>, addresses: &Words, lanes: Mask) -> Mask {
    let mut found = 0;
    for (mask, table) in &set.0 {
        let key = masked(addresses, *mask);
        if table.slots.len() <= FEW {
            for member in &table.slots {
                found |= is(lanes, &key, *member);
            }
        } else {
            found |= same(lanes, &memory::keys(&table.slots, slots::<K, _>(table, &key))[..K::WORDS], &key);
        }
    }
    found
}

#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn in_any<K: Key>(prefixes: &[Prefix], addresses: &Words, lanes: Mask) -> Mask {
    let mut found = 0;
    for prefix in prefixes {
        if prefix.family() == K::FAMILY {
            found |= is(lanes, &masked(addresses, K::from_bits(prefix.mask())), K::of(prefix.network()));
        }
    }
    found
}

#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn known_ports(known: &KnownPorts, ports: Vector) -> Mask {
    let words = memory::keys(&known.0[..], _mm512_srli_epi32::<5>(ports))[0];
    _mm512_test_epi32_mask(_mm512_srlv_epi32(words, and(ports, 31)), splat(1))
}

#[inline]
#[target_feature(enable = "avx512f")]
fn masked<K: Key>(addresses: &Words, mask: K) -> Words {
    let [a, b, c, d] = mask.words();
    [and(addresses[0], a), and(addresses[1], b), and(addresses[2], c), and(addresses[3], d)]
}

#[inline]
#[target_feature(enable = "avx512f")]
fn is<K: Key>(mut lanes: Mask, addresses: &Words, key: K) -> Mask {
    for (address, word) in addresses.iter().zip(key.words()).take(K::WORDS) {
        lanes = equal(lanes, *address, word);
    }
    lanes
}

#[inline]
#[target_feature(enable = "avx512f")]
fn same(mut lanes: Mask, ours: &[Vector], theirs: &Words) -> Mask {
    for (ours, theirs) in ours.iter().zip(theirs) {
        lanes = _mm512_mask_cmpeq_epi32_mask(lanes, *ours, *theirs);
    }
    lanes
}

/// Each lane's candidate slot. Words past `K::WORDS` must be zero.
#[inline]
#[target_feature(enable = "avx512f")]
fn slots<K: Key, T>(table: &Perfect<T>, key: &Words) -> Vector {
    let word = |at: usize| _mm512_add_epi32(key[at], splat(table.seed[at]));
    let mut sums = products(word(0), word(1));
    if K::WORDS > 2 {
        let more = products(word(2), word(3));
        sums = [_mm512_add_epi64(sums[0], more[0]), _mm512_add_epi64(sums[1], more[1])];
    }
    let (low, high) = (_mm512_mask_mov_epi32(sums[0], ODD_LANES, _mm512_slli_epi64::<32>(sums[1])), high_halves(sums));
    let scaled = |hash: Vector, multiplier: u32, count: usize| {
        high_halves(products(_mm512_mullo_epi32(hash, splat(multiplier)), splat(count as u32)))
    };
    let pilots =
        memory::pilots(&table.pilots, scaled(_mm512_xor_si512(low, high), BUCKET_MULTIPLIER, table.pilots.len() - 1));
    let rest = _mm512_add_epi32(_mm512_rol_epi32::<16>(low), high);
    scaled(_mm512_xor_si512(rest, pilots), SLOT_MULTIPLIER, table.slots.len())
}

const ODD_LANES: Mask = 0xaaaa;

/// The 64-bit products of the even lanes, and of the odd ones.
#[inline]
#[target_feature(enable = "avx512f")]
fn products(a: Vector, b: Vector) -> [Vector; 2] {
    [_mm512_mul_epu32(a, b), _mm512_mul_epu32(_mm512_srli_epi64::<32>(a), _mm512_srli_epi64::<32>(b))]
}

#[inline]
#[target_feature(enable = "avx512f")]
fn high_halves([even, odd]: [Vector; 2]) -> Vector {
    _mm512_mask_mov_epi32(_mm512_srli_epi64::<32>(even), ODD_LANES, odd)
}
