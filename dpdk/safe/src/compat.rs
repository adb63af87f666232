//! Items of earlier releases that hopguard itself has no use for.

use hopguard_netdev as netdev;
use hopguard_packet::BURST;

use crate::mbuf::hand_out;
use crate::{
    BurstScanner, Chains, Device, Eal, Error, Layout, Mbuf, Mempool, Port, PortSettings, Queues, RxQueue, Socket,
    free_all,
};

#[deprecated(since = "0.2.0", note = "renamed to `BurstScanner`")]
pub type Survey = BurstScanner;

/// Empties `burst`. The mbufs at the positions in `hands[n]` are appended to `piles[n]` in order, and the
/// rest are freed. A position that two hands name goes to the first.
#[inline]
pub fn deal<const N: usize>(burst: &mut Vec<Mbuf>, hands: [u64; N], piles: &mut [Vec<Mbuf>; N]) {
    burst.truncate(BURST);
    hand_out(burst, hands, piles);
    free_all(burst);
}

impl Mempool {
    /// `count` buffers of `room` bytes each.
    pub fn new(eal: Eal, count: usize, room: u16, layout: Layout, socket: Socket) -> Result<Self, Error> {
        Self::new_in(eal, count, room, layout, socket, None)
    }
}

impl Device {
    /// Starts the port as [`Device::start_with`] does, with chains both ways at an MTU above 1500.
    pub fn start(self, settings: PortSettings, pool: Mempool) -> Result<(Port, Queues), Error> {
        let is_jumbo = settings.mtu > 1500;
        self.start_with(settings, Chains::new(is_jumbo, is_jumbo), pool)
    }
}

impl RxQueue {
    /// Whether more than `count` frames are waiting, if the driver can tell. Most NICs' can, but mlx5 and
    /// bnxt may walk the ring to find out, so do not ask for every burst.
    #[deprecated(since = "0.2.0", note = "a full burst from `receive` shows a backlog on every driver")]
    pub fn has_waiting(&mut self, count: u16) -> Option<bool> {
        let (port, queue) = self.numbers()?;
        // SAFETY: the queue is running and only `self` polls it. The driver checks `count` against its ring.
        let answer = unsafe { dpdk_sys::hg_rx_has(port, queue, count) };
        (answer >= 0).then_some(answer != 0)
    }
}

/// A kernel interface's queues, as `ethtool -l` shows them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Channels {
    /// Those that only receive.
    pub rx: u32,
    /// Those that only send.
    pub tx: u32,
    pub combined: u32,
    /// Zero on a card that has only the other two kinds.
    pub max_combined: u32,
}

impl Channels {
    /// `None` if there is no such interface, or its driver does not say.
    pub fn of(interface: &str) -> Option<Self> {
        let netdev::Channels { rx, tx, combined, max_combined } = netdev::Channels::of(interface)?;
        Some(Self { rx, tx, combined, max_combined })
    }
}

/// A kernel interface's present state, and a tap's carrier.
pub mod interface {
    use std::io;

    use super::netdev;
    use crate::Port;

    /// A kernel interface as it is now.
    #[derive(Clone, Copy, Debug)]
    #[non_exhaustive]
    pub struct Interface {
        pub mac: [u8; 6],
        pub mtu: u32,
        /// It is set up, whether or not it has a carrier.
        pub up: bool,
        /// It is set up, and has a carrier.
        pub running: bool,
        /// Its hardware takes the VLAN tag off a frame, before XDP can see it.
        pub strips_vlan: bool,
    }

    impl Interface {
        /// `None` if this network namespace has no such interface.
        pub fn named(name: &str) -> Option<Self> {
            let netdev::Interface { mac, mtu, is_up, is_running, .. } = netdev::Interface::named(name)?;
            Some(Self { mac, mtu, up: is_up, running: is_running, strips_vlan: netdev::strips_vlan(name) })
        }
    }

    /// Switches a tap's carrier.
    pub struct Carrier(netdev::Carrier);

    impl Carrier {
        /// Borrows the descriptors that the driver of `_port` holds on the tap `name`.
        pub fn of(_port: &Port, name: &str) -> io::Result<Self> {
            netdev::Carrier::borrow(name).map(Self)
        }

        /// Whether the tap was deleted, in whichever namespace it was.
        pub fn is_gone(&self) -> bool {
            self.0.is_gone()
        }

        pub fn set(&self, on: bool) -> io::Result<()> {
            self.0.set(on)
        }
    }

    /// A kernel interface, known by its index: a new interface of the same name is another one.
    pub struct Netdev(netdev::Interface);

    impl Netdev {
        pub fn open(name: &str) -> io::Result<Self> {
            netdev::Interface::named(name).map(Self).ok_or_else(|| io::Error::from_raw_os_error(libc::ENODEV))
        }

        /// Whether it was deleted, or moved to another namespace.
        pub fn is_gone(&self) -> bool {
            self.0.is_gone()
        }

        /// Whether it is up, and has a carrier.
        pub fn is_running(&self) -> bool {
            self.0.now().is_ok_and(|now| now.is_running)
        }

        /// Needs `CAP_NET_ADMIN` even if nothing changes.
        pub fn set_up(&self, up: bool) -> io::Result<()> {
            self.0.set_up(up)
        }

        /// Whether it has an IP address, other than the link-local one that the kernel makes by itself.
        pub fn has_addresses(&self) -> io::Result<bool> {
            self.0.now()?.has_addresses()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Channels;
    use super::interface::{Interface, Netdev};

    #[test]
    fn the_released_items_read_the_loopback_interface() {
        let (shown, netdev) = (Interface::named("lo").unwrap(), Netdev::open("lo").unwrap());
        assert!(shown.mtu >= 1280 && shown.mac == [0; 6] && !shown.strips_vlan && !netdev.is_gone());
        assert_eq!([netdev.is_running(), netdev.has_addresses().unwrap()], [shown.running, shown.up]);
        assert!(Interface::named("no-such").is_none() && Netdev::open("no-such").is_err());
        assert_eq!(Channels::of("lo"), None);
    }
}
