//! DPDK's `rte_hash` over pairs of IPv4 addresses, for the benchmark to compare with.

use std::ptr::NonNull;

use dpdk_sys as sys;

use crate::eal::{control, unique_name};
use crate::{Eal, Error, Socket};

/// A source and a destination, as they lie in a header.
pub type Key = [u8; 8];

pub struct Hash(NonNull<sys::rte_hash>);

impl Hash {
    /// Keys get positions below `entries`.
    pub fn new(_: Eal, entries: u32, socket: Socket) -> Result<Self, Error> {
        control(|| {
            // SAFETY: the EAL is running, and it copies the name.
            let raw = unsafe { sys::hg_hash_create(unique_name().as_ptr(), entries, socket.0) };
            NonNull::new(raw).map(Self).ok_or_else(|| Error::last("make a hash table"))
        })
    }

    /// Returns the key's position.
    pub fn add(&mut self, key: &Key) -> Result<usize, Error> {
        // SAFETY: the table is valid and exclusively borrowed, and it copies a `Key`'s length.
        let position =
            control(|| Error::check("add a key", unsafe { sys::hg_hash_add(self.0.as_ptr(), key.as_ptr()) }));
        position.map(|position| position as usize)
    }

    /// Writes the position of each of the first 64 keys, or a negative number.
    #[inline]
    pub fn lookup_bulk(&self, keys: &[&Key], positions: &mut [i32]) {
        let count = keys.len().min(positions.len()).min(sys::HG_HASH_BULK as usize) as u32;
        if count != 0 {
            // SAFETY: a reference is a pointer, `count` is within DPDK's limit, and it writes so many positions
            // and nothing to `keys`.
            unsafe {
                sys::hg_hash_lookup(self.0.as_ptr(), keys.as_ptr().cast_mut().cast(), positions.as_mut_ptr(), count)
            };
        }
    }
}

impl Drop for Hash {
    fn drop(&mut self) {
        // SAFETY: the table is valid and not used again.
        control(|| unsafe { sys::hg_hash_free(self.0.as_ptr()) });
    }
}
