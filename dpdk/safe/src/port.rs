mod kernel;
mod missed;
mod pump;
mod queues;

use std::ffi::{CStr, CString};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use dpdk_sys as sys;

use self::kernel::DriverSocket;
use self::missed::Missed;
use self::pump::Pump;
use self::queues::Queue;
pub use self::queues::{Queues, RxQueue, TxQueue};
use crate::eal::control;
use crate::{Eal, Error, Mempool, Socket};

/// The ports that have an owner.
static OWNED: Mutex<Vec<u16>> = Mutex::new(Vec::new());

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct PortInfo {
    pub socket: Socket,
    pub max_rx_queues: u16,
    pub max_tx_queues: u16,
    pub max_mtu: u16,
    pub mac: [u8; 6],
    /// It can spread frames over its queues by their IP addresses.
    pub hashes_addresses: bool,
    /// It offers to send chained mbufs, if asked to by [`Chains`].
    pub sends_chains: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct PortSettings {
    pub rx_queues: u16,
    pub tx_queues: u16,
    pub rx_descriptors: u16,
    pub tx_descriptors: u16,
    pub mtu: u16,
}

/// Whether a port is asked to handle frames of several mbufs. Either costs some drivers their vector paths.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Chains {
    pub receives: bool,
    pub sends: bool,
}

impl Chains {
    pub fn new(receives: bool, sends: bool) -> Self {
        Self { receives, sends }
    }
}

/// What the device lost on its own side.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct PortStats {
    /// Frames lost for want of room before they were polled, wherever the driver or the kernel counts them.
    pub rx_missed: u64,
    pub rx_errors: u64,
    pub rx_no_mbuf: u64,
    pub tx_errors: u64,
}

/// A port that is not started yet. Dropping it closes the port.
pub struct Device {
    id: u16,
    driver: String,
    interfaces: Vec<String>,
    sockets: Vec<DriverSocket>,
    is_held_down: AtomicBool,
}

impl Device {
    /// Probes a device by its DPDK device string, unless the EAL has already.
    pub fn open(_: Eal, devargs: &str) -> Result<Self, Error> {
        const ACTION: &str = "open the device";
        let c_string = |text: &str| CString::new(text).map_err(|_| Error::new(ACTION, libc::EINVAL));
        let (interfaces, mut sockets) = (missed::interfaces_in(devargs), Vec::new());
        let (name, devargs) = (c_string(devargs.split(',').next().unwrap_or_default())?, c_string(devargs)?);
        control(|| {
            // SAFETY: the EAL is running, and both calls only read their string.
            let id = unsafe {
                if sys::hg_port_find(name.as_ptr()) < 0 {
                    DriverSocket::opened_by(&mut sockets, || Error::check(ACTION, sys::hg_probe(devargs.as_ptr())))?;
                }
                Error::check(ACTION, sys::hg_port_find(name.as_ptr()))? as u16
            };
            let mut owned = OWNED.lock().unwrap_or_else(PoisonError::into_inner);
            if owned.contains(&id) {
                return Err(Error::new(ACTION, libc::EBUSY));
            }
            owned.push(id);
            // SAFETY: the port is open, and the result is a string that lasts for ever.
            let driver = unsafe { CStr::from_ptr(sys::hg_port_driver(id)) }.to_string_lossy().into_owned();
            Ok(Self { id, driver, interfaces, sockets, is_held_down: AtomicBool::new(false) })
        })
    }

    pub fn info(&self) -> Result<PortInfo, Error> {
        let mut info = sys::hg_port_info::default();
        // SAFETY: the port is open, and `info` is writable.
        control(|| unsafe { Error::check("describe the device", sys::hg_port_info(self.id, &raw mut info)) })?;
        let sys::hg_port_info { socket, max_rx_queues, max_tx_queues, max_mtu, mac, hashes_addresses, sends_chains } =
            info;
        Ok(PortInfo {
            socket: Socket(socket),
            max_rx_queues,
            max_tx_queues,
            max_mtu,
            mac,
            hashes_addresses,
            sends_chains,
        })
    }

    /// DPDK's name for its driver, such as "net_ixgbe".
    pub fn driver(&self) -> &str {
        &self.driver
    }

    /// Its firmware's version, in the driver's own form.
    pub fn firmware(&self) -> Option<String> {
        let mut version = [0u8; 128];
        // SAFETY: the port is open, and the call writes no more than that length.
        let result = control(|| unsafe { sys::hg_port_firmware(self.id, version.as_mut_ptr().cast(), version.len()) });
        Some(CStr::from_bytes_until_nul(&version).ok().filter(|_| result == 0)?.to_string_lossy().into_owned())
    }

