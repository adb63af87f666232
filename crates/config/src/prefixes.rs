//! Finding the prefixes around an address without looking at them all.

use std::collections::BTreeSet;

use hashbrown::HashSet;
use hopguard_packet::Prefix;

#[derive(Default)]
pub(crate) struct Prefixes {
    all: HashSet<Prefix>,
    lengths: BTreeSet<u8>,
}

impl Prefixes {
    pub(crate) fn insert(&mut self, prefix: Prefix) {
        self.all.insert(prefix);
        self.lengths.insert(prefix.length());
    }

    pub(crate) fn contains(&self, prefix: Prefix) -> bool {
        self.all.contains(&prefix)
    }

    /// Those that hold all of `inner`, the longest first.
    pub(crate) fn around(&self, inner: Prefix) -> impl Iterator<Item = Prefix> {
        let lengths = self.lengths.range(..=inner.length()).rev();
        lengths.map(move |length| Prefix::around(inner.network(), *length)).filter(|outer| self.contains(*outer))
    }
}

impl FromIterator<Prefix> for Prefixes {
    fn from_iter<I: IntoIterator<Item = Prefix>>(prefixes: I) -> Self {
        let mut set = Self::default();
        prefixes.into_iter().for_each(|prefix| set.insert(prefix));
        set
    }
}
