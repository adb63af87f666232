//! Whose addresses are whose, and which sessions a packet is in.

use std::net::IpAddr;

use hopguard_gtsm::{Elsewhere, LinkId, Protocol, Session};
use hopguard_packet::Prefix;

use super::headers::Packet;
use super::{Corner, Reference};

/// The way that a packet came.
#[derive(Clone, Debug, Default)]
pub struct Arrival {
    pub link: Option<LinkId>,
    pub vlans: Vec<u16>,
    /// The TTL of the top label, if the packet is directly under labels.
    pub label: Option<u8>,
    /// Those labels, from the top.
    pub stack: Vec<u32>,
    /// Any stack around the packet has a router alert or a GAL.
    pub has_alert_label: bool,
    /// The router reads the options of the packet, or of one around it.
    pub has_options: bool,
    pub is_tenants: bool,
    pub was_reassembled: bool,
    /// Each tunnel's source, from the outermost.
    pub tunnels: Vec<IpAddr>,
    /// Whether one of those tunnels was a first fragment.
    pub is_in_fragment: bool,
}

impl Arrival {
    pub fn is_direct(&self) -> bool {
        self.tunnels.is_empty() && self.label.is_none()
    }

    /// RFC 3032 §2.1 reserves the labels below 16.
    pub fn is_switched(&self) -> bool {
        self.stack.iter().any(|label| *label >= 16)
    }

    pub fn is_at_place_of(&self, session: &Session) -> bool {
        let binding = session.policy.binding;
        (binding.link.is_none() || self.link.is_none() || binding.link == self.link)
            && binding.vlans.is_none_or(|vlans| vlans.ids().eq(self.vlans.iter().copied()))
    }

    pub fn is_way_of(&self, session: &Session) -> bool {
        let tunnel = session.policy.binding.tunnel.map(IpAddr::from);
        self.is_at_place_of(session)
            && tunnel.is_some() != self.tunnels.is_empty()
            && self.tunnels.iter().all(|head| Some(*head) == tunnel)
    }
}

/// A session's two addresses, as a packet has them.
#[derive(Clone, Copy)]
pub struct Ends {
    pub peer: IpAddr,
    pub local: IpAddr,
    pub is_outbound: bool,
}

impl Ends {
    pub fn inbound(packet: &Packet) -> Self {
        Self { peer: packet.from, local: packet.to, is_outbound: false }
    }

    pub fn outbound(packet: &Packet) -> Self {
        Self { peer: packet.to, local: packet.from, is_outbound: true }
    }

    /// Where the local address stands among the session's.
    pub fn place_in(self, session: &Session) -> Option<usize> {
        session.locals.iter().position(|own| own.contains(self.local.into()))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Fit {
    SourcePort,
    DestinationPort,
    WholeProtocol,
}

pub fn fit(protocol: Protocol, number: u8, ports: Option<[u16; 2]>) -> Option<Fit> {
    match (protocol, ports) {
        _ if protocol.protocol() != number => None,
        (Protocol::Ip(_), _) => Some(Fit::WholeProtocol),
        (_, Some([_, to])) if protocol.port() == Some(to) => Some(Fit::DestinationPort),
        (Protocol::Tcp(port) | Protocol::Udp(port), Some([from, _])) if port == from => Some(Fit::SourcePort),
        _ => None,
    }
}

pub fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => v4.is_link_local(),
        IpAddr::V6(v6) => v6.is_unicast_link_local(),
    }
}

/// A router also answers on the first address of each of its IPv6 subnets (RFC 4291 §2.6.1).
fn subnet_router(own: Prefix) -> Option<IpAddr> {
    if own.is_link_local() || IpAddr::from(own.network()).is_multicast() {
        return None;
    }
    let IpAddr::V6(address) = own.network().into() else { return None };
    Some(IpAddr::V6((address.to_bits() >> 64 << 64).into()))
}

/// RFC 9568 §5.1.1.2 and §5.1.2.2.
pub fn is_vrrp_group(address: IpAddr) -> bool {
    address == IpAddr::from([224, 0, 0, 18]) || address == IpAddr::from([0xff02, 0, 0, 0, 0, 0, 0, 0x12])
}

impl<'a> Reference<'a> {
    pub(super) fn is_routers(&self, address: IpAddr) -> bool {
        self.is_named(address) || address.is_multicast() || is_link_local(address) || address == IpAddr::from([255; 4])
    }

    /// Whether the configuration gives the router this address. All of the link-local range is no address.
    pub(super) fn is_named(&self, address: IpAddr) -> bool {
        let locals = self.rules.sessions.iter().flat_map(|session| session.locals.iter());
        let is_own = |own: &Prefix| own.contains(address.into()) || subnet_router(*own) == Some(address);
        let mut listed = self.rules.router_addresses.iter().chain(locals);
        listed.any(|own| *own != Prefix::link_local(own.family()) && is_own(own)) || self.is_subnets_own(address)
    }

    /// RFC 919 §7 and RFC 4291 §2.6.1, but for RFC 3021 and RFC 6164.
    pub(super) fn is_subnets_own(&self, address: IpAddr) -> bool {
        let mut subnets = self.rules.router_subnets.iter().filter(|subnet| subnet.contains(address.into()));
        subnets.any(|subnet| match (address, u32::from(subnet.length())) {
            (IpAddr::V4(v4), length) => length < 31 && v4.to_bits().trailing_ones() >= 32 - length,
            (IpAddr::V6(v6), length) => length < 127 && v6.to_bits().trailing_zeros() >= 128 - length,
        })
    }

