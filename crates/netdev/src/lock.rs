//! Which process serves an interface.

use std::io::ErrorKind;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use crate::Interface;

/// This process's hold on a kernel interface: a name that the kernel frees when its holder dies, in the same
/// namespace as the interface's. A second instance would otherwise take part of a tap's traffic, or remove
/// the first one's XDP program.
pub struct InterfaceLock {
    _socket: Option<UnixDatagram>,
}

impl InterfaceLock {
    /// `None` if another hopguard serves the interface.
    pub fn take(name: &str) -> Option<Self> {
        match address(name).and_then(|address| UnixDatagram::bind_addr(&address)) {
            // A tap of that name may since have moved to another namespace.
            Err(error) if error.kind() == ErrorKind::AddrInUse && Interface::named(name).is_some() => None,
            bound => Some(Self { _socket: bound.ok() }),
        }
    }

    /// Asks without taking it, so that a start at the same moment is not refused.
    pub fn is_held(name: &str) -> bool {
        address(name).and_then(|address| UnixDatagram::unbound()?.connect_addr(&address)).is_ok()
    }
}

fn address(name: &str) -> std::io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("hopguard/{name}"))
}
