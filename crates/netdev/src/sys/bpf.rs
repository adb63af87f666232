//! The few commands of bpf(2) that the cut needs.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use libc::c_long;

use super::{check, own};

#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Instruction {
    pub(crate) code: u8,
    /// The source register in the high half, and the destination in the low.
    pub(crate) registers: u8,
    pub(crate) offset: i16,
    pub(crate) immediate: i32,
}

/// # Safety
/// `attributes` is the start of that command's part of `union bpf_attr`, and its addresses are valid.
unsafe fn bpf<T>(command: c_long, attributes: &T) -> c_long {
    // SAFETY: the caller's promise. These commands write nothing back.
    unsafe { libc::syscall(libc::SYS_bpf, command, std::ptr::from_ref(attributes), size_of::<T>()) }
}

/// A map whose entry 0 names an interface. The kernel removes the entry when the interface goes.
pub(crate) fn device_map(index: u32) -> io::Result<OwnedFd> {
    const MAP_CREATE: c_long = 0;
    const MAP_UPDATE_ELEM: c_long = 2;
    const DEVMAP: u32 = 14;
    #[repr(C)]
    struct Create {
        kind: u32,
        key_size: u32,
        value_size: u32,
        entries: u32,
    }
    #[repr(C)]
    struct Update {
        map: u32,
        padding: u32,
        key: u64,
        value: u64,
    }
    let key = 0_u32;
    // SAFETY: the first command returns a new descriptor. The key and the value have the sizes that it was given.
    unsafe {
        let map = own(bpf(MAP_CREATE, &Create { kind: DEVMAP, key_size: 4, value_size: 4, entries: 1 }))?;
        let (key, value) = (&raw const key as u64, &raw const index as u64);
        check(bpf(MAP_UPDATE_ELEM, &Update { map: map.as_raw_fd() as u32, padding: 0, key, value }))?;
        Ok(map)
    }
}

/// Loads a program for tc.
pub(crate) fn classifier(program: &[Instruction]) -> io::Result<OwnedFd> {
    const PROG_LOAD: c_long = 5;
    const SCHED_CLS: u32 = 3;
    #[repr(C)]
    struct Load {
        kind: u32,
        length: u32,
        program: u64,
        licence: u64,
    }
    let (length, licence) = (program.len() as u32, c"MIT".as_ptr() as u64);
    // SAFETY: the kernel reads `length` instructions and a string, and returns a new descriptor.
    unsafe { own(bpf(PROG_LOAD, &Load { kind: SCHED_CLS, length, program: program.as_ptr() as u64, licence })) }
}
