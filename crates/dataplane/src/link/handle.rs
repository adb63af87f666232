//! What a running port is held by: a DPDK driver, or a tap's own descriptor.

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use dpdk::{Condition, Port, PortStats};
use hopguard_netdev::{Loss, LossCounter, Marker, Tap};

pub(crate) enum Handle {
    Driver {
        port: Port,
        /// Keeps the kernel interface under the driver promiscuous.
        _promiscuity: Option<OwnedFd>,
        /// Records what a kill would leave on that interface. It must be dropped after the port.
        marker: Option<Box<Marker>>,
    },
    Tap {
        tap: Tap,
        missed: Mutex<LossCounter>,
        too_long: Arc<AtomicU64>,
    },
}

impl Handle {
    pub(crate) fn of_tap(tap: Tap, too_long: Arc<AtomicU64>) -> Self {
        Self::Tap { missed: Mutex::new(LossCounter::new(&tap.interface, Loss::TowardTheReader)), tap, too_long }
    }

    pub(super) fn port(&self) -> Option<&Port> {
        match self {
            Self::Driver { port, .. } => Some(port),
            Self::Tap { .. } => None,
        }
    }

    pub(super) fn tap(&self) -> Option<&Tap> {
        match self {
            Self::Driver { .. } => None,
            Self::Tap { tap, .. } => Some(tap),
        }
    }

    /// A record that cannot be kept does not hold the port up.
    pub(crate) fn mark(&self, record: fn(&Marker) -> std::io::Result<()>) {
        if let Self::Driver { marker: Some(marker), .. } = self
            && let Err(error) = record(marker)
        {
            tracing::debug!("cannot record what `hopguard detach` must undo after a kill: {error}");
        }
    }

    pub(super) fn condition(&self) -> Condition {
        self.port().map_or(Condition::Working, Port::condition)
    }

    pub(super) fn recoveries(&self) -> u32 {
        self.port().map_or(0, Port::recoveries)
    }

    pub(super) fn stats(&self) -> PortStats {
        match self {
            Self::Driver { port, .. } => port.stats(),
            Self::Tap { missed, too_long, .. } => {
                let mut stats = PortStats::default();
                stats.rx_missed = missed.lock().unwrap_or_else(PoisonError::into_inner).count();
                stats.rx_errors = too_long.load(Ordering::Relaxed);
                stats
            }
        }
    }
}
