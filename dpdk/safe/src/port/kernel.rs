//! The kernel's own counts of what it lost on the way to a driver.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::{FromRawFd, RawFd};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Family {
    Packet,
    Xdp,
}

/// A socket that a driver owns, and keeps open for as long as its port runs.
pub(super) struct DriverSocket {
    fd: RawFd,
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

fn option<const N: usize>(fd: RawFd, level: i32, name: i32) -> Option<[u8; N]> {
    let (mut value, mut length) = ([0; N], N as libc::socklen_t);
    // SAFETY: writes at most `length` bytes, whatever `fd` is.
    (unsafe { libc::getsockopt(fd, level, name, value.as_mut_ptr().cast(), &raw mut length) } == 0).then_some(value)
}

/// One of an array of 64-bit counters.
fn counter(bytes: &[u8], index: usize) -> Option<u64> {
    bytes.as_chunks().0.get(index).copied().map(u64::from_ne_bytes)
}

/// Which of an interface's counters are a port's loss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Loss {
    /// The card had no room, before any socket.
    InTheNic,
    /// A tap's queue was full. To the kernel that is a failure to send.
    TowardTheReader,
}

impl Loss {
    /// From a `struct rtnl_link_stats64`.
    fn among(self, statistics: &[u8]) -> Option<u64> {
        const TX_DROPPED: usize = 7;
        const RX_FIFO_ERRORS: usize = 14;
        const RX_MISSED_ERRORS: usize = 15;
        match self {
            // Cards use either name, and some use both for one frame. `rx_dropped` can repeat a socket's drops.
            Self::InTheNic => counter(statistics, RX_FIFO_ERRORS).max(counter(statistics, RX_MISSED_ERRORS)),
            Self::TowardTheReader => counter(statistics, TX_DROPPED),
        }
    }
}

/// An interface's loss since this was made. It asks by netlink, as /sys may show another namespace's interfaces.
pub(super) struct InterfaceCounter {
    netlink: File,
    index: u32,
    loss: Loss,
    last: u64,
    count: u64,
}

impl InterfaceCounter {
    pub(super) fn new(index: u32, loss: Loss) -> Option<Self> {
        let kind = libc::SOCK_RAW | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
        // SAFETY: the call takes no memory, and a new descriptor has no other owner.
        let netlink = unsafe {
            let fd = libc::socket(libc::AF_NETLINK, kind, libc::NETLINK_ROUTE);
            (fd >= 0).then(|| File::from_raw_fd(fd))?
        };
        let mut counter = Self { netlink, index, loss, last: 0, count: 0 };
        counter.last = counter.read()?;
        Some(counter)
    }

    pub(super) fn count(&mut self) -> u64 {
        if let Some(now) = self.read() {
            // A card's reset can take its counters back to zero.
            self.count += now.saturating_sub(std::mem::replace(&mut self.last, now));
        }
        self.count
    }

    fn read(&mut self) -> Option<u64> {
        /// A netlink header and a `struct if_stats_msg`, with which the answer begins too.
        const REQUEST: usize = 28;
        const ATTRIBUTE_HEADER: usize = 4;
        const LINK_64_ONLY: u32 = 1;
        let request = [
            &(REQUEST as u32).to_ne_bytes()[..],
            &libc::RTM_GETSTATS.to_ne_bytes(),
            &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
            &[0; 12],
            &self.index.to_ne_bytes(),
            &LINK_64_ONLY.to_ne_bytes(),
        ];
        self.netlink.write_all(&request.concat()).ok()?;
        let mut answer = [0; 1024];
        let length = self.netlink.read(&mut answer).ok()?;
        let is_statistics = answer[4..6] == libc::RTM_NEWSTATS.to_ne_bytes();
        self.loss.among(answer.get(REQUEST + ATTRIBUTE_HEADER..length).filter(|_| is_statistics)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_that_a_card_counts_under_two_names_is_counted_once() {
        let statistics = |rx_dropped: u64, fifo, missed| {
            let mut counters = [0; 24];
            (counters[6], counters[14], counters[15]) = (rx_dropped, fifo, missed);
            counters.map(u64::to_ne_bytes).concat()
        };
        let lost = |statistics: Vec<u8>| Loss::InTheNic.among(&statistics);
        assert_eq!([statistics(9, 5, 5), statistics(9, 5, 0), statistics(9, 0, 5)].map(lost), [Some(5); 3]);
    }
}
