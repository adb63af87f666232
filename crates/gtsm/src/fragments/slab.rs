//! A slab: doubly linked lists in storage of fixed size.

use std::ops::{Index, IndexMut};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Slot(u32);

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub(super) struct List {
    first: u32,
    last: u32,
}

impl List {
    pub(super) const EMPTY: Self = Self { first: NONE, last: NONE };

    pub(super) fn first(&self) -> Option<Slot> {
        (self.first != NONE).then_some(Slot(self.first))
    }
}

struct Node<T> {
    value: Option<T>,
    previous: u32,
    next: u32,
}

pub(super) struct Slab<T> {
    nodes: Vec<Node<T>>,
    free: Vec<u32>,
}

impl<T> Slab<T> {
    pub(super) fn new(capacity: usize) -> Self {
        let nodes = (0..capacity).map(|_| Node { value: None, previous: NONE, next: NONE }).collect();
        Self { nodes, free: (0..capacity as u32).rev().collect() }
    }

    pub(super) fn len(&self) -> usize {
        self.nodes.len() - self.free.len()
    }

    /// Appends to `list`. The slab grows only if it is full.
    pub(super) fn push(&mut self, list: &mut List, value: T) -> Slot {
        let at = self.free.pop().unwrap_or_else(|| {
            self.nodes.push(Node { value: None, previous: NONE, next: NONE });
            self.nodes.len() as u32 - 1
        });
        self.nodes[at as usize].value = Some(value);
        self.link(list, at);
        Slot(at)
    }

    pub(super) fn remove(&mut self, list: &mut List, slot: Slot) -> Option<T> {
        self.unlink(list, slot.0);
        self.free.push(slot.0);
        self.nodes[slot.0 as usize].value.take()
    }

    /// Moves `slot` to the end of another list.
    pub(super) fn transfer(&mut self, slot: Slot, from: &mut List, to: &mut List) {
        self.unlink(from, slot.0);
        self.link(to, slot.0);
    }

    pub(super) fn slots(&self, list: List) -> impl Iterator<Item = Slot> {
        let mut at = list.first;
        std::iter::from_fn(move || {
            let next = self.nodes.get(at as usize)?.next;
            Some(Slot(std::mem::replace(&mut at, next)))
        })
    }

    fn link(&mut self, list: &mut List, at: u32) {
        let node = &mut self.nodes[at as usize];
        (node.previous, node.next) = (list.last, NONE);
        *self.nodes.get_mut(list.last as usize).map_or(&mut list.first, |last| &mut last.next) = at;
        list.last = at;
    }

    fn unlink(&mut self, list: &mut List, at: u32) {
        let Node { previous, next, .. } = self.nodes[at as usize];
        *self.nodes.get_mut(previous as usize).map_or(&mut list.first, |node| &mut node.next) = next;
        *self.nodes.get_mut(next as usize).map_or(&mut list.last, |node| &mut node.previous) = previous;
    }
}

impl<T> Index<Slot> for Slab<T> {
    type Output = T;

    fn index(&self, slot: Slot) -> &T {
        self.nodes[slot.0 as usize].value.as_ref().unwrap_or_else(|| unreachable!("a slot is not used once removed"))
    }
}

impl<T> IndexMut<Slot> for Slab<T> {
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        self.nodes[slot.0 as usize].value.as_mut().unwrap_or_else(|| unreachable!("a slot is not used once removed"))
    }
}
