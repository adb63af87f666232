//! What the router only forwards, and what reaches its CPU, among the frames of no session.

use std::net::IpAddr;

use hopguard_gtsm::{Class, CustomService, Lane, Reason, Unresolved};
use hopguard_packet::Prefix;

use super::headers::Packet;
use super::receiving::lowest_ttl;
use super::sessions::{Arrival, Ends, fit};
use super::wrappings::PPPOE;
use super::{Corner, Expected, Reference};

/// The hosts that have answered ARP or neighbour discovery.
pub const HEARD: [&str; 2] = ["192.0.2.2", "2001:db8::2"];

const ARP: u16 = 0x0806;
const MACSEC: u16 = 0x88e5;
const BUILT_IN_TYPES: [u16; 9] = [ARP, 0x8809, 0x88cc, 0x8870, 0x888e, 0x8902, 0x88f7, 0x8863, PPPOE];
const BUILT_IN_TCP: [u16; 4] = [22, 53, 179, 646];
const BUILT_IN_UDP: [u16; 18] =
    [53, 67, 68, 123, 161, 162, 319, 320, 520, 521, 546, 547, 646, 3784, 3785, 4784, 6696, 6784];

impl Reference<'_> {
    /// The verdict on a packet that a forwarding path would take, or that calls on the CPU by its label.
    pub(super) fn forwarded(&self, packet: &Packet, arrival: &Arrival) -> Option<Expected> {
        let (is_routers, has_hops) = (self.ends_here(packet), lowest_ttl(packet, arrival) > 1);
        let may_pass = self.may_pass(arrival);
        let ways = [
            (Corner::Multicast, has_hops && self.is_routed_multicast(packet)),
            (Corner::SegmentRouted, has_hops && self.is_segment_routed(packet)),
            (Corner::TenantsPacket, arrival.is_tenants && (is_routers || !has_hops)),
            (Corner::DeclaredPacket, is_routers && !packet.hides_ports() && self.is_declared_service(packet)),
        ];
        let way = ways.into_iter().find(|(_, applies)| may_pass && *applies).map(|(corner, _)| corner);
        self.note(Corner::SubnetAddress, may_pass && self.is_subnets_own(packet.to));
        if way.is_none() && (is_routers || !has_hops) {
            return (!is_routers && arrival.has_alert_label).then(|| self.punted(arrival));
        }
        let is_bridged = may_pass && arrival.is_tenants;
        let is_searched = self.rules.unresolved == Unresolved::Share
            && !is_routers
            && !is_bridged
            && !arrival.is_switched()
            && self.rules.router_subnets.iter().any(|subnet| subnet.contains(packet.to.into()));
        let is_heard = HEARD.contains(&&*packet.to.to_string());
        let expected = self.passing(arrival, way);
        if !expected.is(Class::Transit) {
            return Some(expected);
        }
        self.note(Corner::OptionsUnderLabel, packet.has_options);
        self.note(if is_heard { Corner::HeardHost } else { Corner::UnheardHost }, is_searched);
        Some(if is_searched && !is_heard { Expected::unknown(Reason::Unresolved) } else { expected })
    }

    /// The verdict on `bytes` of a `kind` that is neither IP nor MPLS, or with no kind on a broken IP packet.
    pub(super) fn opaque(&self, kind: Option<u16>, bytes: &[u8], arrival: &Arrival) -> Expected {
        let is_pseudowire =
            arrival.label.is_some_and(|ttl| ttl > 1) && !arrival.stack.iter().any(|label| matches!(label, 0 | 2));
        let asks_for_router = kind == Some(ARP) && arp_target(bytes).is_some_and(|target| self.is_named(target));
        self.note(Corner::TenantAsksForRouter, arrival.is_tenants && asks_for_router);
        let ways = [
            (if kind.is_some() { Corner::Pseudowire } else { Corner::PseudowireLikeIp }, is_pseudowire),
            (Corner::Macsec, arrival.is_direct() && kind == Some(MACSEC)),
            (Corner::DeclaredType, arrival.is_direct() && kind.is_some_and(|kind| self.is_declared_type(kind))),
            (Corner::TenantsFrame, arrival.is_tenants && kind.is_some() && !asks_for_router),
        ];
        match ways.into_iter().find(|(_, applies)| *applies) {
            Some((way, _)) if self.may_pass(arrival) => self.passing(arrival, Some(way)),
            _ if self.may_pass(arrival) && arrival.has_alert_label => self.punted(arrival),
            _ if kind.is_none() => Expected::unknown(Reason::Malformed),
            _ if arrival.is_direct() => Expected::delivered(Class::Unknown, Lane::OnLink, None).because(Reason::NotIp),
            _ => Expected::unknown(Reason::NotIp),
        }
    }

    /// Whether a service makes transit of a fragment to the router that is not Dangerous.
    pub(super) fn forwards_fragment(&self, packet: &Packet, arrival: &Arrival) -> bool {
        let is_unread = packet.is_overlong || (packet.is_first_fragment() && packet.hides_ports());
        self.may_pass(arrival)
            && !is_unread
            && self.inside(packet).is_none()
            && self.between(Ends::inbound(packet), arrival).is_empty()
            && !self.is_routed_to_a_session(packet, arrival)
            && self.is_declared_service(packet)
            && self.passing(arrival, Some(Corner::DeclaredFragment)).is(Class::Transit)
    }

    /// RFC 8754 §4.3.1.1.
    pub(super) fn is_segment_routed(&self, packet: &Packet) -> bool {
        self.route(packet).is_some_and(|last| packet.is_segmented && !self.is_routers(last))
            && self.is_declared(packet.from)
    }

    fn may_pass(&self, arrival: &Arrival) -> bool {
        !self.rules.router_addresses.is_empty() && !arrival.was_reassembled
    }

    fn passing(&self, arrival: &Arrival, way: Option<Corner>) -> Expected {
        if !arrival.tunnels.iter().all(|head| self.is_declared(*head)) {
            self.note(Corner::ForwardedInStrangersTunnel, way.is_some());
            return Expected::unknown(Reason::UndeclaredTunnel);
        }
        if arrival.has_options || arrival.has_alert_label {
            self.note(Corner::ForwardedButPunted, way.is_some());
            return self.punted(arrival);
        }
        way.into_iter().for_each(|way| self.note(way, true));
        Expected::delivered(Class::Transit, Lane::Transit, None)
    }

    /// RFC 6398 §3, RFC 3032 §2.1 and RFC 5586 §4.
    fn punted(&self, arrival: &Arrival) -> Expected {
        self.note(if arrival.has_alert_label { Corner::PuntedByLabel } else { Corner::PuntedByOptions }, true);
        Expected::unknown(Reason::Punted)
    }

    /// RFC 5771 §4 and §5, and RFC 4291 §2.7.
    fn is_routed_multicast(&self, packet: &Packet) -> bool {
        let is_routed = match packet.to {
            IpAddr::V4(v4) => !matches!(v4.octets(), [224, 0, 0 | 1, _]),
            IpAddr::V6(v6) => v6.octets()[1] / 16 != 0 && v6.octets()[1] % 16 > 2,
        };
        let is_udp = packet.protocol == Some(17) && !packet.hides_ports();
        packet.to.is_multicast() && is_routed && is_udp && !self.is_named(packet.to)
    }

    fn is_declared_service(&self, packet: &Packet) -> bool {
        let (Some(number), ports) = (packet.protocol, packet.ports()) else { return false };
        let admits = |list: &[Prefix], address: IpAddr| {
            list.is_empty() || list.iter().any(|prefix| prefix.contains(address.into()))
        };
        let built_in = if number == 6 { &BUILT_IN_TCP[..] } else { &BUILT_IN_UDP };
        let takes = |service: &&CustomService| {
            let names_port = ports.is_some_and(|[_, to]| {
                service.ranges.iter().any(|range| range.protocol == number && range.first <= to && to <= range.last)
                    || service.protocols.iter().any(|own| own.protocol() == number && own.port() == Some(to))
            });
            let has_protocol = service.protocols.iter().any(|own| fit(*own, number, ports).is_some());
            let fits = (names_port || has_protocol || names_no_protocol(service))
                && admits(&service.from, packet.from)
                && admits(&service.to, packet.to);
            let is_barred = service.is_transit && !names_port && ports.is_some_and(|[_, to]| built_in.contains(&to));
            self.note(Corner::BuiltInPortKept, fits && is_barred);
            fits && !is_barred
        };
        !packet.is_neighbour_discovery() && self.rules.services.iter().find(takes).is_some_and(|it| it.is_transit)
    }

    fn is_declared_type(&self, kind: u16) -> bool {
        let takes = |service: &&CustomService| {
            let is_barred = service.is_transit && BUILT_IN_TYPES.contains(&kind);
            (service.ethertypes.contains(&kind) || (names_no_protocol(service) && !is_barred))
                && service.from.is_empty()
                && service.to.is_empty()
        };
        self.rules.services.iter().find(takes).is_some_and(|service| service.is_transit)
    }
}

fn names_no_protocol(service: &CustomService) -> bool {
    service.protocols.len() + service.ranges.len() + service.ethertypes.len() == 0
}

/// The address that a request asks for (RFC 826), unless it only announces its own (RFC 5227 §2.3).
fn arp_target(message: &[u8]) -> Option<IpAddr> {
    let message = message.get(..28).filter(|message| message[6..8] == [0, 1] && message[14..18] != message[24..])?;
    Some(IpAddr::from(*message.last_chunk::<4>()?))
}
