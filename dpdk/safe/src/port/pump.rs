//! Makes the drivers for kernel sockets refuse frames, as a NIC does, when the interface under them is full.
//!
//! Left alone, af_xdp in copy mode repeats its system call until the interface has taken everything, and af_packet
//! fills a ring of thousands and then waits. Either stalls the thread that also delivers Trusted frames.

use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{fs, io};

use hopguard_packet::BURST;

use super::kernel::{DriverSocket, Family, option};

/// AF_XDP takes 32 frames in a call, and then says that it is busy, as it does when the interface is full.
const BUSY_CALLS: usize = BURST / 32 + 1;

/// It lives no longer than its queue, which keeps the driver's sockets open and their rings mapped.
pub(super) struct Pump {
    sockets: Vec<Outlet>,
    /// The kernel has not taken all that is in the rings.
    is_behind: bool,
}

struct Outlet {
    fd: RawFd,
    ring: Option<XdpRing>,
}

impl Pump {
    /// For the TX queue `index` of a port whose driver has opened `sockets`. `None` if it needs no pump.
    pub(super) fn new(driver: &str, sockets: &[DriverSocket], index: u16) -> Option<Self> {
        let of = |family| sockets.iter().filter(move |socket| socket.family == family).map(|socket| socket.fd);
        let sockets: Vec<Outlet> = match driver {
            "net_af_packet" => vec![Outlet { fd: of(Family::Packet).nth(index.into())?, ring: None }],
            // Which socket is this queue's shows only in which ring fills.
            "net_af_xdp" => {
                of(Family::Xdp).filter_map(|fd| Some(Outlet { fd, ring: Some(XdpRing::take(fd)?) })).collect()
            }
            _ => Vec::new(),
        };
        (!sockets.is_empty()).then_some(Self { sockets, is_behind: false })
    }

    /// Lets the driver `send` only if the kernel has taken all that came before. Returns how many it sent.
    pub(super) fn around(&mut self, send: impl FnOnce() -> usize) -> usize {
        if !self.catch_up() {
            return 0;
        }
        let sent = send();
        self.is_behind = true;
        self.catch_up();
        sent
    }

    /// Returns whether the rings are empty.
    pub(super) fn catch_up(&mut self) -> bool {
        self.is_behind = self.is_behind && !self.sockets.iter().all(Outlet::drain);
        !self.is_behind
    }
}

impl Outlet {
    /// Returns whether the kernel has taken everything.
    fn drain(&self) -> bool {
        let mut busy_calls = 0;
        for _ in 0..BURST + BUSY_CALLS {
            if self.ring.as_ref().is_some_and(XdpRing::is_empty) {
                return true;
            }
            // SAFETY: an empty message reads no memory.
            match unsafe { libc::send(self.fd, std::ptr::null(), 0, libc::MSG_DONTWAIT) } {
                0 => return true,
                1.. => {}
                _ => match io::Error::last_os_error().raw_os_error() {
                    // The interface has dropped one frame, and may take the next.
                    Some(libc::EBUSY) => {}
                    Some(libc::EAGAIN) if busy_calls + 1 < BUSY_CALLS => busy_calls += 1,
                    _ => return false,
                },
            }
        }
        false
    }
}

/// The TX ring of an AF_XDP socket, where the driver has mapped it.
struct XdpRing {
    producer: usize,
    consumer: usize,
}

impl XdpRing {
    /// Takes the waking of the kernel from the driver, which does it only while the ring's flag asks for that. In copy
    /// mode the kernel sets that flag once. `None` in zero-copy mode, where the driver does not wait.
    fn take(fd: RawFd) -> Option<Self> {
        let options = u32::from_ne_bytes(option(fd, libc::SOL_XDP, libc::XDP_OPTIONS)?);
        if options & libc::XDP_OPTIONS_ZEROCOPY != 0 {
            return None;
        }
        // A `struct xdp_mmap_offsets`: the producer, consumer, descriptors and flags of four rings, TX second.
        let offsets = option::<128>(fd, libc::SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
        let start = mapping(fd, libc::XDP_PGOFF_TX_RING as u64)?;
        let [producer, consumer, flags] =
            [4, 5, 7].map(|at| start + u64::from_ne_bytes(offsets.as_chunks().0[at]) as usize);
        // SAFETY: the kernel has said where the flags are in the mapping, and the port that owns it is running.
        unsafe { word(flags) }.fetch_and(!libc::XDP_RING_NEED_WAKEUP, Ordering::Relaxed);
        Some(Self { producer, consumer })
    }

    fn is_empty(&self) -> bool {
        // SAFETY: both are in the ring, which is mapped for as long as the pump lives.
        unsafe { word(self.producer).load(Ordering::Relaxed) == word(self.consumer).load(Ordering::Relaxed) }
    }
}

/// # Safety
/// `address` is that of an aligned word in a mapping that outlives the result.
unsafe fn word<'a>(address: usize) -> &'a AtomicU32 {
    // SAFETY: the caller's promise.
    unsafe { AtomicU32::from_ptr(std::ptr::with_exposed_provenance_mut(address)) }
}

/// Where this process has mapped the socket `fd` from `offset`.
fn mapping(fd: RawFd, offset: u64) -> Option<usize> {
    let socket = fs::read_link(format!("/proc/self/fd/{fd}")).ok()?;
    fs::read_to_string("/proc/self/maps").ok()?.lines().find_map(|line| {
        let [range, _access, from, _device, _inode, name] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return None;
        };
        let start = usize::from_str_radix(range.split_once('-')?.0, 16).ok();
        start.filter(|_| socket.as_os_str() == name && u64::from_str_radix(from, 16) == Ok(offset))
    })
}
