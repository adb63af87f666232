//! What this host has built on an interface.

use std::fs::{self, File};
use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use netlink_packet_core::Parseable;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{GetAddress, GetNeighbour, GetNsId, GetRoute};
use netlink_packet_route::address::{
    AddressAttribute, AddressFlags, AddressHeader, AddressMessage, AddressProtocol, AddressScope,
};
use netlink_packet_route::neighbour::{NeighbourHeader, NeighbourMessage, NeighbourState};
use netlink_packet_route::nsid::{NsidAttribute, NsidMessage};
use netlink_packet_route::route::{RouteAttribute, RouteHeader, RouteMessage, RouteProtocol};

use crate::{Interface, netlink};

const FAMILIES: [AddressFamily; 2] = [AddressFamily::Inet, AddressFamily::Inet6];

impl Interface {
    /// Whether it has an IP address now, other than an IPv6 link-local one.
    pub fn has_addresses(&self) -> io::Result<bool> {
        let is_link_local =
            |header: &AddressHeader| header.family == AddressFamily::Inet6 && header.scope == AddressScope::Link;
        Ok(self.addresses()?.iter().any(|(header, _)| !is_link_local(header)))
    }

    /// Whether this host has built anything on it: an address, a route, a neighbour, a bridge, a bond, or another
    /// interface. The kernel may have to walk every route for the answer.
    pub fn is_in_use(&self) -> io::Result<bool> {
        Ok(self.is_enslaved
            || self.addresses()?.iter().any(|(_, payload)| !self.is_automatic(payload))
            || self.has_running_uppers()?
            || self.has_visible_uppers()?
            || self.has_permanent_neighbours()?
            || self.has_routes()?)
    }

    fn addresses(&self) -> io::Result<Vec<(AddressHeader, Vec<u8>)>> {
        let all = netlink::dump(GetAddress(AddressMessage::default()))?.into_iter();
        let parsed = all.filter_map(|payload| Some((AddressHeader::parse(&payload).ok()?, payload)));
        Ok(parsed.filter(|(header, _)| header.index == self.index).collect())
    }

    /// Whether this is the link-local address that the kernel makes by itself. Before Linux 5.18 only its form tells.
    fn is_automatic(&self, payload: &[u8]) -> bool {
        let [a, b, c, d, e, f] = self.mac;
        let from_mac = IpAddr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f]);
        let Ok(address) = AddressMessage::parse(payload) else { return false };
        address.header.scope == AddressScope::Link
            && address.attributes.iter().any(|attribute| match attribute {
                AddressAttribute::Protocol(protocol) => *protocol == AddressProtocol::LinkLocal,
                AddressAttribute::Flags(flags) => flags.contains(AddressFlags::StablePrivacy),
                AddressAttribute::Address(address) => *address == from_mac,
                _ => false,
            })
    }

    /// Finds an interface that is stacked on it and up, even in a namespace that this one cannot see. Every interface
    /// that is up joins 224.0.0.1, and passes that down, so the group has more members here than this one.
    fn has_running_uppers(&self) -> io::Result<bool> {
        let (groups, index) = (fs::read("/proc/thread-self/net/dev_mcast")?, self.index.to_string());
        Ok(String::from_utf8_lossy(&groups).lines().any(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [at, _name, members, _, "01005e000001"] => at == index && !(self.is_up && members == "1"),
            _ => false,
        }))
    }

    /// Finds an interface that is stacked on it here, or in a namespace to which one has been moved from here.
    fn has_visible_uppers(&self) -> io::Result<bool> {
        let is_above = |other: &Self| other.lower == Some(self.index);
        if Self::all()?.iter().any(|other| is_above(other) && other.lower_namespace.is_none()) {
            return Ok(true);
        }
        let ids = netlink::dump(GetNsId(NsidMessage::default()))?;
        // A namespace may have ended since, or be closed to this process.
        let elsewhere = ids.iter().filter_map(|payload| Self::all_in(namespace_id(payload)?).ok()).flatten();
        let homes: Vec<i32> = elsewhere.filter(is_above).filter_map(|other| other.lower_namespace).collect();
        // This namespace gets an id when a listing first refers to it, so it is asked for last.
        Ok(!homes.is_empty() && own_namespace_id()?.is_some_and(|own| homes.contains(&own)))
    }

    fn has_permanent_neighbours(&self) -> io::Result<bool> {
        let all = netlink::dump(GetNeighbour(NeighbourMessage::default()))?;
        let mut parsed = all.iter().filter_map(|payload| NeighbourHeader::parse(payload).ok());
        Ok(parsed.any(|neighbour| neighbour.ifindex == self.index && neighbour.state == NeighbourState::Permanent))
    }

    /// Those that the kernel has made or learned by itself do not count.
    fn has_routes(&self) -> io::Result<bool> {
        let is_automatic = |route: RouteHeader| {
            route.table == libc::RT_TABLE_LOCAL || matches!(route.protocol, RouteProtocol::Kernel | RouteProtocol::Ra)
        };
        for family in FAMILIES {
            let mut through_it = RouteMessage::default();
            through_it.header.address_family = family;
            through_it.attributes.push(RouteAttribute::Oif(self.index));
            let routes = netlink::dump_matching(GetRoute(through_it))?;
            if routes.iter().any(|payload| !RouteHeader::parse(payload).is_ok_and(is_automatic)) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn own_namespace_id() -> io::Result<Option<i32>> {
    let (own, mut question) = (File::open("/proc/thread-self/ns/net")?, NsidMessage::default());
    question.attributes.push(NsidAttribute::Fd(own.as_raw_fd() as u32));
    Ok(netlink::request(GetNsId(question), 0)?.first().and_then(|payload| namespace_id(payload)))
}

fn namespace_id(payload: &[u8]) -> Option<i32> {
    NsidMessage::parse(payload).ok()?.attributes.into_iter().find_map(|attribute| match attribute {
        NsidAttribute::Id(id) => Some(id),
        _ => None,
    })
}
