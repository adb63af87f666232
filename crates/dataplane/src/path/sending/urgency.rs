//! Which of the router's frames keep a link and its neighbours up.

use hopguard_gtsm::Protocol;
use hopguard_packet::wrapping::pppoe;
use hopguard_packet::{Bytes, Ethernet, HEADER_BUDGET, Icmp, Ip, Network, Transport, Ttl, ethertype, protocol};

const BFD: [Protocol; 3] = [Protocol::BFD, Protocol::BFD_MULTIHOP, Protocol::MICRO_BFD];

/// Unless the router surely only forwards the frame, it `may_be_own`.
pub(super) fn is_link_protocol(frame: Bytes<'_>, may_be_own: bool) -> bool {
    let Ok(ethernet @ Ethernet { network, payload, .. }) = Ethernet::parse(frame) else { return false };
    match network {
        Network::Ip(family) => {
            Ip::parse(family, payload, HEADER_BUDGET).is_ok_and(|ip| keeps_neighbours(&ip, may_be_own))
        }
        Network::Mpls => false,
        Network::Other => {
            use ethertype::{ARP, CFM, EAPOL, FIRST, JUMBO_LLC, LLDP, PPPOE, PPPOE_DISCOVERY, PTP, SLOW_PROTOCOLS};
            match ethernet.ethertype(frame) {
                PPPOE => pppoe::is_control(payload),
                // A length in place of a type is LLC: IS-IS or spanning tree.
                ..FIRST | ARP | SLOW_PROTOCOLS | LLDP | JUMBO_LLC | EAPOL | CFM | PTP | PPPOE_DISCOVERY => true,
                _ => false,
            }
        }
    }
}

/// A remote sender must not be able to choose this for what the router forwards, nor for its replies.
fn keeps_neighbours(ip: &Ip<'_>, may_be_own: bool) -> bool {
    let is_own = may_be_own || ip.ttl == Ttl::MAX;
    match Transport::of(ip.upper) {
        // A neighbour's echo is forwarded back to it, one hop lower. The router's own may start at any TTL.
        Transport::Ports { protocol: protocol::UDP, destination, .. }
            if Protocol::UdpTo(destination) == Protocol::BFD_ECHO =>
        {
            ip.ttl >= Ttl(254) || (is_own && ip.source == ip.destination)
        }
        Transport::Ports { protocol: protocol::UDP, destination, .. }
            if BFD.contains(&Protocol::UdpTo(destination)) =>
        {
            is_own
        }
        Transport::Portless { protocol: protocol::OSPF | protocol::VRRP } if is_own => true,
        Transport::Portless { .. } if matches!(Icmp::of(ip), Some(Icmp::NeighbourDiscovery)) => ip.ttl == Ttl::MAX,
        _ => ip.destination.is_link_scoped(),
    }
}
