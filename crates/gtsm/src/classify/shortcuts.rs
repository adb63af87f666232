//! What can be told of a costly frame from its first IP header or two, in a time that its sender cannot choose.
//!
//! A shortcut gives a verdict only if it is transit, and only where no session can have a say.

use hopguard_packet::{
    Bytes, Ethernet, Family, Icmp, Ip, Mpls, Network, Passage, Resolution, Route, Transport, Ttl, Tunnel, Upper, Vlans,
    protocol,
};

use super::decapsulate::V6_LEN;
use crate::packet::{Flow, Heading, Message, Packet};
use crate::path::Path;
use crate::rules::origin::Origin;
use crate::rules::sessionless::LAST_HOP;
use crate::{Lane, Table, Verdict};

/// No more of a tunnel's headers, or of a stack of labels, is looked at.
const REACH: usize = 96;
/// A framing is told by this many bytes at most.
const LOOK_AHEAD: usize = 8;

impl Table {
    /// Whether a sender beyond the link could have made a frame whose headers the stages could not read.
    pub(crate) fn may_be_remote(&self, frame: Bytes<'_>) -> bool {
        let is_remote = |ip: Ip<'_>| {
            let origin = Origin { is_wrapped: self.passage(&ip).is_some(), has_ttl_255: ip.ttl == Ttl::MAX };
            origin.may_be_remote(ip.destination.is_link_scoped())
        };
        match Ethernet::parse(frame) {
            Ok(Ethernet { network: Network::Ip(family), payload, .. }) => {
                Ip::parse(family, payload, 2).is_ok_and(is_remote)
            }
            Ok(Ethernet { network, .. }) => network == Network::Mpls,
            Err(_) => false,
        }
    }

    /// The tunnel that the `upper` layer of a whole packet is, unless a session may claim it by its source port.
    #[inline(always)]
    pub(crate) fn unclaimed_passage<'a>(&self, upper: Upper<'a>) -> Option<Passage<'a>> {
        match Transport::of(Some(upper)) {
            Transport::Ports { source, .. } if self.peers.known_ports.contains(source) => None,
            _ => Passage::of(upper, &self.tunnels.opens, false),
        }
    }

    /// For the `upper` layer of a whole packet from a declared far end to the router.
    #[inline(never)]
    pub(crate) fn tunnelled_transit(&self, upper: Upper<'_>) -> Option<Verdict> {
        let passage = self.unclaimed_passage(Upper { payload: near(upper.payload), ..upper })?;
        let (kind, Tunnel { network, payload }) = passage.open().ok()?;
        let at = Some(upper.payload.wire_len() - payload.wire_len()).filter(|at| at + LOOK_AHEAD <= REACH)?;
        let path = Path { depth: 1, is_tenants: passage.has_tenants(), ..Path::direct(None, Vlans::UNTAGGED) };
        match (network, upper.payload.skip(at)) {
            (Network::Ip(Family::V4), packet) => self.transit(Family::V4, packet, path),
            (Network::Ip(Family::V6), packet) => self.transit(Family::V6, packet, path),
            (Network::Mpls, stack) => self.labelled_transit(stack, path),
            (Network::Other, payload) => if_transit(self.not_ip(kind, payload, &path)),
        }
    }

    /// For a whole, unlabelled IPv6 `packet` from a declared far end to the router, which starts with a routing header.
    #[inline(always)]
    pub(crate) fn routed_transit(&self, packet: Bytes<'_>) -> Option<Verdict> {
        let ip = Ip::parse(Family::V6, packet, 2).ok()?;
        let route = Route::read(packet.skip(V6_LEN)).ok()?.filter(|route| route.has_stops_left);
        let inner = self.tunnelled_transit(ip.upper?);
        let outer = Packet { flow: Flow::of(&ip), ttl: ip.ttl, heading: Heading::ToRouter, route, ..Packet::NONE };
        if !self.is_segment_routed(&outer) {
            return inner;
        }
        let is_strangers = || {
            let has_ports = matches!(outer.flow.transport, Transport::Ports { .. }) && self.passage(&ip).is_none();
            has_ports && !self.peers.index.contains(ip.source) && !self.is_routers(ip.source)
        };
        (inner.is_some() || is_strangers()).then(|| self.passing(&outer, &Path::direct(None, Vlans::UNTAGGED)))?
    }

    /// For a frame whose labels the stages have read, but not the packet that seems to follow them.
    #[inline(always)]
    pub(crate) fn pseudowire_transit(&self, frame: Bytes<'_>) -> Option<Verdict> {
        self.labelled_transit(Ethernet::parse(frame).ok()?.payload, Path::direct(None, Vlans::UNTAGGED))
    }

    #[inline(always)]
    fn labelled_transit(&self, stack: Bytes<'_>, mut path: Path) -> Option<Verdict> {
        let Mpls { ttl, family, payload } = Mpls::parse(near(stack)).ok()?;
        path.enter_labels(ttl, stack);
        let payload = stack.skip(stack.wire_len() - payload.wire_len());
        match family {
            Some(family) => self.transit(family, payload, path),
            None => if_transit(self.not_ip(0, payload, &path)),
        }
    }

    /// For a packet that is in no stranger's tunnel.
    #[inline(always)]
    pub(crate) fn transit(&self, family: Family, bytes: Bytes<'_>, mut path: Path) -> Option<Verdict> {
        let ip = match Ip::parse(family, bytes, 0) {
            Ok(ip) => ip,
            Err(fault) => return if_transit(self.unreadable_ip(fault, bytes, &path)),
        };
        // Every session has one of these at one end.
        if self.router.own.contains(ip.source) || self.router.own.contains(ip.destination) {
            return None;
        }
        if [ip.source, ip.destination].iter().any(|end| end.is_group() || end.is_link_local()) {
            return self.everyones_transit(&ip, bytes, path);
        }
        path.has_options = hopguard_packet::has_options(family, bytes) && !path.labels.is_switched;
        if ip.overlong {
            // Neighbour discovery that runs out here is Dangerous, however long it claims to be.
            let may_be_nd = family == Family::V6 && ip.upper.is_none_or(|upper| upper.protocol == protocol::ICMPV6);
            let is_nd = || {
                Ip::parse(family, bytes, 3)
                    .is_ok_and(|ip| ip.budget == 0 || matches!(Icmp::of(&ip), Some(Icmp::NeighbourDiscovery)))
            };
            return if_transit(self.malformed(&path)).filter(|_| !(may_be_nd && ip.ttl <= LAST_HOP && is_nd()));
        }
        // An extension header may hide a solicitation for the router, which is no tenant's.
        path.is_tenants = path.is_tenants && ip.upper.is_some() && !self.is_asked(Resolution::of_nd(&ip));
        let heading = if self.router.has_transit() { Heading::Beyond } else { Heading::ToRouter };
        self.passing(&Packet { flow: Flow::of(&ip), ttl: ip.ttl, heading, ..Packet::NONE }, &path)
    }

    /// With an address that every host has, an ICMP error, a tunnel, a fragment or VRRP can still concern a session.
    #[inline(never)]
    fn everyones_transit(&self, ip: &Ip<'_>, bytes: Bytes<'_>, mut path: Path) -> Option<Verdict> {
        let mut packet = Packet::NONE;
        packet.read(ip, self.heading(ip.destination));
        self.arrive(ip, bytes, &mut path);
        let is_whole = ip.fragment.is_none() && !ip.overlong && self.passage(ip).is_none();
        let is_plain = match packet.message {
            Message::Ordinary | Message::Reset => ip.upper?.protocol != protocol::VRRP,
            Message::NeighbourDiscovery => path.is_tunnelled(),
            Message::IcmpError { .. } | Message::CutIcmp => false,
        };
        (is_whole && is_plain).then(|| self.passing(&packet, &path))?
    }

    #[inline(always)]
    fn passing(&self, packet: &Packet, path: &Path) -> Option<Verdict> {
        if_transit(self.sessionless(packet, path).rows().first().at(path.lowest(packet.ttl)))
    }
}

#[inline(always)]
fn if_transit(verdict: Verdict) -> Option<Verdict> {
    (verdict.lane == Lane::Transit).then_some(verdict)
}

#[inline(always)]
fn near(bytes: Bytes<'_>) -> Bytes<'_> {
    Bytes::partial(&bytes.held()[..bytes.held().len().min(REACH)], bytes.wire_len())
}
