//! An `rte_ring` of mbufs with one producer and one consumer. Neither can stall the other, which a
//! multi-producer ring does not promise when a thread is preempted.

use std::ptr::NonNull;
use std::sync::Arc;

use dpdk_sys as sys;

use crate::eal::{control, unique_name};
use crate::mbuf::{give, receive};
use crate::{Eal, Error, Mbuf, Socket};

struct Ring {
    raw: NonNull<sys::rte_ring>,
    capacity: usize,
}

// SAFETY: the two ends of a ring are made for two threads, and each end is used through `&mut`.
unsafe impl Send for Ring {}
// SAFETY: as above.
unsafe impl Sync for Ring {}

impl Ring {
    #[inline]
    fn len(&self) -> usize {
        // SAFETY: the ring is valid, and counting only reads.
        unsafe { sys::hg_ring_count(self.raw.as_ptr()) as usize }
    }

    /// # Safety
    /// No other thread is dequeuing.
    #[inline]
    unsafe fn dequeue(&self, mbufs: &mut Vec<Mbuf>, limit: usize) -> usize {
        // SAFETY: the ring owns what was enqueued, and hands over no more than is asked for.
        unsafe {
            receive(mbufs, limit.min(self.capacity), |raw, room| {
                sys::hg_ring_dequeue(self.raw.as_ptr(), raw, room as u32) as usize
            })
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: both ends are gone, so nothing else uses the ring, now or after it is freed.
        unsafe {
            self.dequeue(&mut Vec::with_capacity(self.len()), usize::MAX);
            control(|| sys::rte_ring_free(self.raw.as_ptr()));
        }
    }
}

pub fn ring(_: Eal, capacity: usize, socket: Socket) -> Result<(Producer, Consumer), Error> {
    const ACTION: &str = "allocate a ring";
    let count = u32::try_from(capacity).map_err(|_| Error::new(ACTION, libc::EINVAL))?;
    let raw = control(|| {
        // SAFETY: the EAL is running, and it copies the name.
        NonNull::new(unsafe { sys::hg_ring_create(unique_name().as_ptr(), count, socket.0) })
            .ok_or_else(|| Error::last(ACTION))
    })?;
    let ring = Arc::new(Ring { raw, capacity });
    Ok((Producer(Arc::clone(&ring)), Consumer(ring)))
}

pub struct Producer(Arc<Ring>);

impl Producer {
    /// Moves as many as fit from the front of `mbufs`, up to `limit`. Returns how many.
    #[inline]
    pub fn enqueue(&mut self, mbufs: &mut Vec<Mbuf>, limit: usize) -> usize {
        let Ring { raw: ring, capacity } = *self.0;
        // SAFETY: this is the only producer, and the ring takes the first so many that it returns.
        unsafe {
            give(mbufs, limit.min(capacity), |raw, count| {
                sys::hg_ring_enqueue(ring.as_ptr(), raw, count as u32) as usize
            })
        }
    }

    /// Starts loading what the consumer has written, ahead of an [`Self::enqueue`].
    #[inline]
    pub fn prefetch(&self) {
        // SAFETY: the ring is valid, and a prefetch reads nothing.
        unsafe { sys::hg_ring_prefetch(self.0.raw.as_ptr()) }
    }

    /// At most this many are waiting.
    #[inline]
    pub fn waiting(&self) -> usize {
        self.0.len()
    }

    /// At least this many will fit.
    #[inline]
    pub fn room(&self) -> usize {
        self.0.capacity - self.0.len()
    }
}

pub struct Consumer(Arc<Ring>);

impl Consumer {
    /// Appends up to `limit` within the capacity that `mbufs` has. Returns how many.
    #[inline]
    pub fn dequeue(&mut self, mbufs: &mut Vec<Mbuf>, limit: usize) -> usize {
        // SAFETY: this is the only consumer.
        unsafe { self.0.dequeue(mbufs, limit) }
    }

    /// At least this many are waiting.
    #[inline]
    pub fn waiting(&self) -> usize {
        self.0.len()
    }
}
