//! The lookups that tell whether the router forwards a frame of no session.

use hopguard_packet::{Address, Bytes, Ip, Resolution, Route, Transport, ethertype, has_options, protocol};

use crate::packet::{Heading, Message, Packet};
use crate::path::Path;
use crate::rules::opaque::Opaque;
use crate::rules::sessionless::{LAST_HOP, Sessionless};
use crate::{Table, Verdict};

impl Table {
    /// Adds to a `path` what the header of the IP packet in `bytes` says of it.
    #[inline(always)]
    pub(super) fn arrive(&self, ip: &Ip<'_>, bytes: Bytes<'_>, path: &mut Path) {
        path.has_options |= has_options(ip.source.family(), bytes) && !path.labels.is_switched;
        path.is_tenants =
            path.is_tenants && !self.router.names(ip.destination) && !self.is_asked(Resolution::of_nd(ip));
    }

    pub(super) fn is_asked(&self, resolution: Option<Resolution>) -> bool {
        matches!(resolution, Some(Resolution::AsksFor(target)) if self.router.names(target))
    }

    #[inline(always)]
    pub(crate) fn sessionless(&self, packet: &Packet, path: &Path) -> Sessionless<bool> {
        let is_for_router = packet.heading == Heading::ToRouter;
        // What came in fragments to the router stays under the policy for fragments.
        let may_pass = self.router.has_transit() && !path.in_fragments;
        Sessionless {
            is_for_router,
            has_hops_left: path.lowest(packet.ttl) > LAST_HOP,
            is_on_link: packet.is_on_link(path),
            in_strangers_tunnel: path.in_strangers_tunnel,
            has_options: path.has_options,
            has_alert_label: path.has_alert_label,
            is_unresolved: !is_for_router && !path.labels.is_switched && self.is_unresolved(packet.flow.destination),
            is_routed_on: may_pass && is_for_router && (self.is_multicast(packet) || self.is_segment_routed(packet)),
            is_tenants: may_pass && path.is_tenants,
            is_declared: may_pass && is_for_router && !packet.flow.transport.is_hidden() && self.is_declared(packet),
        }
    }

    #[inline(always)]
    fn is_unresolved(&self, address: Address) -> bool {
        self.hosts.as_ref().is_some_and(|hosts| hosts.subnets.contains(address) && !hosts.has_heard(address))
    }

    /// A group that the configuration names is the router's own.
    #[inline(always)]
    fn is_multicast(&self, Packet { flow, .. }: &Packet) -> bool {
        flow.destination.is_routed_group()
            && matches!(flow.transport, Transport::Ports { protocol: protocol::UDP, .. })
            && !self.router.own.contains(flow.destination)
    }

    #[inline(always)]
    pub(super) fn is_segment_routed(&self, packet: &Packet) -> bool {
        packet.route.is_some_and(|route| self.leads_away(route)) && self.tunnels.sources.contains(packet.flow.source)
    }

    #[inline(always)]
    pub(crate) fn leads_away(&self, route: Route) -> bool {
        route.is_segmented && !self.is_routers(route.last_stop)
    }

    #[inline(always)]
    pub(super) fn is_declared(&self, Packet { flow, message, .. }: &Packet) -> bool {
        self.services.has_transit() && *message != Message::NeighbourDiscovery && self.services.forwards_flow(flow)
    }

    /// The verdict on a frame that ends in a `payload` of this ethertype, which is neither IP nor MPLS.
    #[inline(always)]
    pub(super) fn not_ip(&self, kind: u16, payload: Bytes<'_>, path: &Path) -> Verdict {
        let facts = Opaque {
            is_macsec: kind == ethertype::MACSEC,
            is_tenants: path.is_tenants && !(kind == ethertype::ARP && self.is_asked(Resolution::of_arp(payload))),
            is_declared: self.services.forwards_type(kind),
            ..self.opaque(path)
        };
        facts.rows().first()
    }

    /// The verdict on what starts as an IP packet but is none.
    #[inline(always)]
    pub(super) fn malformed(&self, path: &Path) -> Verdict {
        Opaque { is_malformed: true, ..self.opaque(path) }.rows().first()
    }

    #[inline(always)]
    fn opaque(&self, path: &Path) -> Opaque<bool> {
        Opaque {
            has_transit: self.router.has_transit() && !path.in_fragments,
            is_wrapped: !path.is_direct(),
            in_strangers_tunnel: path.in_strangers_tunnel,
            is_malformed: false,
            label_has_hops_left: path.label.is_some_and(|ttl| ttl > LAST_HOP),
            has_null_label: path.labels.has_null,
            has_alert_label: path.has_alert_label,
            has_options: path.has_options,
            is_macsec: false,
            is_tenants: false,
            is_declared: false,
        }
    }
}
