//! A set of keys, fixed in size, that threads share without locks.
//!
//! A key can lie in one bucket only, which is a cache line. Each bucket also has sixteen bits, two of which are
//! set for each of its keys. Those bits stay in the cache, and turn away nearly all of a flood.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU16, AtomicU64, AtomicUsize};

use super::key::Key;

pub(crate) const WAYS: usize = 8;
pub(crate) const HINT_BITS: u32 = u16::BITS;
/// An entry's time is rewritten this seldom, so that a busy connection moves no cache line between cores.
const FRESH_SECONDS: u32 = 8;
/// After this long a brief or closed entry gives way to any other. It is more than the usual BGP hold time.
const BRIEF_SECONDS: u32 = 300;
/// A silent host is forgotten after this long. Some routers ask for a neighbour only every four hours.
const HEARD_SECONDS: u32 = 5 * 3600;

/// Whose an entry is. It never evicts an entry of a higher owner.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Owner {
    /// A neighbour does not even evict another, or one sender could push all others out.
    Neighbour = 1,
    /// A UDP flow.
    Flow,
    Stranger,
    Service,
    Session,
}

/// How far a connection has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    Open,
    /// It is open, but may not last: the router has only asked for it, or it is a neighbour.
    Brief,
    /// Its last packets may still come.
    Closed,
    /// It is no connection, but a host that has been heard from.
    Heard,
}

/// A tag, an owner, a state, and the second when it was last seen. Zero is no entry.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Entry(u64);

impl Entry {
    const STATE_SHIFT: u32 = 27;
    const SECOND: u32 = (1 << Self::STATE_SHIFT) - 1;
    const RANK_SHIFT: u32 = 29;

    fn new(key: Key, owner: u32, state: State, second: u32) -> Self {
        let low = owner << Self::RANK_SHIFT | (state as u32) << Self::STATE_SHIFT | second & Self::SECOND;
        Self(u64::from(key.tag) << 32 | u64::from(low))
    }

    #[inline(always)]
    fn is(self, key: Key) -> bool {
        (self.tag() == key.tag) & (self.0 != 0)
    }

    #[inline(always)]
    fn tag(self) -> u32 {
        (self.0 >> 32) as u32
    }

    fn owner(self) -> u32 {
        self.0 as u32 >> Self::RANK_SHIFT
    }

    fn is_in(self, state: State) -> bool {
        self.0 as u32 >> Self::STATE_SHIFT & 3 == state as u32
    }

    /// Another thread's clock may be a moment ahead.
    fn age(self, second: u32) -> u32 {
        Some(second.wrapping_sub(self.0 as u32) & Self::SECOND).filter(|age| *age < Self::SECOND / 2).unwrap_or(0)
    }

    /// Whether it is empty, or is not open and has been idle for so long that anyone may evict it.
    fn is_spent(self, second: u32) -> bool {
        let lasts = if self.is_in(State::Heard) { HEARD_SECONDS } else { BRIEF_SECONDS };
        self.0 == 0 || (!self.is_in(State::Open) && self.age(second) > lasts)
    }

    fn gives_way_to(self, owner: Owner, state: State, second: u32) -> bool {
        let is_outranked = owner != Owner::Neighbour && self.owner() <= owner as u32;
        self.is_spent(second) || (is_outranked && (state != State::Closed || self.is_in(State::Closed)))
    }

