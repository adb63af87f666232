use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr;

const HUGE_PAGE: usize = 2 << 20;
/// Below this a table spans few enough small pages to stay in the TLB.
const LARGE: usize = 128 << 10;

/// An allocator that puts each large block on transparent huge pages of its own.
///
/// Session tables and counters are read at random, so on small pages nearly every lookup also misses the
/// TLB. DPDK's own memory does not need this. Without transparent huge pages it changes nothing.
pub struct HugePageAllocator;

fn is_large(layout: Layout) -> bool {
    layout.size() >= LARGE && layout.align() <= HUGE_PAGE
}

// SAFETY: a large block is a private mapping of its own, aligned and long enough, and is unmapped with the
// length that the same layout gives. Every other block is the system allocator's.
unsafe impl GlobalAlloc for HugePageAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if !is_large(layout) {
            // SAFETY: the caller's promises are the same.
            return unsafe { System.alloc(layout) };
        }
        let length = layout.size().next_multiple_of(HUGE_PAGE);
        // SAFETY: a new mapping is made one page too long, and only its own unaligned ends are unmapped.
        unsafe {
            let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
            let mapping = libc::mmap(ptr::null_mut(), length + HUGE_PAGE, access, kind, -1, 0);
            if mapping == libc::MAP_FAILED {
                return ptr::null_mut();
            }
            let before = mapping.addr().wrapping_neg() % HUGE_PAGE;
            let block = mapping.byte_add(before);
            libc::munmap(mapping, before);
            libc::munmap(block.byte_add(length), HUGE_PAGE - before);
            libc::madvise(block, length, libc::MADV_HUGEPAGE);
            block.cast()
        }
    }

    /// A new mapping is zero already, so a large block costs no time or memory until it is used.
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are the same.
        unsafe { if is_large(layout) { self.alloc(layout) } else { System.alloc_zeroed(layout) } }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from `alloc` with this layout.
        unsafe {
            if is_large(layout) {
                libc::munmap(block.cast(), layout.size().next_multiple_of(HUGE_PAGE));
            } else {
                System.dealloc(block, layout);
            }
        }
    }
}
