//! Memory that another process maps too, for speaking to a guard's memif port without the EAL.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicU32;
use std::{io, ptr, slice};

/// A mapping of a whole file. The other side may change any of it at any time, so it is all atomic words.
pub struct SharedMemory {
    start: *const AtomicU32,
    words: usize,
}

// SAFETY: it is only ever reached as atomics, and any thread may unmap it.
unsafe impl Send for SharedMemory {}
// SAFETY: as above.
unsafe impl Sync for SharedMemory {}

impl SharedMemory {
    /// `file` must be a memfd that allows sealing. Its length is then fixed.
    pub fn of(file: &File) -> io::Result<Self> {
        // SAFETY: the descriptor is open, and this command takes an integer.
        if unsafe { libc::fcntl(file.as_raw_fd(), libc::F_ADD_SEALS, libc::F_SEAL_SHRINK) } != 0 {
            return Err(io::Error::last_os_error());
        }
        let words = file.metadata()?.len() as usize / 4;
        let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_POPULATE);
        // SAFETY: a new mapping at an address of the kernel's choice disturbs no other.
        match unsafe { libc::mmap(ptr::null_mut(), 4 * words, access, kind, file.as_raw_fd(), 0) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            start => Ok(Self { start: start.cast(), words }),
        }
    }

    #[inline]
    pub fn words(&self) -> &[AtomicU32] {
        // SAFETY: the mapping is aligned and lasts as long as `self`, and the seal keeps the file as long as it.
        unsafe { slice::from_raw_parts(self.start, self.words) }
    }
}

impl Drop for SharedMemory {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `of` made, and nothing borrows it any more.
        unsafe { libc::munmap(self.start.cast_mut().cast(), 4 * self.words) };
    }
}
