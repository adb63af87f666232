//! A tap that is taken over as it is found.
//!
//! DPDK's driver sets a tap's MTU and MAC address each time that it opens one. That erases permanent neighbours, and
//! lowers the MTU of what is stacked on the tap for good.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::process::{Command, Stdio};

use netlink_packet_route::link::LinkAttribute;

use crate::sys::{self, Tun};
use crate::{Interface, leftover};

/// How many of the router's frames can wait to be read, unless the operator has chosen. Linux answers a scan of a
/// connected subnet with errors in bursts of thousands, and a full queue drops BFD with them. Newer kernels
/// allow no more than this.
const QUEUE_LENGTH: u32 = 32_767;
const KERNELS_QUEUE_LENGTH: u32 = 1000;
/// How long a tap keeps its carrier after a planned stop.
const LINGER_SECONDS: &str = "2";

pub struct TapSettings<'a> {
    pub name: &'a str,
    /// `None` leaves the tap's own.
    pub mac: Option<[u8; 6]>,
    /// `None` leaves the tap's own.
    pub mtu: Option<u32>,
    /// The configuration file, with which a new tap is marked.
    pub owner: &'a str,
}

/// One queue of a tap. A new tap goes with it, unless it is told to [persist](Self::persist).
pub struct Tap {
    queue: OwnedFd,
    /// As it was set up.
    pub interface: Interface,
}

impl Tap {
    /// Creates the tap if need be, changes only what differs from `settings`, and sets it up.
    pub fn open(settings: &TapSettings<'_>) -> io::Result<Self> {
        let TapSettings { name, mac, mtu, owner } = *settings;
        let is_new = Interface::named(name).is_none();
        let queue = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
        let attach = |is_multi_queue| sys::tun(queue.as_fd(), Tun::Attach { name, is_multi_queue });
        attach(true).or_else(|_| attach(false))?;

        let found = Interface::named(name).ok_or(io::ErrorKind::NotFound)?;
        let changes = [
            is_new.then(|| LinkAttribute::IfAlias(leftover::tap_alias(owner))),
            // udev would replace a random address that has never been set.
            Some(mac.unwrap_or(found.mac))
                .filter(|mac| is_new || *mac != found.mac)
                .map(|mac| LinkAttribute::Address(mac.into())),
            mtu.filter(|mtu| *mtu != found.mtu).map(LinkAttribute::Mtu),
            (found.tx_queue_len == KERNELS_QUEUE_LENGTH).then_some(LinkAttribute::TxQueueLen(QUEUE_LENGTH)),
        ];
        changes.into_iter().flatten().try_for_each(|change| found.set(change))?;
        found.set_up(true)?;
        Ok(Self { queue: queue.into(), interface: Interface::at(found.index)? })
    }

    /// Each read is one frame from the kernel, and each write one to it. Neither blocks.
    pub fn queue(&self) -> BorrowedFd<'_> {
        self.queue.as_fd()
    }

    pub fn carrier(&self) -> io::Result<Carrier> {
        Ok(Carrier(vec![self.queue.try_clone()?]))
    }

    /// Makes the tap outlast this process.
    pub fn persist(&self) -> io::Result<()> {
        sys::tun(self.queue(), Tun::Persist)
    }

    /// Keeps the carrier on for a moment after this process, so that the router does not notice a restart. Without
    /// a carrier Linux forgets its neighbours, and routing daemons end their sessions at once.
    ///
    /// A tap has a carrier only while some process has it open, so a `sleep` is left holding it.
    pub fn linger(&self) -> io::Result<()> {
        sys::tun(self.queue(), Tun::Suspend)?;
        sys::keep_descriptors_from_children()?;
        let mut sleep = Command::new("sleep");
        sleep.arg(LINGER_SECONDS).stdin(self.queue.try_clone()?).stdout(Stdio::null()).stderr(Stdio::null());
        sleep.spawn().map(drop)
    }
}

/// Switches a tap's carrier. Setting the tap down instead would make Linux forget its IPv6 addresses and its routes.
///
/// It holds descriptors, which unlike a name keep working when the tap moves to another namespace.
pub struct Carrier(Vec<OwnedFd>);

impl Carrier {
    /// Copies the descriptors that a driver in this process holds on the tap `name`.
    pub fn borrow(name: &str) -> io::Result<Self> {
        let is_the_tap = |fd: &RawFd| {
            let info = fs::read_to_string(format!("/proc/self/fdinfo/{fd}")).unwrap_or_default();
            info.lines().any(|line| line.strip_prefix("iff:").is_some_and(|iff| iff.trim() == name))
        };
        let open = fs::read_dir("/proc/self/fd")?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        let taps: Vec<RawFd> = open.filter(is_the_tap).collect();
        taps.into_iter().map(sys::duplicate).collect::<io::Result<_>>().map(Self)
    }

    /// Whether the tap was deleted, in whichever namespace it was.
    pub fn is_gone(&self) -> bool {
        let is_orphan = |fd: &OwnedFd| {
            sys::tun(fd.as_fd(), Tun::Probe).is_err_and(|error| error.raw_os_error() == Some(libc::EBADFD))
        };
        !self.0.is_empty() && self.0.iter().all(is_orphan)
    }

    pub fn set(&self, on: bool) -> io::Result<()> {
        // DPDK's driver also keeps a suspended descriptor, which refuses.
        let accepts = |fd: &OwnedFd| sys::tun(fd.as_fd(), Tun::Carrier(on)).is_ok();
        if self.0.iter().any(accepts) { Ok(()) } else { Err(io::ErrorKind::Unsupported.into()) }
    }
}
