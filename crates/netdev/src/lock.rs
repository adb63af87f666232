//! Which process serves an interface.

use std::io::ErrorKind;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use crate::Interface;

/// This process's hold on a kernel interface: socket names that the kernel frees when their holder dies, in the same
/// namespace as the interface's. A second instance would otherwise take part of a tap's traffic, or remove
/// the first one's XDP program.
///
/// The interface's index is held, since it has other names and can be renamed. Its name is held too, since a tap
/// has no index until it is made, and since 0.2.0 knows only that.
pub struct InterfaceLock {
    _sockets: Vec<UnixDatagram>,
}

impl InterfaceLock {
    /// `None` if another hopguard serves the interface.
    pub fn take(name: &str) -> Option<Self> {
        let Some(interface) = Interface::named(name) else {
            // Whoever holds the name has a tap that has since moved to another namespace.
            return Self::bind([name.into()]).or(Some(Self { _sockets: Vec::new() }));
        };
        let other_name = (name != interface.name).then(|| name.into());
        Self::bind(keys(&interface).into_iter().chain(other_name))
    }

    /// For a tap that has been made since its name was taken. `None` if its index is held already.
    pub fn take_index(interface: &Interface) -> Option<Self> {
        let [index, _name] = keys(interface);
        Self::bind([index])
    }

    /// Asks without taking it, so that a start at the same moment is not refused.
    pub fn is_held(interface: &Interface) -> bool {
        let answers = |key| address(key).and_then(|address| UnixDatagram::unbound()?.connect_addr(&address)).is_ok();
        keys(interface).iter().map(String::as_str).any(answers)
    }

    fn bind(keys: impl IntoIterator<Item = String>) -> Option<Self> {
        let mut sockets = Vec::new();
        for key in keys {
            match address(&key).and_then(|address| UnixDatagram::bind_addr(&address)) {
                Err(error) if error.kind() == ErrorKind::AddrInUse => return None,
                bound => sockets.extend(bound),
            }
        }
        Some(Self { _sockets: sockets })
    }
}

/// No interface's name has a slash.
fn keys(interface: &Interface) -> [String; 2] {
    [format!("index/{}", interface.index), interface.name.clone()]
}

fn address(key: &str) -> std::io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("hopguard/{key}"))
}
