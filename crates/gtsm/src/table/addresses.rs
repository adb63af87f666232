//! Sets of addresses and prefixes.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use hopguard_packet::{Address, Family, Prefix};

use super::index::Index;

/// A set this small is quicker to compare with than to hash into.
const FEW: usize = 6;

/// A prefix with its mask worked out. Both are aligned like [`Address::bits`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Net {
    /// Both are little-endian bytes, so that the whole and each word are plain loads.
    network: [u8; 16],
    mask: [u8; 16],
    pub(crate) family: Family,
    pub(crate) length: u8,
}

impl Net {
    pub(super) const fn of(prefix: Prefix) -> Self {
        let (network, mask) = (prefix.network().bits().to_le_bytes(), prefix.mask().to_le_bytes());
        Self { network, mask, family: prefix.family(), length: prefix.length() }
    }

    pub(crate) const fn each<const N: usize>(prefixes: [Prefix; N]) -> [Self; N] {
        let (mut nets, mut at) = ([Self::of(prefixes[0]); N], 1);
        while at < N {
            nets[at] = Self::of(prefixes[at]);
            at += 1;
        }
        nets
    }

    /// Compares the bits alone, so the caller must see that the families agree.
    #[inline(always)]
    fn covers(&self, address: Address) -> bool {
        address.bits() & u128::from_le_bytes(self.mask) == u128::from_le_bytes(self.network)
    }

    /// One word of the network and of the mask, counting from the most significant.
    #[inline(always)]
    pub(crate) fn word(&self, at: usize) -> (u32, u32) {
        let word = |bytes: &[u8; 16]| u32::from_le_bytes(bytes.as_chunks().0[3 - at]);
        (word(&self.network), word(&self.mask))
    }
}

/// Addresses and prefixes of both families.
pub(crate) struct AddressSet {
    /// The prefixes of each family that has few.
    pub(crate) listed: [Vec<Net>; 2],
    pub(crate) hashed: Index,
}

impl AddressSet {
    pub(super) fn new(prefixes: impl Iterator<Item = Prefix>) -> Self {
        let mut prefixes: Vec<Prefix> = prefixes.collect();
        prefixes.sort_unstable();
        prefixes.dedup();
        let (mut listed, mut hashed) = ([Vec::new(), Vec::new()], Vec::new());
        for family in prefixes.chunk_by(|a, b| a.family() == b.family()) {
            if family.len() <= FEW {
                listed[family[0].family() as usize].extend(family.iter().copied().map(Net::of));
            } else {
                hashed.extend(family.iter().map(|prefix| (*prefix, [0; 3])));
            }
        }
        Self { listed, hashed: Index::new(hashed) }
    }

    #[inline(always)]
    pub(super) fn is_hashed(&self) -> bool {
        !self.hashed.levels.is_empty()
    }

    #[inline(always)]
    pub(crate) fn contains(&self, address: Address) -> bool {
        match &self.listed[address.family() as usize][..] {
            [] => self.is_hashed() && self.hashed.contains(address),
            listed => listed.iter().any(|net| net.covers(address)),
        }
    }

    /// The length of the longest prefix that holds `address`.
    #[inline(always)]
    pub(super) fn longest(&self, address: Address) -> Option<u8> {
        match &self.listed[address.family() as usize][..] {
            [] => self.hashed.longest(address),
            listed => listed.iter().filter(|net| net.covers(address)).map(|net| net.length).max(),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.listed.iter().map(|nets| size_of_val(&**nets)).sum::<usize>() + self.hashed.bytes()
    }
}

/// A session's local addresses.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Locals {
    /// One address, which is in the peer's [`Entry`](super::profile::Entry).
    Own,
    /// The addresses that the [`Router`](super::router::Router) lists.
    Routers,
    Listed(List),
}

/// Each list is built once, so two are compared by where they lie.
#[derive(Clone)]
pub(crate) struct List(pub(crate) Arc<AddressSet>);

impl PartialEq for List {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for List {}

impl Hash for List {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}
