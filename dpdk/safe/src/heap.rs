//! DPDK memory on transparent huge pages, so that the benchmark's peers lie as hopguard's tables do.

use std::alloc::{GlobalAlloc, Layout};

use dpdk_sys as sys;

use crate::eal::{control, unique_name};
use crate::{Eal, Error, HugePageAllocator, Socket};

const HUGE_PAGE: usize = 2 << 20;

impl Socket {
    /// A heap of so many 2 MiB `pages` from the [`HugePageAllocator`]. It lasts as long as the process.
    pub fn of_huge_pages(_: Eal, pages: usize) -> Result<Self, Error> {
        const ACTION: &str = "make a heap";
        let layout = Layout::from_size_align(pages.max(1).saturating_mul(HUGE_PAGE), HUGE_PAGE);
        let layout = layout.map_err(|_| Error::new(ACTION, libc::EINVAL))?;
        // SAFETY: the layout is not empty.
        let memory = unsafe { HugePageAllocator.alloc(layout) };
        if memory.is_null() {
            return Err(Error::new(ACTION, libc::ENOMEM));
        }
        control(|| {
            // SAFETY: the EAL is running and copies the name. The memory is whole pages, is DPDK's alone from
            // here on, and is never freed.
            let socket =
                unsafe { sys::hg_heap_create(unique_name().as_ptr(), memory.cast(), layout.size(), HUGE_PAGE) };
            Error::check(ACTION, socket).map(Self)
        })
    }
}
