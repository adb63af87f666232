//! The kernel calls that no crate of ours wraps.

#![allow(unsafe_code)]

pub(crate) mod bpf;

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixDatagram;

use libc::{c_int, c_long};

fn check(result: impl Into<c_long>) -> io::Result<c_long> {
    Some(result.into()).filter(|result| *result >= 0).ok_or_else(io::Error::last_os_error)
}

/// # Safety
/// `result` is that of a call that returns a new descriptor.
unsafe fn own(result: impl Into<c_long>) -> io::Result<OwnedFd> {
    // SAFETY: a new descriptor has no other owner.
    check(result).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as RawFd) })
}

fn named(interface: &str) -> libc::ifreq {
    // SAFETY: all zeros is a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *to = from as libc::c_char;
    }
    request
}

pub(crate) enum Ethtool {
    Flags = 0x25,
    Channels = 0x3c,
}

/// Returns the words that follow the command in the answer.
pub(crate) fn ethtool(interface: &str, command: Ethtool) -> io::Result<[u32; 8]> {
    let (socket, mut request) = (UnixDatagram::unbound()?, named(interface));
    let mut words = [command as u32, 0, 0, 0, 0, 0, 0, 0, 0];
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the answer to either command is at most nine words.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) })?;
    let [_command, answer @ ..] = words;
    Ok(answer)
}

/// A request to a descriptor of `/dev/net/tun`.
pub(crate) enum Tun<'a> {
    /// Makes it a queue of the tap of this name, which is created if need be.
    Attach {
        name: &'a str,
        is_multi_queue: bool,
    },
    /// Stops its receiving. The tap keeps its carrier while the descriptor is open.
    Suspend,
    Persist,
    Carrier(bool),
    /// Fails with `EBADFD` once the tap is deleted.
    Probe,
}

pub(crate) fn tun(fd: BorrowedFd<'_>, request: Tun<'_>) -> io::Result<()> {
    let with_flags = |name, flags: c_int| {
        let mut request = named(name);
        request.ifr_ifru.ifru_flags = flags as libc::c_short;
        request
    };
    let fd = fd.as_raw_fd();
    // SAFETY: each request takes what it is given here, and stays within it: an `ifreq`, an int, or a plain number.
    let result = unsafe {
        match request {
            Tun::Attach { name, is_multi_queue } => {
                let queues = if is_multi_queue { libc::IFF_MULTI_QUEUE } else { 0 };
                libc::ioctl(fd, libc::TUNSETIFF as _, &mut with_flags(name, libc::IFF_TAP | libc::IFF_NO_PI | queues))
            }
            Tun::Suspend => libc::ioctl(fd, libc::TUNSETQUEUE as _, &mut with_flags("", libc::IFF_DETACH_QUEUE)),
            Tun::Persist => libc::ioctl(fd, libc::TUNSETPERSIST as _, 1 as c_long),
            Tun::Carrier(on) => libc::ioctl(fd, libc::TUNSETCARRIER as _, &c_int::from(on)),
            Tun::Probe => libc::ioctl(fd, libc::TUNGETIFF as _, &mut named("")),
        }
    };
    check(result).map(drop)
}

/// Copies a descriptor that a driver owns.
pub(crate) fn duplicate(fd: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: duplicating touches no memory, whatever `fd` is, and the duplicate is new.
    unsafe { own(libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 0)) }
}

/// Makes an interface promiscuous for as long as the result is open. Unlike the interface's own flag, that ends with
/// the process, however it ends.
pub fn receive_everything(index: u32) -> io::Result<OwnedFd> {
    let kind = libc::PACKET_MR_PROMISC as u16;
    let request = libc::packet_mreq { mr_ifindex: index as c_int, mr_type: kind, mr_alen: 0, mr_address: [0; 8] };
    // SAFETY: the socket is new, and the option reads `request` alone. With no protocol the socket receives nothing.
    unsafe {
        let socket = own(libc::socket(libc::AF_PACKET, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0))?;
        let (value, length) = ((&raw const request).cast(), size_of_val(&request) as libc::socklen_t);
        check(libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, value, length))?;
        Ok(socket)
    }
}

/// Marks every descriptor but the standard three to close when a program starts. Drivers do not mark theirs, and a
/// child that inherited one would keep the device from the next start.
pub fn keep_descriptors_from_children() -> io::Result<()> {
    for entry in std::fs::read_dir("/proc/self/fd")? {
        if let Some(fd @ 3..) = entry?.file_name().to_str().and_then(|name| name.parse().ok()) {
            // SAFETY: this touches no memory, and only fails if `fd` has been closed since.
            unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) };
        }
    }
    Ok(())
}
