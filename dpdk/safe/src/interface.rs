//! What DPDK's drivers for kernel interfaces do not offer: an interface's present state, and a tap's
//! carrier.

mod netdev;

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixDatagram;
use std::{fs, io};

pub use self::netdev::Netdev;
use crate::Port;
use crate::eal::control;

/// A kernel interface as it is now.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Interface {
    pub mac: [u8; 6],
    pub mtu: u32,
    /// Administratively.
    pub up: bool,
    /// Up, and with a carrier.
    pub running: bool,
    /// Its hardware takes the VLAN tag off a frame, before XDP can see it.
    pub strips_vlan: bool,
}

impl Interface {
    /// `None` if this network namespace has no such interface.
    pub fn named(name: &str) -> Option<Self> {
        let socket = UnixDatagram::unbound().ok()?;
        // SAFETY: all zeros is a valid `ifreq`, and the name leaves its last byte zero. Each request
        // writes within it or `offloads`, and fills the member that is read next.
        unsafe {
            let mut request: libc::ifreq = std::mem::zeroed();
            for (to, from) in request.ifr_name.iter_mut().take(libc::IFNAMSIZ - 1).zip(name.bytes()) {
                *to = from as libc::c_char;
            }
            // ETHTOOL_GFLAGS, which answers in the second word with ETH_FLAG_RXVLAN among others.
            let mut offloads: [u32; 2] = [0x25, 0];
            request.ifr_ifru.ifru_data = offloads.as_mut_ptr().cast();
            libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request);
            let strips_vlan = offloads[1] & 1 << 8 != 0;
            let mut ask =
                |what| (libc::ioctl(socket.as_raw_fd(), what, &raw mut request) == 0).then_some(request.ifr_ifru);
            let address = ask(libc::SIOCGIFHWADDR as _)?.ifru_hwaddr.sa_data;
            let mtu = ask(libc::SIOCGIFMTU as _)?.ifru_mtu as u32;
            let flags = libc::c_int::from(ask(libc::SIOCGIFFLAGS as _)?.ifru_flags);
            let mac = std::array::from_fn(|at| address[at] as u8);
            Some(Self { mac, mtu, up: flags & libc::IFF_UP != 0, running: flags & libc::IFF_RUNNING != 0, strips_vlan })
        }
    }
}

/// Switches a tap's carrier. The driver's own way takes the interface down, and Linux then forgets
/// its IPv6 addresses and its routes.
pub struct Carrier(Vec<OwnedFd>);

impl Carrier {
    /// Borrows the descriptors that the driver of `_port` holds on the tap `name`. Unlike a name, they
    /// keep working when the tap moves to another namespace.
    pub fn of(_port: &Port, name: &str) -> io::Result<Self> {
        let is_the_tap = |fd: RawFd| {
            let info = fs::read_to_string(format!("/proc/self/fdinfo/{fd}")).unwrap_or_default();
            info.lines().any(|line| line.strip_prefix("iff:").is_some_and(|iff| iff.trim() == name))
        };
        control(|| {
            let open =
                fs::read_dir("/proc/self/fd")?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
            let taps: Vec<RawFd> = open.filter(|fd| is_the_tap(*fd)).collect();
            // SAFETY: duplicating touches no memory, and a duplicate is new, so it has no other owner.
            let duplicate = |fd| match unsafe { libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 0) } {
                ..0 => Err(io::Error::last_os_error()),
                // SAFETY: as above.
                copy => Ok(unsafe { OwnedFd::from_raw_fd(copy) }),
            };
            taps.into_iter().map(duplicate).collect::<io::Result<_>>().map(Self)
        })
    }

    /// The tap was deleted, in whichever namespace it was.
    pub fn is_gone(&self) -> bool {
        let is_orphan = |fd: &OwnedFd| {
            // SAFETY: all zeros is a valid `ifreq`, and the request writes only within it.
            let result = unsafe {
                let mut request: libc::ifreq = std::mem::zeroed();
                libc::ioctl(fd.as_raw_fd(), libc::TUNGETIFF as _, &raw mut request)
            };
            result != 0 && io::Error::last_os_error().raw_os_error() == Some(libc::EBADFD)
        };
        !self.0.is_empty() && self.0.iter().all(is_orphan)
    }

    pub fn set(&self, on: bool) -> io::Result<()> {
        let on = libc::c_int::from(on);
        // The driver also keeps a detached descriptor, which refuses.
        // SAFETY: the request reads one int.
        let accepts =
            |fd: &OwnedFd| unsafe { libc::ioctl(fd.as_raw_fd(), libc::TUNSETCARRIER as _, &raw const on) } == 0;
        if self.0.iter().any(accepts) { Ok(()) } else { Err(io::ErrorKind::Unsupported.into()) }
    }
}
