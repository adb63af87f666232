//! The hosts of the router's subnets that have been heard from, for `unresolved = "share"`.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use hopguard_packet::{Address, Bytes, Ethernet, Ip, Network, Resolution, Ttl, ethertype};

use super::Table;
use super::addresses::AddressSet;
use crate::keyed::marks::BRIEF;
use crate::keyed::{KeyHash, Marks, Owner, Set, WAYS};
use crate::packet::Heading;

const HOSTS: usize = 1 << 17;

pub(crate) struct Hosts {
    pub(crate) subnets: AddressSet,
    heard: Arc<Heard>,
}

/// What outlasts a reload.
struct Heard {
    set: Set<{ HOSTS / WAYS }>,
    keys: KeyHash,
    /// The sources that the wire has spoken for, which anyone can forge.
    from_wire: Marks,
    second: AtomicU32,
}

impl Hosts {
    pub(crate) fn new(subnets: AddressSet, previous: Option<&Self>) -> Self {
        let fresh = || {
            let hasher = RandomState::new();
            let keys = KeyHash(std::array::from_fn(|at| hasher.hash_one(at) as u32));
            Arc::new(Heard { set: Set::new(), keys, from_wire: Marks::new(), second: AtomicU32::new(0) })
        };
        Self { subnets, heard: previous.map_or_else(fresh, |previous| Arc::clone(&previous.heard)) }
    }

    #[inline]
    pub(crate) fn has_heard(&self, address: Address) -> bool {
        self.heard.set.has_heard(self.heard.keys.host(address), self.heard.second.load(Relaxed))
    }

    #[inline]
    pub(crate) fn set_clock(&self, second: u32) {
        if self.heard.second.load(Relaxed) < second {
            self.heard.second.store(second, Relaxed);
        }
    }

    /// The router has forwarded a packet from `source` onto a wire.
    #[inline]
    pub(crate) fn note_forwarded(&self, source: Address, second: u32) {
        let Heard { set, keys, from_wire, .. } = &*self.heard;
        if self.subnets.contains(source)
            && let key = keys.host(source)
            && (set.has_heard(key, second) || !from_wire.has(key, second))
        {
            set.hear(key, second, Owner::Stranger);
        }
    }

    /// A frame from the wire is on its way to the router.
    pub(crate) fn overhear(&self, table: &Table, frame: Bytes<'_>, second: u32) {
        let Ok(ethernet) = Ethernet::parse(frame) else { return };
        let resolution = match Ip::outermost(frame) {
            Some((_, outer)) => {
                let inner = table.innermost(outer, |ip| table.heading(ip.destination) == Heading::ToRouter);
                for source in [outer.source, inner.source].into_iter().filter(|source| self.subnets.contains(*source)) {
                    self.heard.from_wire.mark(self.heard.keys.host(source), second, BRIEF);
                }
                let is_adjacent = outer.ttl == Ttl::MAX && ethernet.network != Network::Mpls;
                Resolution::of_nd(&outer).filter(|_| is_adjacent && outer.fragment.is_none())
            }
            None => Resolution::of_arp(ethernet.payload).filter(|_| ethernet.ethertype(frame) == ethertype::ARP),
        };
        if let Some(Resolution::AnswersFor(host)) = resolution
            && self.subnets.contains(host)
        {
            self.heard.set.hear(self.heard.keys.host(host), second, Owner::Session);
        }
    }
}