    /// Where the router would send on a packet that is addressed to it and has segments left.
    pub(super) fn route(&self, packet: &Packet) -> Option<IpAddr> {
        packet.last_stop.filter(|_| self.ends_here(packet) && packet.routing_headers == 1 && packet.segments_left > 0)
    }

    pub(super) fn is_routed_to_a_session(&self, packet: &Packet, arrival: &Arrival) -> bool {
        let has_session = |local| !self.between(Ends { local, ..Ends::inbound(packet) }, arrival).is_empty();
        packet.routing_headers > 1 || self.route(packet).is_some_and(has_session)
    }

    /// The packet as it is, and as it would be at its last stop.
    pub(super) fn at_each_end(&self, packet: &Packet) -> Vec<Packet> {
        [packet.to].into_iter().chain(self.route(packet)).map(|to| Packet { to, ..packet.clone() }).collect()
    }

    pub(super) fn ends_here(&self, packet: &Packet) -> bool {
        self.rules.router_addresses.is_empty() || self.is_routers(packet.to)
    }

    pub(super) fn is_declared(&self, head: IpAddr) -> bool {
        self.rules.router_tunnels.iter().any(|prefix| prefix.contains(head.into()))
            || self.rules.sessions.iter().any(|session| session.policy.binding.tunnel == Some(head.into()))
    }

    /// Each protocol that a session covers between these two addresses.
    pub(super) fn between(&self, ends: Ends, arrival: &Arrival) -> Vec<(&'a Session, Protocol)> {
        let sessions = self.rules.sessions.iter().filter(|session| {
            let is_another_host = session.peer.is_link_local() && !arrival.is_at_place_of(session);
            session.peer.contains(ends.peer.into()) && !is_another_host
        });
        let protocols = sessions.flat_map(|session| session.policy.services.iter().map(move |own| (session, *own)));
        let is_local = |(session, protocol): &(&Session, Protocol)| {
            ends.place_in(session).is_some() || (*protocol == Protocol::Ip(112) && is_vrrp_group(ends.local))
        };
        protocols.filter(is_local).filter(|(session, _)| !self.are_others(ends, session, arrival)).collect()
    }

    /// Whether a session's addresses are another VRF's or a tenant's when they come this way.
    fn are_others(&self, ends: Ends, session: &Session, arrival: &Arrival) -> bool {
        let is_in_a_vpn = arrival.stack.last().is_some_and(|label| *label >= 16);
        let is_elsewhere = session.policy.elsewhere == Elsewhere::Ignore
            && arrival.tunnels.is_empty()
            && (is_in_a_vpn || !arrival.is_at_place_of(session));
        let is_its_tunnel = arrival.tunnels.iter().all(|head| session.policy.binding.tunnel == Some((*head).into()));
        let is_tenants = arrival.is_tenants && !is_its_tunnel && !self.is_named(ends.local);
        self.note(Corner::Elsewhere, is_elsewhere);
        self.note(Corner::TenantsAddresses, is_tenants);
        is_elsewhere || is_tenants
    }

    /// The sessions that have the best claim to `packet` or, if its ports are hidden, to any packet that it might be.
    pub(super) fn sessions(&self, ends: Ends, packet: &Packet, arrival: &Arrival) -> Vec<&'a Session> {
        let candidates = self.between(ends, arrival);
        if !packet.hides_ports() {
            return best(&candidates, packet.protocol.unwrap(), packet.ports(), ends.is_outbound, arrival);
        }
        let protocols = candidates.iter().map(|(_, protocol)| protocol);
        let possible = protocols.filter(|protocol| packet.protocol.is_none_or(|number| number == protocol.protocol()));
        let claim =
            |own: &Protocol| best(&candidates, own.protocol(), own.port().map(|port| [0, port]), false, arrival);
        possible.flat_map(claim).collect()
    }
}

fn best<'a>(
    candidates: &[(&'a Session, Protocol)],
    number: u8,
    ports: Option<[u16; 2]>,
    is_outbound: bool,
    arrival: &Arrival,
) -> Vec<&'a Session> {
    let rank = |session: &Session| {
        let binding = session.policy.binding;
        let bound = usize::from(binding.link.is_some()) + usize::from(binding.vlans.is_some());
        (session.peer.length(), arrival.is_way_of(session).then_some(bound))
    };
    let top = |sessions: Vec<&'a Session>| {
        let top = sessions.iter().map(|session| rank(session)).max();
        sessions.into_iter().filter(|session| Some(rank(session)) == top).collect::<Vec<_>>()
    };
    let by = |wanted| {
        let fitting = candidates.iter().filter(|(_, protocol)| fit(*protocol, number, ports) == Some(wanted));
        top(fitting.map(|(session, _)| *session).collect())
    };
    // A peer's packet goes to the daemon on its destination port. The router's own may be that of either port.
    let [by_destination, by_source] = [Fit::DestinationPort, Fit::SourcePort].map(by);
    let by_ports = match (by_destination.is_empty(), by_source.is_empty()) {
        (false, false) if is_outbound => vec![by_destination, by_source],
        (false, _) => vec![by_destination],
        (true, _) => vec![by_source],
    };
    by_ports.into_iter().flat_map(|by_port| top([by_port, by(Fit::WholeProtocol)].concat())).collect()
}
