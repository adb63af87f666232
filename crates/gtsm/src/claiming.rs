//! The plain path to a frame's claim: it reads the frame, and looks up what [`claims`](crate::rules::claims) asks for.

use hopguard_packet::{
    Bytes, Ethernet, Family, Frame, Icmp, Ip, Network, Resolution, Transport, Ttl, ethertype, protocol,
};

use crate::classify::decapsulate::innermost;
use crate::packet::{Flow, Heading};
use crate::rules::claims::{Account, Builtin, Claimant, Sender, Standing};
use crate::rules::origin::{Origin, UNREAD};
use crate::{BuiltinService, Claim, Established, ServiceId, Strand, Table, Tier, Verdict, bfd};

const SOURCE_MAC: usize = 6;
/// Query, report and done (RFC 2710), and the report of version 2 (RFC 3810).
const MLD_TYPES: [u8; 4] = [130, 131, 132, 143];

/// What a claim reads of a frame.
struct Outline<'a> {
    frame: Bytes<'a>,
    outer: Option<Ip<'a>>,
    /// The packet in the tunnels that end at the router, or else the outer one.
    inner: Option<Ip<'a>>,
    is_labelled: bool,
    is_tunnel: bool,
    is_udp_tunnel: bool,
}

impl<'a> Outline<'a> {
    /// `is_open` says which tunnels are looked into.
    #[inline(always)]
    fn of(table: &Table, frame: Bytes<'a>, is_open: impl Fn(&Ip<'a>) -> bool) -> Self {
        let outer = Ip::outermost(frame).map(|(_, ip)| ip);
        let is_labelled = Ethernet::parse(frame).is_ok_and(|ethernet| ethernet.network == Network::Mpls);
        let is_tunnel = outer.is_some_and(|ip| table.passage(&ip).is_some());
        let is_udp_tunnel = is_tunnel && outer.is_some_and(|ip| ip.tunnel().is_none() && is_open(&ip));
        let inner = outer.map(|outer| if is_tunnel { table.innermost(outer, is_open) } else { outer });
        Self { frame, outer, inner, is_labelled, is_tunnel, is_udp_tunnel }
    }

    fn is_wrapped(&self) -> bool {
        self.is_labelled || self.is_tunnel
    }

    /// The facts of a frame that has been read. A datagram `is_wrapped` if any of its fragments is.
    #[inline(always)]
    fn claimant(&self, verdict: Verdict, is_wrapped: bool) -> Claimant<bool> {
        let mut is = Standing::default();
        is.add(verdict, true);
        let (protocol, from, to) = match Transport::of(self.inner.and_then(|ip| ip.upper)) {
            Transport::Ports { protocol, source, destination } => (protocol, source, destination),
            _ => (0, 0, 0),
        };
        Claimant {
            is,
            origin: Origin { is_wrapped, has_ttl_255: verdict.ttl == Ttl::MAX },
            outer: Origin {
                is_wrapped: self.is_labelled,
                has_ttl_255: self.outer.is_some_and(|ip| ip.ttl == Ttl::MAX),
            },
            has_session: verdict.session.is_some(),
            has_ip: self.outer.is_some(),
            is_fragment: self.outer.is_some_and(|ip| ip.fragment.is_some()),
            has_expected_source: false,
            is_rsvp: self.inner.and_then(|ip| ip.upper).is_some_and(|upper| upper.protocol == protocol::RSVP),
            is_udp_tunnel: self.is_udp_tunnel,
            is_tcp: protocol == protocol::TCP,
            has_bgp_port: [from, to].contains(&Strand::BGP_PORT),
            is_to_bfd: protocol == protocol::UDP && bfd::PORTS.contains(&to),
        }
    }
}

impl Table {
    /// Whose share a frame with this verdict draws on. An adjacent session's established frame also makes its
    /// source MAC established, at this `second` of any steady clock.
    pub fn claim(&self, frame: Bytes<'_>, verdict: Verdict, known: &Established, second: u32) -> (Tier, Claim) {
        let outline = self.outline(frame);
        self.claim_of(&outline.claimant(verdict, outline.is_wrapped()), &outline, verdict, known, second)
    }

