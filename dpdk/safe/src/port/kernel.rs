//! The sockets that a driver has opened, and what the kernel lost on the way to them.

use std::fs;
use std::os::fd::RawFd;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Family {
    Packet,
    Xdp,
}

/// A socket that a driver owns, and keeps open for as long as its port runs.
pub(super) struct DriverSocket {
    pub(super) fd: RawFd,
    pub(super) family: Family,
    drops: u64,
}

impl DriverSocket {
    /// Runs `call`, and adds the sockets that it left open to `sockets`. DPDK has no way to ask for them.
    pub(super) fn opened_by<T>(sockets: &mut Vec<Self>, call: impl FnOnce() -> T) -> T {
        let before = Self::all();
        let result = call();
        sockets.extend(Self::all().into_iter().filter(|new| before.iter().all(|old| old.fd != new.fd)));
        result
    }

    fn all() -> Vec<Self> {
        let socket = |entry: fs::DirEntry| {
            let fd = entry.file_name().to_str()?.parse().ok()?;
            let family = match i32::from_ne_bytes(option(fd, libc::SOL_SOCKET, libc::SO_DOMAIN)?) {
                libc::AF_PACKET => Family::Packet,
                libc::AF_XDP => Family::Xdp,
                _ => return None,
            };
            Some(Self { fd, family, drops: 0 })
        };
        fs::read_dir("/proc/self/fd").into_iter().flatten().flatten().filter_map(socket).collect()
    }

    /// The frames that found its ring full, less any that the driver reports.
    pub(super) fn drops(&mut self) -> u64 {
        match self.family {
            // `tp_drops`. Reading clears it, so where the driver reads it too, as from 25.03, only one of us sees a drop.
            Family::Packet => {
                if let Some([_, _, _, _, drops @ ..]) = option::<8>(self.fd, libc::SOL_PACKET, libc::PACKET_STATISTICS)
                {
                    self.drops += u64::from(u32::from_ne_bytes(drops));
                }
            }
            // `rx_ring_full`. The driver reports `rx_dropped`, which is every other cause.
            Family::Xdp => {
                let statistics = option::<48>(self.fd, libc::SOL_XDP, libc::XDP_STATISTICS);
                self.drops = statistics.and_then(|bytes| counter(&bytes, 3)).unwrap_or(self.drops);
            }
        }
        self.drops
    }
}

pub(super) fn option<const N: usize>(fd: RawFd, level: i32, name: i32) -> Option<[u8; N]> {
    let (mut value, mut length) = ([0; N], N as libc::socklen_t);
    // SAFETY: writes at most `length` bytes, whatever `fd` is.
    (unsafe { libc::getsockopt(fd, level, name, value.as_mut_ptr().cast(), &raw mut length) } == 0).then_some(value)
}

/// One of an array of 64-bit counters.
fn counter(bytes: &[u8], index: usize) -> Option<u64> {
    bytes.as_chunks().0.get(index).copied().map(u64::from_ne_bytes)
}
