//! A kernel interface's queues, as `ethtool -l` shows them.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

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
        const ETHTOOL_GCHANNELS: u32 = 0x3c;
        let socket = UnixDatagram::unbound().ok()?;
        let mut channels = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
        // SAFETY: all zeros is a valid `ifreq`, and the name leaves its last byte zero. The kernel writes a
        // `struct ethtool_channels`, which is these nine words.
        let result = unsafe {
            let mut request: libc::ifreq = std::mem::zeroed();
            for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
                *to = from as libc::c_char;
            }
            request.ifr_ifru.ifru_data = channels.as_mut_ptr().cast();
            libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request)
        };
        let [_command, _max_rx, _max_tx, _max_other, max_combined, rx, tx, _other, combined] = channels;
        (result == 0).then_some(Self { rx, tx, combined, max_combined })
    }
}
