//! A tap that is taken over as it is found.
//!
//! DPDK's driver sets a tap's MTU and MAC address each time that it opens one. That erases permanent neighbours, and
//! lowers the MTU of what is stacked on the tap for good.

use std::fs::{self, File};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{io, thread};

use netlink_packet_route::link::LinkAttribute;

use crate::sys::{self, Tun};
use crate::{Interface, owner};

/// How many of the router's frames can wait to be read, unless the operator has chosen. Linux answers a scan of a
/// connected subnet with errors in bursts of thousands, and a full queue drops BFD with them. Newer kernels
/// allow no more than this.
const QUEUE_LENGTH: u32 = 32_767;
const KERNELS_QUEUE_LENGTH: u32 = 1000;
/// How long a tap keeps its carrier after a planned stop.
const LINGER: Duration = Duration::from_secs(2);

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
    /// As it was found or made.
    pub interface: Interface,
    /// Only such a tap can [linger](Self::linger).
    pub is_multi_queue: bool,
    /// What is left for [`Self::set_up`] to change.
    changes: Vec<LinkAttribute>,
}

impl Tap {
    /// Creates the tap if need be. One that exists is not changed yet.
    pub fn open(settings: &TapSettings<'_>) -> io::Result<Self> {
        let TapSettings { name, mac, mtu, owner } = *settings;
        let is_new = Interface::named(name).is_none();
        let queue = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
        let attach = |is_multi_queue| sys::tun(queue.as_fd(), Tun::Attach { name, is_multi_queue });
        let is_multi_queue = attach(true).map(|()| true).or_else(|_| attach(false).map(|()| false))?;

        let found = Interface::named(name).ok_or(io::ErrorKind::NotFound)?;
        let changes = [
            is_new.then(|| LinkAttribute::IfAlias(owner::tap_alias(owner))),
            mtu.filter(|mtu| *mtu != found.mtu).map(LinkAttribute::Mtu),
            // udev would replace a random address that has never been set.
            Some(mac.unwrap_or(found.mac))
                .filter(|mac| is_new || *mac != found.mac)
                .map(|mac| LinkAttribute::Address(mac.into())),
            (found.tx_queue_len == KERNELS_QUEUE_LENGTH).then_some(LinkAttribute::TxQueueLen(QUEUE_LENGTH)),
        ];
        let mut changes: Vec<_> = changes.into_iter().flatten().collect();
        if is_new {
            changes.drain(..).try_for_each(|change| found.set(change))?;
        }
        Ok(Self { queue: queue.into(), interface: found.now()?, is_multi_queue, changes })
    }

    /// Changes only what differs from its settings, and sets it up. Neither can be undone without loss, so this is for
    /// when a start can fail in no other way.
    pub fn set_up(&self) -> io::Result<()> {
        self.changes.iter().try_for_each(|change| self.interface.set(change.clone()))?;
        self.interface.set_up(true)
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
        sleep
            .arg(LINGER.as_secs().to_string())
            .stdin(self.queue.try_clone()?)
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        sleep.spawn().map(drop)
    }
}

/// Waits until none of `taps` [lingers](Tap::linger). A tap keeps its frame format while any process has it open, and
/// DPDK's driver does not notice that it has been refused its own.
pub fn wait_out_linger(taps: &[Interface]) {
    let lingers = |tap: &Interface| tap.tap_queues == 0 && tap.suspended_tap_queues != 0;
    let began = Instant::now();
    for tap in taps.iter().filter(|tap| lingers(tap)) {
        while tap.now().is_ok_and(|now| lingers(&now)) && began.elapsed() < 2 * LINGER {
            thread::sleep(Duration::from_millis(20));
        }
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