    /// The least goes first: the empty, the spent, the closed and then the open, each by owner and then by age.
    fn worth(self, second: u32) -> impl Ord {
        (self.0 != 0, !self.is_spent(second), !self.is_in(State::Closed), self.owner(), Reverse(self.age(second)))
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Bucket([AtomicU64; WAYS]);

impl Bucket {
    #[inline(always)]
    fn entries(&self) -> impl Iterator<Item = (&AtomicU64, Entry)> {
        self.0.iter().map(|way| (way, Entry(way.load(Relaxed))))
    }
}

/// It has `BUCKETS` of [`WAYS`] entries, which is a power of two.
pub(crate) struct Set<const BUCKETS: usize> {
    buckets: Box<[Bucket; BUCKETS]>,
    hints: Box<[AtomicU16; BUCKETS]>,
    len: AtomicUsize,
}

#[inline(always)]
fn hint(tag: u32) -> u16 {
    1 << (tag % HINT_BITS) | 1 << ((tag >> 4) % HINT_BITS)
}

/// An array that is never on the stack.
pub(crate) fn boxed<T: Default, const N: usize>() -> Box<[T; N]> {
    let slice: Box<[T]> = (0..N).map(|_| T::default()).collect();
    slice.try_into().unwrap_or_else(|_| unreachable!("it has N items"))
}

impl<const BUCKETS: usize> Set<BUCKETS> {
    pub(crate) fn new() -> Self {
        Self { buckets: boxed(), hints: boxed(), len: AtomicUsize::new(0) }
    }

    pub(crate) fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    #[inline(always)]
    fn at(&self, key: Key) -> usize {
        (key.hash >> (32 - BUCKETS.ilog2())) as usize
    }

    /// Maps a key's `hash` to its bucket's hints: a Bloom filter in which each of its keys has set two bits.
    #[inline(always)]
    pub(crate) fn hints(&self) -> impl Fn(u32) -> u16 {
        let hints = &*self.hints;
        move |hash| hints[self.at(Key { hash, tag: 0 })].load(Acquire)
    }

    #[inline(always)]
    pub(crate) fn contains(&self, key: Key) -> bool {
        self.hints()(key.hash) & hint(key.tag) == hint(key.tag) && self.holds(key)
    }

    /// Searches the key's bucket, without asking its hints first.
    #[inline(always)]
    pub(crate) fn holds(&self, key: Key) -> bool {
        self.buckets[self.at(key)].entries().fold(false, |is, (_, entry)| is | entry.is(key))
    }

    #[inline]
    pub(crate) fn insert(&self, key: Key, second: u32, state: State, owner: impl FnOnce() -> Owner) {
        if !self.entry(key).is_some_and(|entry| entry.age(second) < FRESH_SECONDS && entry.is_in(state)) {
            self.write(key, second, state, owner());
        }
    }

    #[inline]
    fn entry(&self, key: Key) -> Option<Entry> {
        self.buckets[self.at(key)].entries().map(|(_, entry)| entry).find(|entry| entry.is(key))
    }

    #[inline]
    pub(crate) fn has_heard(&self, key: Key, second: u32) -> bool {
        self.entry(key).is_some_and(|entry| !entry.is_spent(second))
    }

    /// Notes a host. One that has been heard of as a [`Owner::Session`] keeps that rank.
    #[inline]
    pub(crate) fn hear(&self, key: Key, second: u32, owner: Owner) {
        match self.entry(key).filter(|entry| !entry.is_spent(second)) {
            Some(entry) if entry.owner() == Owner::Session as u32 => {
                self.insert(key, second, State::Heard, || Owner::Session)
            }
            Some(_) if owner != Owner::Session => self.insert(key, second, State::Heard, || owner),
            _ => self.write(key, second, State::Heard, owner),
        }
    }

    /// If two threads write one entry at once, one wins. The other's next packet teaches it again.
    fn write(&self, key: Key, second: u32, state: State, owner: Owner) {
        let bucket = &self.buckets[self.at(key)];
        let own = bucket.entries().find(|(_, entry)| entry.is(key));
        let yielding = bucket.entries().filter(|(_, entry)| entry.gives_way_to(owner, state, second));
        let chosen = own.or_else(|| yielding.min_by_key(|(_, entry)| entry.worth(second)));
        let Some((way, old)) = chosen else { return };
        if way.compare_exchange(old.0, Entry::new(key, owner as u32, state, second).0, Relaxed, Relaxed).is_err() {
            return;
        }
        if old.0 == 0 {
            self.len.fetch_add(1, Relaxed);
        }
        let hints =
            || bucket.entries().filter(|(_, entry)| entry.0 != 0).fold(0, |all, (_, entry)| all | hint(entry.tag()));
        // Each swap acquires the entries of all who swapped before, so whoever swaps last leaves none out.
        loop {
            let written = hints();
            self.hints[self.at(key)].swap(written, AcqRel);
            if hints() == written {
                break;
            }
        }
    }

    /// Marks an entry as closed, if there is one.
    pub(crate) fn close(&self, key: Key, second: u32) {
        let mut entries = self.buckets[self.at(key)].entries();
        if let Some((way, old)) = entries.find(|(_, entry)| entry.is(key) && !entry.is_in(State::Closed)) {
            let closed = Entry::new(key, old.owner(), State::Closed, second);
            let _ = way.compare_exchange(old.0, closed.0, Relaxed, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// They all lie in one bucket.
    fn key(tag: u32) -> Key {
        Key { hash: 0, tag }
    }

    fn filled(owner: Owner, state: State) -> Set<2> {
        let set = Set::new();
        (0..WAYS as u32).for_each(|tag| set.insert(key(tag), 10 * tag, state, || owner));
        set
    }

    #[test]
    fn an_idle_entry_stays_while_there_is_room_and_then_the_oldest_of_its_rank_goes() {
        let set = filled(Owner::Stranger, State::Open);
        assert!((0..8).all(|tag| set.contains(key(tag))) && !set.contains(key(16)) && set.len() == 8);
        set.insert(key(0), 1_000_000, State::Open, || Owner::Stranger);
        set.insert(key(9), 1_000_000, State::Open, || Owner::Stranger);
        assert_eq!([0, 1, 2, 9].map(|tag| set.contains(key(tag))), [true, false, true, true]);
    }

    #[test]
    fn a_stranger_evicts_no_sessions_or_services_connection_until_that_has_long_been_closed() {
        for owner in [Owner::Service, Owner::Session] {
            let set = filled(owner, State::Open);
            set.insert(key(9), 1_000_000, State::Open, || Owner::Stranger);
            set.close(key(5), 1_000_000);
            set.insert(key(9), 1_000_000 + BRIEF_SECONDS, State::Open, || Owner::Stranger);
            assert!(!set.contains(key(9)) && set.contains(key(5)));
            set.insert(key(9), 1_000_001 + BRIEF_SECONDS, State::Open, || Owner::Stranger);
            assert!(set.contains(key(9)) && !set.contains(key(5)));
        }
    }

    #[test]
    fn a_closed_entry_goes_before_any_open_one_and_takes_no_open_ones_place() {
        let set = filled(Owner::Stranger, State::Open);
        set.insert(key(9), 100, State::Closed, || Owner::Session);
        assert!(!set.contains(key(9)));
        set.close(key(7), 100);
        set.insert(key(9), 100, State::Open, || Owner::Stranger);
        assert_eq!([0, 7, 9].map(|tag| set.contains(key(tag))), [true, false, true]);
    }

    #[test]
    fn a_new_neighbour_pushes_out_only_one_that_has_fallen_silent() {
        let set = filled(Owner::Neighbour, State::Brief);
        set.insert(key(9), 100, State::Brief, || Owner::Neighbour);
        assert!(!set.contains(key(9)));
        set.insert(key(9), 1 + BRIEF_SECONDS, State::Brief, || Owner::Neighbour);
        assert!(set.contains(key(9)) && !set.contains(key(0)));
    }
}
