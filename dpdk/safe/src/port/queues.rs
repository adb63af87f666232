//! The queues of a running port. None of their calls waits.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dpdk_sys as sys;

use super::Device;
use super::pump::Pump;
use crate::mbuf::{give, receive};
use crate::{Layout, Mbuf, Mempool};

pub struct Queues {
    pub rx: Vec<RxQueue>,
    pub tx: Vec<TxQueue>,
}

impl Queues {
    /// One queue each way on a tap's descriptor, which must not block. `too_long` counts the frames that the kernel
    /// sends and no buffer of `pool` can hold.
    #[doc(hidden)]
    pub fn of_tap(tap: BorrowedFd<'_>, pool: Mempool, too_long: Arc<AtomicU64>) -> io::Result<Self> {
        Ok(Self {
            rx: vec![RxQueue(Source::Tap { tap: tap.try_clone_to_owned()?, pool, too_long })],
            tx: vec![TxQueue(Sink::Tap(tap.try_clone_to_owned()?))],
        })
    }
}

pub(super) struct Queue {
    port: u16,
    index: u16,
    _open: Arc<Device>,
}

impl Queue {
    pub(super) fn new(device: &Arc<Device>, index: u16) -> Self {
        Self { port: device.id, index, _open: Arc::clone(device) }
    }

    pub(super) fn receiving(self, pool: Mempool) -> RxQueue {
        RxQueue(Source::Driver { queue: self, prefetch: pool.1 != Layout::Packed })
    }

    pub(super) fn sending(self, pump: Option<Pump>) -> TxQueue {
        TxQueue(Sink::Driver { queue: self, pump })
    }
}

pub struct RxQueue(Source);

enum Source {
    Driver {
        queue: Queue,
        /// A driver that copies leaves the frames in this core's cache; hardware does not.
        prefetch: bool,
    },
    Tap {
        tap: OwnedFd,
        pool: Mempool,
        too_long: Arc<AtomicU64>,
    },
}

impl RxQueue {
    /// Appends up to `limit` frames within the capacity that `mbufs` has. Returns how many.
    #[inline]
    pub fn receive(&mut self, mbufs: &mut Vec<Mbuf>, limit: usize) -> usize {
        // SAFETY: the queue is running and only `self` polls it. Either call hands over what it returns.
        unsafe {
            receive(mbufs, limit.min(u16::MAX.into()), |raw, room| match &self.0 {
                Source::Driver { queue, prefetch } => {
                    sys::hg_rx(queue.port, queue.index, raw, room as u16, *prefetch).into()
                }
                Source::Tap { tap, pool, too_long } => {
                    let mut lost = 0;
                    let count = sys::hg_tap_rx(tap.as_raw_fd(), pool.0.as_ptr(), raw, room as u16, &raw mut lost);
                    if lost != 0 {
                        too_long.fetch_add(lost.into(), Ordering::Relaxed);
                    }
                    count.into()
                }
            })
        }
    }

    /// The port's number and the queue's, unless it is a tap's.
    pub(crate) fn numbers(&self) -> Option<(u16, u16)> {
        match &self.0 {
            Source::Driver { queue, .. } => Some((queue.port, queue.index)),
            Source::Tap { .. } => None,
        }
    }
}

pub struct TxQueue(Sink);

enum Sink {
    Driver { queue: Queue, pump: Option<Pump> },
    Tap(OwnedFd),
}

impl TxQueue {
    /// Sends from the front of `mbufs`, up to `limit`, and leaves the rest. Returns how many went.
    #[inline]
    pub fn send(&mut self, mbufs: &mut Vec<Mbuf>, limit: usize) -> usize {
        // SAFETY: the queue is running and only `self` uses it. Either call takes what it returns.
        unsafe {
            give(mbufs, limit.min(u16::MAX.into()), |raw, count| match &mut self.0 {
                Sink::Driver { queue, pump } => {
                    let send = || sys::hg_tx(queue.port, queue.index, raw, count as u16).into();
                    match pump {
                        Some(pump) => pump.around(send),
                        None => send(),
                    }
                }
                Sink::Tap(tap) => sys::hg_tap_tx(tap.as_raw_fd(), raw, count as u16).into(),
            })
        }
    }

    /// Offers the kernel again what a full interface has left in a socket's ring. Call it while there is nothing to send.
    #[doc(hidden)]
    #[inline]
    pub fn flush(&mut self) {
        if let Sink::Driver { pump: Some(pump), .. } = &mut self.0 {
            pump.catch_up();
        }
    }
}