    /// The one claim of all the fragments of a datagram that has this verdict. It goes by the first fragment.
    pub fn claim_datagram<F: Frame>(
        &self,
        fragments: &[F],
        verdict: Verdict,
        known: &Established,
        second: u32,
    ) -> (Tier, Claim) {
        let outlines = || fragments.iter().map(|fragment| self.outline(fragment.head()));
        let is_first =
            |outline: &Outline<'_>| outline.inner.and_then(|ip| ip.fragment).is_none_or(|part| part.offset == 0);
        let Some(first) = outlines().find(is_first).or_else(|| outlines().next()) else {
            return (Tier::of(verdict.lane), Claim::default());
        };
        let is_wrapped = outlines().any(|outline| outline.is_wrapped());
        self.claim_of(&first.claimant(verdict, is_wrapped), &first, verdict, known, second)
    }

    /// The claim on a worker's time of a frame that waits unread, by its outer header alone.
    pub fn claim_unread(&self, frame: Bytes<'_>, known: &Established) -> Claim {
        let outline = Outline::of(self, frame, |_| false);
        let is_udp_tunnel = match Transport::of(outline.outer.and_then(|ip| ip.upper)) {
            Transport::Ports { protocol: protocol::UDP, destination, .. } => {
                self.tunnels.opens.iter().any(|open| open.port == destination)
            }
            _ => false,
        };
        let is = Standing { unread: true, ..Standing::default() };
        let has_expected_source = outline.outer.is_some_and(|ip| self.expected.contains(ip.source));
        let claimant = Claimant { is, has_expected_source, is_udp_tunnel, ..outline.claimant(UNREAD, false) };
        self.claim_of(&claimant, &outline, UNREAD, known, 0).1
    }

