use std::alloc::GlobalAlloc;
use std::ptr::NonNull;

use dpdk_sys as sys;

use crate::eal::{control, unique_name};
use crate::{Eal, Error, HugePageAllocator, Mbuf, Socket};

/// How buffers lie in memory. On hugepages the two hardly differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    /// No buffer crosses a page, as hardware needs. On small pages each then has a page to itself,
    /// and all their headers compete for the same few cache sets.
    ForDma,
    /// Back to back, for drivers that copy.
    Packed,
    /// Each fills a 4 KB page. The af_xdp driver of DPDK 22.11 takes a pool to have no gaps, and the kernel
    /// ignores the buffers beyond what it registers, until the port has none left.
    PageEach,
}

/// Memory for one pool, already faulted in, and on transparent huge pages if Linux has them. No hardware can reach it.
///
/// Faulting in the EAL's small pages is most of a start's time. This needs no EAL, so it can be made meanwhile.
#[doc(hidden)]
pub struct PoolMemory {
    start: NonNull<u8>,
    length: usize,
}

// SAFETY: nothing else refers to the memory.
unsafe impl Send for PoolMemory {}

impl PoolMemory {
    /// It is never freed. `None` if there is not so much.
    pub fn new(length: usize) -> Option<Self> {
        const PAGE: usize = 4096;
        let layout = std::alloc::Layout::from_size_align(length.max(PAGE), PAGE).ok()?;
        // SAFETY: the layout is not empty, and each write is within it.
        unsafe {
            let start = NonNull::new(HugePageAllocator.alloc(layout))?;
            (0..length).step_by(PAGE).for_each(|at| start.add(at).write_volatile(0));
            Some(Self { start, length })
        }
    }
}

/// A pool of mbufs. It lasts as long as the process, so no mbuf can outlive it.
#[derive(Clone, Copy)]
pub struct Mempool(pub(crate) NonNull<sys::rte_mempool>, pub(crate) Layout);

// SAFETY: a pool is a multi-producer, multi-consumer ring with a cache for each registered thread.
unsafe impl Send for Mempool {}
// SAFETY: as above.
unsafe impl Sync for Mempool {}

impl Mempool {
    /// How many mbufs each thread's cache aims to hold.
    const CACHE: u32 = 256;
    /// The most mbufs that one thread's cache can keep from the others.
    pub const CACHED_PER_THREAD: usize = 4 * Self::CACHE as usize;

    /// `count` buffers of `room` bytes each: in `memory` if there is any, and else in the EAL's.
    #[doc(hidden)]
    pub fn new_in(
        _: Eal,
        count: usize,
        room: u16,
        layout: Layout,
        socket: Socket,
        memory: Option<PoolMemory>,
    ) -> Result<Self, Error> {
        let (start, length) = memory.map_or((std::ptr::null_mut(), 0), |memory| (memory.start.as_ptr(), memory.length));
        const ACTION: &str = "allocate packet buffers";
        let size = room.checked_add(sys::RTE_PKTMBUF_HEADROOM as u16).filter(|_| room > 0);
        let (size, count) = size.zip(u32::try_from(count).ok()).ok_or_else(|| Error::new(ACTION, libc::EINVAL))?;
        let cache = if count < 2 * Self::CACHE { 0 } else { Self::CACHE };
        control(|| {
            // SAFETY: the EAL is running, and it copies the name. The memory is the pool's alone, for ever.
            let pool = unsafe {
                sys::hg_pool_create_in(
                    unique_name().as_ptr(),
                    count,
                    cache,
                    size,
                    socket.0,
                    layout == Layout::Packed,
                    layout == Layout::PageEach,
                    start.cast(),
                    length,
                )
            };
            NonNull::new(pool).map(|pool| Self(pool, layout)).ok_or_else(|| Error::last(ACTION))
        })
    }

    /// A little more than the memory that a pool takes, on pages of `page_size` bytes.
    pub fn footprint(count: usize, room: u16, layout: Layout, page_size: usize) -> usize {
        let each = usize::from(room) + 512;
        let page_size = if layout == Layout::PageEach { 4096 } else { page_size };
        count * if page_size < 4 * each { each.next_multiple_of(page_size) } else { each }
    }

    /// A frame with a copy of `bytes`, chained if need be. `None` if the pool has run out.
    pub fn frame(self, bytes: &[u8]) -> Option<Mbuf> {
        let length = u32::try_from(bytes.len()).ok()?;
        // SAFETY: the pool is valid, `bytes` has `length` bytes, and the result is new or null.
        unsafe { Mbuf::from_raw(sys::hg_mbuf_from(self.0.as_ptr(), bytes.as_ptr(), length)) }
    }

    /// Starts loading the next `count` buffers that this thread would allocate, if its drivers copy into them.
    #[inline]
    pub fn warm(self, count: usize) {
        if self.1 == Layout::Packed {
            // SAFETY: the pool is valid, and only this thread's own cache is read.
            unsafe { sys::hg_pool_warm(self.0.as_ptr(), count as u32) }
        }
    }

    /// Exact only while no thread allocates or frees. Too slow to ask for every packet.
    pub fn available(self) -> usize {
        // SAFETY: the pool is valid.
        unsafe { sys::rte_mempool_avail_count(self.0.as_ptr()) as usize }
    }

    /// Exact only while no thread allocates or frees.
    pub fn in_use(self) -> usize {
        // SAFETY: the pool is valid.
        unsafe { sys::rte_mempool_in_use_count(self.0.as_ptr()) as usize }
    }
}
