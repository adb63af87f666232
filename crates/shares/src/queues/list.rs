//! A slab: first-in-first-out lists in storage of fixed size.

use std::mem::MaybeUninit;
use std::ops::{Index, IndexMut};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place(u32);

const NOWHERE: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub(super) struct List {
    first: u32,
    last: u32,
}

impl List {
    pub(super) const EMPTY: Self = Self { first: NOWHERE, last: NOWHERE };

    #[inline]
    pub(super) fn is_empty(self) -> bool {
        self.first == NOWHERE
    }

    #[inline]
    pub(super) fn first(self) -> Option<Place> {
        (!self.is_empty()).then_some(Place(self.first))
    }
}

/// Values, each of which is on one list at most.
pub(super) struct Store<T> {
    slots: Vec<(T, u32)>,
    free: u32,
}

impl<T> Store<T> {
    /// The memory is touched now, so that a flood's first frames meet no page fault.
    pub(super) fn new(capacity: usize) -> Self {
        let mut slots = Vec::with_capacity(capacity);
        std::hint::black_box(slots.spare_capacity_mut()).fill_with(MaybeUninit::zeroed);
        Self { slots, free: NOWHERE }
    }

    #[inline]
    pub(super) fn insert(&mut self, value: T) -> Place {
        let Some((slot, next)) = self.slots.get_mut(self.free as usize) else {
            self.slots.push((value, NOWHERE));
            return Place(self.slots.len() as u32 - 1);
        };
        *slot = value;
        Place(std::mem::replace(&mut self.free, *next))
    }

    /// The value must be on no list. It stays until its slot is used again.
    #[inline]
    pub(super) fn remove(&mut self, Place(at): Place) {
        self.slots[at as usize].1 = std::mem::replace(&mut self.free, at);
    }

    /// `list` with one more at its end.
    #[inline]
    #[must_use]
    pub(super) fn pushed(&mut self, list: List, Place(at): Place) -> List {
        self.slots[at as usize].1 = NOWHERE;
        if list.is_empty() {
            return List { first: at, last: at };
        }
        self.slots[list.last as usize].1 = at;
        List { last: at, ..list }
    }

    /// The first of `list`, and the rest.
    #[inline]
    pub(super) fn split(&self, list: List) -> Option<(Place, List)> {
        let first = list.first()?;
        Some((first, List { first: self.slots[first.0 as usize].1, ..list }))
    }

    #[inline]
    pub(super) fn pop(&self, list: &mut List) -> Option<Place> {
        let (first, rest) = self.split(*list)?;
        *list = rest;
        Some(first)
    }
}

impl<T> Index<Place> for Store<T> {
    type Output = T;

    #[inline]
    fn index(&self, Place(at): Place) -> &T {
        &self.slots[at as usize].0
    }
}

impl<T> IndexMut<Place> for Store<T> {
    #[inline]
    fn index_mut(&mut self, Place(at): Place) -> &mut T {
        &mut self.slots[at as usize].0
    }
}
