//! A running port: how its link is read and switched, and whether its device is still there.

use std::path::Path;
use std::sync::{Mutex, PoisonError};

use dpdk::{Condition, Port, PortStats};
use hopguard_config::Device;
use hopguard_netdev::{Carrier, Interface, Marker};

use super::relay::Switchable;
use super::{Handle, OpenPort, interfaces_of};
use crate::{Error, report};

/// How many checks a driver gets to recover its device in: a minute's.
const RECOVERY_CHECKS: u32 = 600;
const SHARED_WITH_HOST: &str = "this host has an IP address on it";

/// Who knows a port's link state. The drivers for kernel interfaces always say "up".
enum Line {
    /// A capture or the null device.
    None,
    Tap {
        name: String,
        carrier: Carrier,
    },
    Kernel(Interface),
    Driver,
}

impl Line {
    fn of(device: &Device, handle: &Handle) -> Result<Self, Error> {
        if let Some(name) = device.tap_name() {
            let carrier = handle.tap().map_or_else(|| Carrier::borrow(name), |tap| tap.carrier());
            return Ok(carrier.map_or(Self::None, |carrier| Self::Tap { name: name.into(), carrier }));
        }
        if device.uses("af_packet") || device.uses("af_xdp") {
            let interface = interfaces_of(device).first().and_then(|name| Interface::named(name));
            return interface
                .map(Self::Kernel)
                .ok_or_else(|| Error::Failed(format!("{device}: its interface is gone")));
        }
        Ok(if ["pcap", "null", "tap"].iter().any(|driver| device.uses(driver)) { Self::None } else { Self::Driver })
    }
}

pub(super) struct Watched {
    pub(super) device: Device,
    pub(super) handle: Handle,
    rx_queues: u16,
    line: Line,
    /// Why it cannot be taken down.
    pub(super) hindrance: Option<String>,
    recoveries: u32,
    /// For how many checks it has been recovering.
    recovering: u32,
    /// The latest, for while the driver may not be asked.
    stats: Mutex<PortStats>,
}

impl Watched {
    /// Also brings the port up, since a process that was killed may have left it down.
    pub(super) fn new(OpenPort { device, handle, rx_queues }: OpenPort) -> Result<Self, Error> {
        handle.port().map(Port::watch).transpose()?;
        let line = Line::of(&device, &handle)?;
        let hindrance = match &line {
            Line::None => Some("it has no link".into()),
            Line::Tap { carrier, .. } => {
                carrier.set(true).err().map(|_| "this kernel cannot switch a tap's carrier".into())
            }
            Line::Kernel(interface) if interface.has_addresses().unwrap_or(true) => Some(SHARED_WITH_HOST.into()),
            Line::Kernel(interface) => {
                interface.set_up(true).err().map(|error| format!("that needs CAP_NET_ADMIN: {error}"))
            }
            // Any other failure may pass, and is retried when there is a cut.
            Line::Driver => (handle.port().and_then(|port| port.set_up(true).err()))
                .filter(dpdk::Error::is_unsupported)
                .map(|_| "its driver does not offer that".into()),
        };
        handle.mark(Marker::refresh);
        let recoveries = handle.recoveries();
        Ok(Self { device, handle, rx_queues, line, hindrance, recoveries, recovering: 0, stats: Mutex::default() })
    }

    pub(super) fn has_link(&self) -> bool {
        !matches!(self.line, Line::None)
    }

    /// A tap that has only moved to another namespace is not gone.
    pub(super) fn is_gone(&self) -> bool {
        match (&self.line, &self.device) {
            (Line::Tap { carrier, .. }, _) => carrier.is_gone(),
            (Line::Kernel(interface), _) => interface.is_gone(),
            // Only vfio tells of a removal.
            (_, Device::Pci { address, .. }) => {
                matches!(Path::new("/sys/bus/pci/devices").join(address).try_exists(), Ok(false))
            }
            _ => false,
        }
    }

    /// Whether its driver has restarted it since the last check. The error says what has put an end to it.
    pub(super) fn check(&mut self, link: &str) -> Result<bool, &'static str> {
        const REMOVED: &str = "was removed; put it back, and start hopguard again";
        match if self.is_gone() { Condition::Removed } else { self.handle.condition() } {
            Condition::Working => self.recovering = 0,
            Condition::Recovering if self.recovering < RECOVERY_CHECKS => {
                if self.recovering == 0 {
                    tracing::warn!(link, "{} has failed, and its driver is recovering it", self.device);
                }
                self.recovering += 1;
            }
            Condition::Removed => return Err(REMOVED),
            Condition::Reset => return Err("was reset; start hopguard again to set it up anew"),
            _ => return Err("has failed, and its driver could not recover it; see `dmesg`, and start hopguard again"),
        }
        let recoveries = self.handle.recoveries();
        let has_recovered = std::mem::replace(&mut self.recoveries, recoveries) != recoveries;
        if has_recovered {
            tracing::warn!(link, "{} was reset by its driver, and works again", self.device);
        }
        Ok(has_recovered)
    }

    /// Undoes a hold that would outlast the process. Any other port goes down with it anyway.
    pub(super) fn let_go(&self) {
        if matches!(self.line, Line::Kernel(_)) {
            // It may be gone, and the next start tries again.
            let _ = self.switch(true);
        }
    }

    pub(super) fn report(&self, held_down: bool) -> report::Port {
        let mut stats = self.stats.lock().unwrap_or_else(PoisonError::into_inner);
        if self.may_be_asked() {
            *stats = self.handle.stats();
        }
        report::Port {
            device: self.device.to_string(),
            up: self.is_up(),
            passes_state: self.has_link().then(|| self.can_switch()),
            held_down,
            rx_queues: self.rx_queues,
            rx_missed: stats.rx_missed,
            rx_errors: stats.rx_errors,
            rx_no_mbuf: stats.rx_no_mbuf,
            tx_errors: stats.tx_errors,
        }
    }

    fn may_be_asked(&self) -> bool {
        self.handle.condition() == Condition::Working
    }
}

impl Switchable for Watched {
    fn is_up(&self) -> bool {
        match &self.line {
            Line::None => true,
            // A tap that has moved to another namespace is out of sight.
            Line::Tap { name, .. } => Interface::named(name).is_none_or(|interface| interface.is_up),
            Line::Kernel(interface) => interface.now().is_ok_and(|now| now.is_running),
            Line::Driver => self.may_be_asked() && self.handle.port().is_some_and(Port::is_up),
        }
    }

    fn can_switch(&self) -> bool {
        self.hindrance.is_none()
    }

    fn is_instant(&self) -> bool {
        matches!(self.line, Line::Tap { .. })
    }

    fn switch(&self, up: bool) -> Result<(), String> {
        match &self.line {
            Line::None => Ok(()),
            Line::Tap { carrier, .. } => carrier.set(up).map_err(|error| error.to_string()),
            // The host would lose its routes there, and perhaps the way by which it is managed.
            Line::Kernel(interface) if !up && interface.has_addresses().unwrap_or(true) => Err(SHARED_WITH_HOST.into()),
            Line::Kernel(interface) => {
                if !up {
                    self.handle.mark(Marker::note_hold);
                }
                let switched = interface.set_up(up);
                self.handle.mark(Marker::refresh);
                switched.map_err(|error| error.to_string())
            }
            Line::Driver if !self.may_be_asked() => Err("its driver is recovering it".into()),
            Line::Driver => {
                self.handle.port().map_or(Ok(()), |port| port.set_up(up)).map_err(|error| error.to_string())
            }
        }
    }
}
