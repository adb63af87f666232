//! Owned mbufs, pools, ports and rings over DPDK: the home of hopguard's `unsafe`.
//!
//! An [`Mbuf`] frees itself when dropped, and moves into whatever takes it, so safe code cannot lose
//! or free one twice. Each end of a queue or ring is one value used through `&mut`, so no two threads
//! share it.
//!
//! ```compile_fail,E0382
//! fn free_twice(mbuf: dpdk::Mbuf) {
//!     dpdk::free_all(&mut vec![mbuf]);
//!     drop(mbuf);
//! }
//! ```
//!
//! ```compile_fail,E0499
//! fn share(queue: &mut dpdk::RxQueue) {
//!     std::thread::scope(|scope| {
//!         scope.spawn(|| queue.receive(&mut Vec::new(), 1));
//!         queue.receive(&mut Vec::new(), 1);
//!     });
//! }
//! ```

#![allow(unsafe_code)]

#[cfg(feature = "acl")]
pub mod acl;
mod allocator;
mod burst;
mod compat;
mod eal;
mod events;
mod exit;
#[cfg(feature = "acl")]
pub mod hash;
#[cfg(feature = "acl")]
mod heap;
mod log;
mod mbuf;
mod pool;
mod port;
mod ring;
mod shared;
mod signals;

use std::{fmt, io};

pub use allocator::HugePageAllocator;
pub use burst::{Burst, BurstScanner};
#[allow(deprecated)]
pub use compat::{Channels, Survey, deal, interface};
pub use eal::{Clock, Eal, Lcore, Socket, version};
pub use events::Condition;
pub use exit::exit_at_once;
pub use hopguard_packet::positions;
pub use log::take_logged_errors;
pub use mbuf::{Mbuf, free_all};
pub use pool::{Layout, Mempool, PoolMemory};
pub use port::{Chains, Device, Port, PortInfo, PortSettings, PortStats, Queues, RxQueue, TxQueue};
pub use ring::{Consumer, Producer, ring};
pub use shared::SharedMemory;
pub use signals::tame_signals;

/// A DPDK call that failed, with what DPDK logged meanwhile.
#[derive(Debug)]
pub struct Error {
    action: &'static str,
    cause: io::Error,
    complaints: Vec<String>,
}

impl Error {
    fn new(action: &'static str, errno: i32) -> Self {
        Self { action, cause: io::Error::from_raw_os_error(errno), complaints: log::take_complaints() }
    }

    /// For calls that report through `rte_errno`.
    fn last(action: &'static str) -> Self {
        // SAFETY: reads a thread-local integer.
        Self::new(action, unsafe { dpdk_sys::hg_errno() })
    }

    /// For calls that return a negative errno.
    fn check(action: &'static str, result: i32) -> Result<i32, Self> {
        if result < 0 { Err(Self::new(action, result.saturating_neg())) } else { Ok(result) }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Drivers return -1 for any failure, so their own words say more than the errno does.
        if self.complaints.is_empty() {
            write!(f, "DPDK could not {}: {}", self.action, self.cause)
        } else {
            write!(f, "DPDK could not {}: {}", self.action, self.complaints.join("; "))
        }
    }
}

impl std::error::Error for Error {}
