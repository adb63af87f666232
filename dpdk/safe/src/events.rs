//! What befalls a running port: resets, its driver's own recovery, and removal.

use dpdk_sys as sys;

use crate::eal::control;
use crate::{Error, Port};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    Working,
    /// Its driver is mending it. Until that ends it moves no frames, and must be asked nothing but its condition.
    Recovering,
    /// It has lost its set-up, as a virtual function does when its physical function is reset.
    Reset,
    /// Its driver could not mend it.
    Failed,
    /// It is gone, or the kernel wants it back.
    Removed,
}

impl Error {
    /// The driver has no such operation.
    pub fn is_unsupported(&self) -> bool {
        self.cause.raw_os_error() == Some(libc::ENOTSUP)
    }
}

impl Port {
    /// Starts noting what DPDK reports of the port, for [`Self::condition`].
    pub fn watch(&self) -> Result<(), Error> {
        // SAFETY: the port is open, and the callbacks touch only static memory.
        control(|| Error::check("watch the device", unsafe { sys::hg_port_watch(self.id()) })).map(drop)
    }

    pub fn condition(&self) -> Condition {
        // SAFETY: the port is open.
        match control(|| unsafe { sys::hg_port_condition(self.id()) }) {
            sys::hg_condition_HG_PORT_WORKING => Condition::Working,
            sys::hg_condition_HG_PORT_RECOVERING => Condition::Recovering,
            sys::hg_condition_HG_PORT_RESET => Condition::Reset,
            sys::hg_condition_HG_PORT_REMOVED => Condition::Removed,
            _ => Condition::Failed,
        }
    }

    /// Grows each time that its driver has mended it, which leaves it as if newly started.
    pub fn recoveries(&self) -> u32 {
        // SAFETY: it reads a counter of an open port.
        unsafe { sys::hg_port_recoveries(self.id()) }
    }
}