    #[inline(always)]
    fn outline<'a>(&self, frame: Bytes<'a>) -> Outline<'a> {
        Outline::of(self, frame, |ip| self.heading(ip.destination) == Heading::ToRouter)
    }

    fn claim_of(
        &self,
        claimant: &Claimant<bool>,
        outline: &Outline<'_>,
        verdict: Verdict,
        known: &Established,
        second: u32,
    ) -> (Tier, Claim) {
        let (mac, senders) = (source_mac(outline.frame.held()), known.senders);
        let peer = outline.inner.filter(|_| claimant.may_be_connected()).and_then(|ip| known.peer(&ip));
        if let Some(ip) = outline.inner.filter(|_| peer.is_some() && claimant.may_close()) {
            known.note_if_reset(&ip, second);
        }
        if peer.is_some() && claimant.is_adjacent() {
            known.learn_neighbour(mac, second);
        }
        let session = verdict.session.map_or(0, |session| self.number(session));
        let account = match claimant.account().first() {
            Account::Session => session,
            Account::Fixed(account) => account,
            Account::Service => self.service(outline, claimant.builtin_service().first()).0.into(),
        };
        let account = claimant.marks().iter().filter(|(applies, _)| *applies).fold(account, |all, (_, bit)| all | bit);
        // Whoever has one connection can quote it or wrap it from any source, and must remain one sender.
        let source = |ip: Option<Ip<'_>>, is_whole| {
            peer.or(ip.map(|ip| ip.source)).map_or(0, |source| senders.address(source, is_whole))
        };
        let sender = match claimant.sender().first() {
            Sender::Session => senders.session(session),
            Sender::Mac => senders.mac(mac),
            Sender::Address => source(outline.inner, true),
            Sender::Network => source(outline.outer, false),
            Sender::Nothing => 0,
        };
        let is_established = peer.is_some() || claimant.is.on_link && known.has_neighbour(mac);
        let tier = if claimant.is_adjacent() { Tier::Adjacent } else { Tier::of(verdict.lane) };
        (tier, Claim::new(is_established, account, sender).in_strand(claimant.strand(is_established).first()))
    }

    fn service(&self, outline: &Outline<'_>, builtin: Builtin) -> ServiceId {
        let (builtins, flow) = (&self.services.builtins, outline.outer.as_ref().map(Flow::of));
        let custom = match &flow {
            Some(flow) => self.services.custom_of_flow(flow),
            None => self.services.custom_of_type(link_layer(outline.frame).0),
        };
        custom.unwrap_or_else(|| match builtin {
            Builtin::Named(BuiltinService::Tunnel) if outline.is_udp_tunnel => self.in_overlay(outline).into(),
            Builtin::Named(service) => builtins.named(service).into(),
            Builtin::ByLinkLayer => self.service_without_ip(outline.frame),
            Builtin::ByProtocol => match outline.outer.as_ref().and_then(|ip| self.by_icmpv6_type(ip)) {
                Some(service) => service.into(),
                None => builtins.by_protocol(flow.map_or(Transport::Hidden, |flow| flow.transport)),
            },
        })
    }

    /// The service of a frame that holds no IP packet.
    #[inline]
    pub(crate) fn service_without_ip(&self, frame: Bytes<'_>) -> ServiceId {
        let (kind, payload) = link_layer(frame);
        self.services.custom_of_type(kind).unwrap_or_else(|| match kind {
            ethertype::ARP => self.unless_sweep(BuiltinService::Arp, Resolution::of_arp(payload)).into(),
            _ => self.services.builtins.by_ethertype(kind, payload).into(),
        })
    }

    /// A session in an overlay needs its ARP and neighbour discovery, whatever else comes in the far end's name.
    fn in_overlay(&self, outline: &Outline<'_>) -> BuiltinService {
        let carried = |ip: &Ip<'_>| Some(self.passage(ip)?.open().ok()?.0);
        match &outline.inner {
            Some(ip) if carried(ip) == Some(ethertype::ARP) => BuiltinService::Arp,
            Some(ip) if matches!(Icmp::of(ip), Some(Icmp::NeighbourDiscovery)) => BuiltinService::Nd,
            _ => BuiltinService::Tunnel,
        }
    }

    fn by_icmpv6_type(&self, ip: &Ip<'_>) -> Option<BuiltinService> {
        let kind = ip.upper.filter(|_| ip.source.family() == Family::V6)?.payload.held().first()?;
        match Icmp::of(ip)? {
            Icmp::NeighbourDiscovery => Some(self.unless_sweep(BuiltinService::Nd, Resolution::of_nd(ip))),
            _ => MLD_TYPES.contains(kind).then_some(BuiltinService::Igmp),
        }
    }

    #[inline]
    fn unless_sweep(&self, service: BuiltinService, resolution: Option<Resolution>) -> BuiltinService {
        match resolution {
            Some(Resolution::AsksFor(target)) if self.heading(target) == Heading::Beyond => {
                self.services.builtins.narrowed(service, BuiltinService::Sweep)
            }
            _ => service,
        }
    }
}

/// A frame's last type or length field, and what follows it.
#[inline]
fn link_layer(frame: Bytes<'_>) -> (u16, Bytes<'_>) {
    Ethernet::parse(frame).map_or((0, Bytes::default()), |ethernet| (ethernet.ethertype(frame), ethernet.payload))
}

/// An Ethernet frame's source address, first byte lowest. Zero for a frame too short to have one.
#[inline(always)]
pub fn source_mac(frame: &[u8]) -> u64 {
    let mac = frame.get(SOURCE_MAC..).and_then(<[u8]>::first_chunk);
    mac.map_or(0, |&[a, b, c, d, e, f]| u64::from_le_bytes([a, b, c, d, e, f, 0, 0]))
}

/// A number that is the same for all the frames of a flow, and tells apart the flows of one sender.
#[inline]
pub fn flow(frame: Bytes<'_>) -> u32 {
    match Ip::outermost(frame).map(|(_, outer)| Transport::of(innermost(outer, |_| true).upper)) {
        Some(Transport::Ports { source, destination, .. }) => u32::from(destination) << 16 | u32::from(source),
        _ => 0,
    }
}
