//! A kernel interface that a port is bound to.

use std::ffi::CStr;
use std::io;
use std::net::Ipv6Addr;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use crate::ifindex::index_of;

/// It is known by its index, as the port knows it: a new interface of the same name is another one.
pub struct Netdev {
    socket: UnixDatagram,
    index: libc::c_int,
}

impl Netdev {
    pub fn open(name: &str) -> io::Result<Self> {
        Ok(Self { index: index_of(name)? as libc::c_int, socket: UnixDatagram::unbound()? })
    }

    /// It was deleted, or moved to another namespace.
    pub fn is_gone(&self) -> bool {
        self.request().is_err_and(|error| error.raw_os_error() == Some(libc::ENODEV))
    }

    /// Up, and with a carrier.
    pub fn is_running(&self) -> bool {
        self.flags().is_ok_and(|(_, flags)| flags & libc::IFF_RUNNING as libc::c_short != 0)
    }

    /// As `ip link set` does. It needs `CAP_NET_ADMIN` even if nothing changes.
    pub fn set_up(&self, up: bool) -> io::Result<()> {
        const UP: libc::c_short = libc::IFF_UP as libc::c_short;
        let (mut request, flags) = self.flags()?;
        request.ifr_ifru.ifru_flags = if up { flags | UP } else { flags & !UP };
        self.ask(libc::SIOCSIFFLAGS, &mut request)
    }

    /// Whether it has an IP address, other than the link-local one that the kernel makes by itself.
    pub fn has_addresses(&self) -> io::Result<bool> {
        let request = self.request()?;
        // SAFETY: the kernel ends the name with a zero. The list and all that it points to are valid until it is
        // freed, and an address is as long as its family says.
        unsafe {
            let (name, mut list) = (CStr::from_ptr(request.ifr_name.as_ptr()).to_bytes(), std::ptr::null_mut());
            if libc::getifaddrs(&raw mut list) != 0 {
                return Err(io::Error::last_os_error());
            }
            let found = std::iter::successors(list.as_ref(), |entry| entry.ifa_next.as_ref())
                // An IPv4 address may have a label, as in "eth0:1".
                .filter(|entry| {
                    CStr::from_ptr(entry.ifa_name).to_bytes().split(|byte| *byte == b':').next() == Some(name)
                })
                .any(|entry| match entry.ifa_addr.as_ref().map(|address| address.sa_family.into()) {
                    Some(libc::AF_INET) => true,
                    Some(libc::AF_INET6) => {
                        let address = entry.ifa_addr.cast::<libc::sockaddr_in6>().read_unaligned().sin6_addr;
                        !Ipv6Addr::from(address.s6_addr).is_unicast_link_local()
                    }
                    _ => false,
                });
            libc::freeifaddrs(list);
            Ok(found)
        }
    }

    fn flags(&self) -> io::Result<(libc::ifreq, libc::c_short)> {
        let mut request = self.request()?;
        self.ask(libc::SIOCGIFFLAGS, &mut request)?;
        // SAFETY: the request has filled this member.
        Ok((request, unsafe { request.ifr_ifru.ifru_flags }))
    }

    /// A request that holds the interface's present name.
    fn request(&self) -> io::Result<libc::ifreq> {
        // SAFETY: all zeros is a valid `ifreq`.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        request.ifr_ifru.ifru_ifindex = self.index;
        self.ask(libc::SIOCGIFNAME, &mut request).map(|()| request)
    }

    fn ask(&self, what: libc::c_ulong, request: &mut libc::ifreq) -> io::Result<()> {
        // SAFETY: each request of this file reads and writes only within the `ifreq`.
        match unsafe { libc::ioctl(self.socket.as_raw_fd(), what as _, &raw mut *request) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}
