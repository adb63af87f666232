//! The main thread's end of a ring from a worker.

use std::sync::{Mutex, PoisonError};

use rtrb::{Consumer, Producer, RingBuffer};

/// The mutex is never locked. It keeps an [`Appliance`](crate::Appliance) `Sync`, which a ring's end is not.
pub(crate) struct Inbox<T>(Mutex<Consumer<T>>);

impl<T> Inbox<T> {
    /// Adds an inbox to `all`, and returns the worker's end.
    pub(crate) fn open(all: &mut Vec<Self>, capacity: usize) -> Producer<T> {
        let (producer, consumer) = RingBuffer::new(capacity);
        all.push(Self(Mutex::new(consumer)));
        producer
    }

    pub(crate) fn is_full(&mut self) -> bool {
        let ring = self.ring();
        ring.slots() == ring.buffer().capacity()
    }

    /// What is there now. The worker gets the space back only at the end.
    pub(crate) fn drain(&mut self) -> impl Iterator<Item = T> {
        let ring = self.ring();
        ring.read_chunk(ring.slots()).into_iter().flatten()
    }

    fn ring(&mut self) -> &mut Consumer<T> {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }
}
