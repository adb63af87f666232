//! A kernel interface, as `ip link` shows and sets it.

use std::io;

use netlink_packet_core::{Emitable, NlasIterator, ParseableParametrized};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{DelLink, GetAddress, GetLink, SetLink};
use netlink_packet_route::address::{AddressHeader, AddressMessage, AddressScope};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkHeader, LinkMessage, LinkXdp, XdpAttached};

use crate::netlink;

/// An interface as it was when it was read. Changes go by its index, so they never reach another of the same name.
#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    pub mac: [u8; 6],
    pub mtu: u32,
    /// It is set up, whether or not it has a carrier.
    pub is_up: bool,
    /// It is set up, and has a carrier.
    pub is_running: bool,
    /// Its flag is set. A socket's request for every frame does not show here.
    pub is_promiscuous: bool,
    pub(crate) alias: String,
    pub(crate) tx_queue_len: u32,
    /// The index of the interface that it is stacked on, as a VLAN is.
    lower: Option<u32>,
    /// It is a port of a bridge, a bond or a VRF.
    is_enslaved: bool,
    pub(crate) xdp_program: Option<u32>,
    has_generic_xdp: bool,
    pub(crate) tx_dropped: u64,
    pub(crate) rx_fifo_errors: u64,
    pub(crate) rx_missed_errors: u64,
}

impl Interface {
    /// `None` if this network namespace has no such interface.
    pub fn named(name: &str) -> Option<Self> {
        Self::get(message(0, vec![LinkAttribute::IfName(name.into())])).ok()
    }

    pub fn at(index: u32) -> io::Result<Self> {
        Self::get(message(index, Vec::new()))
    }

    /// Reads it again.
    pub fn now(&self) -> io::Result<Self> {
        Self::at(self.index)
    }

    /// Whether it has been deleted, or moved to another namespace.
    pub fn is_gone(&self) -> bool {
        self.now().is_err_and(|error| error.raw_os_error() == Some(libc::ENODEV))
    }

    pub fn all() -> io::Result<Vec<Self>> {
        netlink::dump(GetLink(LinkMessage::default()))?.iter().map(|payload| Self::parse(payload)).collect()
    }

    fn get(request: LinkMessage) -> io::Result<Self> {
        Self::parse(netlink::request(GetLink(request), 0)?.first().ok_or(io::ErrorKind::NotFound)?)
    }

    fn parse(payload: &[u8]) -> io::Result<Self> {
        let header = LinkHeader::parse(payload).map_err(io::Error::other)?;
        let mut interface = Self {
            index: header.index,
            is_up: header.flags.contains(LinkFlags::Up),
            is_running: header.flags.contains(LinkFlags::Running),
            is_promiscuous: header.flags.contains(LinkFlags::Promisc),
            ..Self::default()
        };
        let mut is_lower_elsewhere = false;
        for attribute in NlasIterator::new(&payload[header.buffer_len()..]).map_while(Result::ok) {
            match LinkAttribute::parse_with_param(&attribute, header.interface_family) {
                Ok(LinkAttribute::IfName(name)) => interface.name = name,
                Ok(LinkAttribute::IfAlias(alias)) => interface.alias = alias,
                Ok(LinkAttribute::Address(mac)) => interface.mac = mac.try_into().unwrap_or_default(),
                Ok(LinkAttribute::Mtu(mtu)) => interface.mtu = mtu,
                Ok(LinkAttribute::TxQueueLen(length)) => interface.tx_queue_len = length,
                Ok(LinkAttribute::Link(lower)) => interface.lower = Some(lower),
                Ok(LinkAttribute::LinkNetNsId(_)) => is_lower_elsewhere = true,
                Ok(LinkAttribute::Controller(_)) => interface.is_enslaved = true,
                Ok(LinkAttribute::Xdp(facts)) => facts.into_iter().for_each(|fact| match fact {
                    LinkXdp::ProgId(id) => interface.xdp_program = Some(id),
                    LinkXdp::Attached(mode) => interface.has_generic_xdp = mode == XdpAttached::SocketBuffer,
                    _ => {}
                }),
                Ok(LinkAttribute::Stats64(counts)) => {
                    interface.tx_dropped = counts.tx_dropped;
                    interface.rx_fifo_errors = counts.rx_fifo_errors;
                    interface.rx_missed_errors = counts.rx_missed_errors;
                }
                _ => {}
            }
        }
        interface.lower = interface.lower.filter(|_| !is_lower_elsewhere);
        Ok(interface)
    }

    /// Whether it has an IP address now, other than the link-local one that the kernel makes by itself.
    pub fn has_addresses(&self) -> io::Result<bool> {
        let addresses = netlink::dump(GetAddress(AddressMessage::default()))?;
        Ok(addresses.iter().filter_map(|payload| AddressHeader::parse(payload).ok()).any(|address| {
            let is_automatic = address.family == AddressFamily::Inet6 && address.scope == AddressScope::Link;
            address.index == self.index && !is_automatic
        }))
    }

    /// Whether this host has built anything on it: an address, a bridge, a bond, or another interface.
    pub fn is_in_use(&self) -> io::Result<bool> {
        if self.is_enslaved || self.has_addresses()? {
            return Ok(true);
        }
        // The ends of a veth name each other, and neither is stacked on the other.
        Ok(Self::all()?.iter().any(|other| other.lower == Some(self.index) && self.lower != Some(other.index)))
    }

    /// Needs `CAP_NET_ADMIN` even if nothing changes.
    pub fn set_up(&self, up: bool) -> io::Result<()> {
        let mut request = message(self.index, Vec::new());
        request.header.change_mask = LinkFlags::Up;
        request.header.flags.set(LinkFlags::Up, up);
        netlink::change(SetLink(request), 0)
    }

    pub(crate) fn set(&self, attribute: LinkAttribute) -> io::Result<()> {
        netlink::change(SetLink(message(self.index, vec![attribute])), 0)
    }

    pub(crate) fn remove_xdp_program(&self) -> io::Result<()> {
        const GENERIC_MODE: u32 = 1 << 1;
        let mode = if self.has_generic_xdp { GENERIC_MODE } else { 0 };
        self.set(LinkAttribute::Xdp(vec![LinkXdp::Fd(-1), LinkXdp::Flags(mode)]))
    }

    pub(crate) fn delete(&self) -> io::Result<()> {
        netlink::change(DelLink(message(self.index, Vec::new())), 0)
    }
}

fn message(index: u32, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message.attributes = attributes;
    message
}
