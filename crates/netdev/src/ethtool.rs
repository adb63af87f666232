//! What `ethtool` would say of an interface.

use crate::sys::{self, Ethtool};

/// An interface's queues, as `ethtool -l` shows them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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
        let [_max_rx, _max_tx, _max_other, max_combined, rx, tx, _other, combined] =
            sys::ethtool(interface, Ethtool::Channels).ok()?;
        Some(Self { rx, tx, combined, max_combined })
    }
}

/// Whether its hardware takes the VLAN tag off a frame, before XDP can see it.
pub fn strips_vlan(interface: &str) -> bool {
    const RX_VLAN: u32 = 1 << 8;
    sys::ethtool(interface, Ethtool::Flags).is_ok_and(|[flags, ..]| flags & RX_VLAN != 0)
}
