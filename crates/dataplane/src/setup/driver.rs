//! Opens a port that a DPDK driver serves.

use dpdk::{Chains, Eal, Mempool, Port, PortInfo, PortSettings, Queues};
use hopguard_config::{Device, Link};
use hopguard_netdev::{Interface, Marker, wait_out_linger};

use super::ports::{self, Side};
use super::sizes::{RX_DESCRIPTORS, TX_DESCRIPTORS, XDP_DESCRIPTORS};
use super::{advice, kernel, nic};
use crate::link::{Handle, interfaces_of, names_of};

/// A device that is probed but not started.
pub(super) struct Driver {
    pub(super) handle: dpdk::Device,
    pub(super) info: PortInfo,
}

/// How a port is to be started.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub(super) side: Side,
    pub(super) rx_queues: u16,
    pub(super) tx_queues: u16,
    pub(super) mtu: u16,
    pub(super) chains: Chains,
}

impl Driver {
    /// `index` is the link's, and `packet_frames` the size of an af_packet ring.
    pub(super) fn probe(eal: Eal, link: &Link, index: usize, side: Side, packet_frames: usize) -> Result<Self, String> {
        let device = side.of(link);
        if let Device::AfXdp(name) = device
            && hopguard_netdev::strips_vlan(name)
        {
            tracing::warn!(
                "{name} may strip VLAN tags before hopguard sees them; if it carries any, run `ethtool -K {name} rxvlan off rx-vlan-filter off`"
            );
        }
        if matches!(device, Device::AfPacket(_)) && packet_frames < kernel::PACKET_FRAMES {
            let (usual, fix) = (kernel::PACKET_FRAMES, super::rights::LOCK_MORE);
            tracing::warn!(
                "{device} has room for {packet_frames} frames, not {usual}, as it may lock no more memory; {fix}"
            );
        }
        wait_out_linger(device.tap_name().and_then(Interface::named).as_slice());
        let handle = dpdk::Device::open(eal, &ports::devargs(device, side, index, packet_frames)).map_err(|error| {
            let fix = advice::on(&error).unwrap_or_else(|| {
                "check its arguments, and that DPDK's driver for it is installed (Debian: librte-meta-net)".into()
            });
            format!("{error}; {fix}")
        })?;
        warn_of_kept_lldp(device, &handle);
        let info = handle.info().map_err(|error| error.to_string())?;
        if link.mtu > info.max_mtu {
            let (version, most) = (dpdk::version(), info.max_mtu);
            return Err(format!(
                "in {version} this device carries an MTU of at most {most}; lower `mtu`, or use another kind of port"
            ));
        }
        Ok(Self { handle, info })
    }

    /// `owner` is the configuration file.
    pub(super) fn start(
        self,
        link: &Link,
        shape: Shape,
        pool: Mempool,
        owner: &str,
    ) -> Result<(Handle, Queues), String> {
        let device = shape.side.of(link);
        let (Self { handle, info }, Shape { side, rx_queues, chains, .. }) = (self, shape);
        let (driver, is_card) = (handle.driver().to_owned(), matches!(device, Device::Pci { .. }));
        let tx_queues = nic::tx_queues(&driver, shape.tx_queues.min(info.max_tx_queues), rx_queues);
        let rx_descriptors = match side {
            _ if device.uses("af_xdp") => XDP_DESCRIPTORS,
            // Another virtual device's descriptors are only bookkeeping, and some make each cost a buffer.
            _ if !is_card => TX_DESCRIPTORS,
            Side::Wire => RX_DESCRIPTORS,
            // The frames that wait on the way back use what this ring leaves of its pool.
            Side::Router => RX_DESCRIPTORS / nic::buffers_per_descriptor(&driver),
        };
        let borrowed = borrowed_interface(device);
        // The standard MTU is never set, and any other would be set on the borrowed interface for good.
        let mtu = if borrowed.is_some() { nic::STANDARD_MTU } else { nic::mtu(&driver, shape.mtu, info.max_mtu) };
        let settings = PortSettings { rx_queues, tx_queues, rx_descriptors, tx_descriptors: TX_DESCRIPTORS, mtu };
        let (port, queues) = handle.start_with(settings, chains, pool).map_err(|error| match advice::on(&error) {
            Some(fix) => format!("{error}; {fix}"),
            None => error.to_string(),
        })?;
        tracing::debug!(driver, rx_queues, tx_queues, mtu, ?chains, "{device} started");
        if is_card && let Err(error) = port.stop_pausing(nic::hides_pause(&driver)) {
            tracing::warn!("{device}: {error}; turn flow control off at the other end of its cable");
        }
        let _promiscuity = receive_everything(&port, borrowed.as_ref()).unwrap_or_else(|error| {
            // Most virtual devices have no filter to turn off.
            if borrowed.is_some() || is_card {
                tracing::warn!("{device} will miss frames for other MAC addresses than its own: {error}");
            }
            None
        });
        let other = if side == Side::Wire { &link.router } else { &link.wire };
        let partner = names_of(other).first().and_then(|name| Interface::named(name));
        // The interface is read again, since starting the port has attached the XDP program.
        let marker = borrowed_interface(device)
            .map(|interface| Box::new(Marker::new(interface, owner, partner.as_ref(), device.uses("af_xdp"))));
        let handle = Handle::Driver { port, _promiscuity, marker };
        handle.mark(Marker::refresh);
        Ok((handle, queues))
    }
}

/// The host's interface on which the driver opens a socket. It must be left as it is now.
fn borrowed_interface(device: &Device) -> Option<Interface> {
    let has_socket = device.uses("af_xdp") || device.uses("af_packet");
    Interface::named(interfaces_of(device).first().filter(|_| has_socket)?)
}

/// The driver would set a `borrowed` interface's own flag, which outlasts the process. But starting the port has
/// cleared that flag, so the driver does put it back if the operator had set it.
fn receive_everything(port: &Port, borrowed: Option<&Interface>) -> Result<Option<std::os::fd::OwnedFd>, String> {
    match borrowed.filter(|interface| !interface.is_promiscuous) {
        Some(interface) => {
            hopguard_netdev::receive_everything(interface.index).map(Some).map_err(|error| error.to_string())
        }
        None => port.receive_everything().map(|()| None).map_err(|error| error.to_string()),
    }
}

fn warn_of_kept_lldp(device: &Device, handle: &dpdk::Device) {
    if handle.driver() == nic::I40E
        && let Some((firmware, card)) = handle.firmware().zip(ports::card(device))
        && nic::i40e_keeps_lldp(&firmware, card.device_id)
    {
        tracing::warn!(
            "{device} will pass no LLDP, which its old firmware keeps; update it with Intel's NVM update tool"
        );
    }
}
