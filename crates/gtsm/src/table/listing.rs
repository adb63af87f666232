//! Which custom services admit an address, as their `from` or as their `to`.

use std::collections::BTreeMap;

use hopguard_packet::{Address, Prefix};

use super::addresses::Net;
use super::index::Index;
use super::services::{Customs, those};
use crate::CustomService;

const FEW_PREFIXES: usize = 16;

pub(crate) struct Listing {
    /// The services that list nothing, and so admit any address.
    pub(crate) anyone: Customs,
    /// For each prefix, the services that admit all of it.
    pub(crate) index: Index,
    /// The prefixes of `index`, the shortest first, if they are so few that comparing is quicker than hashing.
    pub(crate) few: Vec<(Net, Customs)>,
}

impl Listing {
    pub(super) fn new(services: &[CustomService], list: fn(&CustomService) -> &[Prefix]) -> Self {
        let anyone = those(services, |service| list(service).is_empty());
        let admitting = |prefix: &Prefix| {
            let is_around = |other: &Prefix| other.length() <= prefix.length() && other.contains(prefix.network());
            ((prefix.length(), *prefix), anyone | those(services, |service| list(service).iter().any(is_around)))
        };
        let sets: BTreeMap<_, _> = services.iter().flat_map(list).map(admitting).collect();
        let few = sets.iter().filter(|_| sets.len() <= FEW_PREFIXES).map(|((_, prefix), set)| (Net::of(*prefix), *set));
        let all = sets.iter().map(|((_, prefix), set)| (*prefix, [*set as u32, (set >> 32) as u32, 0]));
        Self { anyone, few: few.collect(), index: Index::new(all.collect()) }
    }

    #[inline]
    pub(super) fn of(&self, address: Address) -> Customs {
        let longest = self.index.levels(address.family()).iter().find_map(|level| level.find(address));
        longest.map_or(self.anyone, |([low, high, _], _)| Customs::from(high) << 32 | Customs::from(low))
    }
}