    /// Starts the port, receiving into `pool`. This is the only source of its queues.
    pub fn start_with(
        mut self,
        settings: PortSettings,
        chains: Chains,
        pool: Mempool,
    ) -> Result<(Port, Queues), Error> {
        let PortSettings { rx_queues, tx_queues, rx_descriptors, tx_descriptors, mtu } = settings;
        let mut sockets = std::mem::take(&mut self.sockets);
        // SAFETY: the port is open and stopped, and the pool lasts for ever.
        let start = || unsafe {
            let configured =
                sys::hg_port_configure_chains(self.id, rx_queues, tx_queues, mtu, chains.receives, chains.sends);
            Error::check("configure the device", configured)?;
            let queues = sys::hg_port_setup_queues(self.id, rx_descriptors, tx_descriptors, pool.0.as_ptr());
            Error::check("set up the device's queues", queues)?;
            Error::check("start the device", sys::rte_eth_dev_start(self.id))
        };
        control(|| DriverSocket::opened_by(&mut sockets, start))?;
        let device = Arc::new(self);
        let pump = |index| Pump::new(&device.driver, &sockets, index);
        let queues = Queues {
            rx: (0..rx_queues).map(|index| Queue::new(&device, index).receiving(pool)).collect(),
            tx: (0..tx_queues).map(|index| Queue::new(&device, index).sending(pump(index))).collect(),
        };
        let missed = control(|| Missed::new(device.id, &device.driver, rx_queues, sockets, &device.interfaces));
        Ok((Port(device, Mutex::new(Counts { own: sys::hg_port_stats::default(), missed })), queues))
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        control(|| {
            // SAFETY: each queue keeps the device alive, so none is left to use it.
            unsafe {
                sys::rte_eth_dev_stop(self.id);
                // Stopping puts ice's link back as the driver found it.
                if *self.is_held_down.get_mut() {
                    sys::rte_eth_dev_set_link_down(self.id);
                }
                sys::rte_eth_dev_close(self.id);
            }
            OWNED.lock().unwrap_or_else(PoisonError::into_inner).retain(|id| *id != self.id);
        });
    }
}

/// A running port. It closes once this and all its queues are dropped.
pub struct Port(Arc<Device>, Mutex<Counts>);

struct Counts {
    /// The driver's last answer.
    own: sys::hg_port_stats,
    missed: Missed,
}

impl Port {
    pub(crate) fn id(&self) -> u16 {
        self.0.id
    }

    pub fn receive_everything(&self) -> Result<(), Error> {
        // SAFETY: the port is open.
        control(|| unsafe {
            // Promiscuous does not include multicast on every driver, and those that lack this call need none.
            sys::rte_eth_allmulticast_enable(self.0.id);
            Error::check("make the port promiscuous", sys::rte_eth_promiscuous_enable(self.0.id))
        })
        .map(drop)
    }

    /// Turns pause frames off both ways, if the driver says that they are on or `even_if_off`. A pause holds up
    /// every class of frame alike. The link may be negotiated again.
    pub fn stop_pausing(&self, even_if_off: bool) -> Result<(), Error> {
        // SAFETY: the port is open.
        control(|| Error::check("turn pause frames off", unsafe { sys::hg_port_stop_pausing(self.0.id, even_if_off) }))
            .map(drop)
    }

    pub fn stats(&self) -> PortStats {
        let Counts { own, missed } = &mut *self.1.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the port is open, and `own` is writable. A driver that cannot answer leaves it as it was.
        control(|| unsafe { sys::hg_port_stats(self.0.id, own) });
        let sys::hg_port_stats { rx_missed, rx_errors, rx_no_mbuf, tx_errors } = *own;
        PortStats { rx_missed: rx_missed + control(|| missed.count()), rx_errors, rx_no_mbuf, tx_errors }
    }

    /// A driver that cannot tell counts as up.
    pub fn is_up(&self) -> bool {
        // SAFETY: the port is open.
        control(|| unsafe { sys::hg_port_link(self.0.id) }) != 0
    }

    pub fn set_up(&self, up: bool) -> Result<(), Error> {
        let set = if up { sys::rte_eth_dev_set_link_up } else { sys::rte_eth_dev_set_link_down };
        // SAFETY: the port is open.
        control(|| Error::check("set the link state", unsafe { set(self.0.id) }))?;
        self.0.is_held_down.store(!up, Ordering::Relaxed);
        Ok(())
    }
}
